"""A table that can be read again and again as Arrow batches, a few columns at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import pyarrow as pa

from spark_sketch.data.arrow import describe_all
from spark_sketch.data.columns import Column


@dataclass(frozen=True)
class BatchSource:
    """``batches(positions)`` yields the rows of the columns at those positions, in that order."""

    columns: Sequence[Column]
    batches: Callable[[list[int]], Iterable[pa.RecordBatch]]

    @classmethod
    def of_table(cls, table: pa.Table) -> BatchSource:
        """Wrap a table that is already in memory."""
        return cls(describe_all(table.schema), lambda positions: table.select(positions).to_batches())
