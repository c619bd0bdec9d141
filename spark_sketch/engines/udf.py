"""A pandas UDF around one of this package's functions, with the executors' handshake."""

# No postponed annotations here: Spark reads the UDF's type hints to tell its kind.
import pickle
import uuid
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from pyspark.sql.pandas.functions import pandas_udf

from spark_sketch.engines import worker
from spark_sketch.engines.handshake import executor_check


def vectorised(function: Callable[[pd.DataFrame], pd.Series], returns: str) -> Any:
    """A UDF of one struct column. Each worker unpickles ``function`` once, and so keeps what it builds."""
    check, module, token, payload = (
        executor_check(),
        worker.__name__,
        uuid.uuid4().hex,
        pickle.dumps(function),
    )

    # Spark pickles this by value. It must reach the package by name only, to be able to report its absence.
    def spark_sketch(batches: Iterator[pd.DataFrame]) -> Iterator[pd.Series]:
        import importlib

        if problem := check():
            raise RuntimeError(problem)
        with importlib.import_module(module).loaded(token, lambda: payload) as job:
            yield from map(job, batches)

    return pandas_udf(spark_sketch, returns)  # type: ignore[call-overload]
