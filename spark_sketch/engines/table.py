"""What every engine offers, and the choice between them."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from spark_sketch.core.blocks import Fold, State
from spark_sketch.core.errors import InputError
from spark_sketch.data.cleaning import RawBlock
from spark_sketch.data.columns import Column
from spark_sketch.data.files.request import Loaded
from spark_sketch.data.selection import Roles, Selection, select
from spark_sketch.engines import local


class Table(Protocol):
    """Selected columns that can be folded any number of times."""

    selection: Selection

    def fold(self, fold: Fold[RawBlock, State]) -> State | None:
        """Run one pass. None when there are no rows."""


def is_spark_frame(data: Any) -> bool:
    """Whether ``data`` is a Spark DataFrame, found out without importing PySpark."""
    return any(
        cls.__name__ == "DataFrame" and cls.__module__.startswith("pyspark.sql") for cls in type(data).__mro__
    )


def open_table(data: Any, roles: Roles) -> Table:
    """Pick the engine for ``data`` and select its columns."""
    if isinstance(data, str | os.PathLike):
        raise InputError(
            f"data must be a table or a matrix, not the name {os.fspath(data)!r}. "
            "Read it first, or use the spark-sketch command."
        )
    if type(data).__module__.startswith("pyspark.pandas"):
        data = data.to_spark()
    loaded = data if isinstance(data, Loaded) else Loaded(data)

    def choose(columns: Sequence[Column]) -> Selection:
        if loaded.defects:
            columns = [replace(column, defect=loaded.defects.get(column.name)) for column in columns]
        selection = select(columns, roles)
        return replace(selection, warnings=(*loaded.notes, *selection.warnings))

    if is_spark_frame(loaded.data):
        from spark_sketch.engines.spark import SparkTable

        return SparkTable(loaded.data, choose)
    return local.open_table(loaded.data, choose) or local.open_matrix(loaded.data, roles)
