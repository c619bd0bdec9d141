"""Ask Spark for batches that fit the processor's cache. Its usual ones take half as long again to move."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from spark_sketch.data.columns import Kind
from spark_sketch.data.selection import Selection

_ARROW_BYTES = 2**22
_READER_BYTES = 2**20
_SPARKS_ARROW_ROWS = 10_000
_LEAST_ROWS = 128
# For arrays and vectors, whose size the schema does not give.
_UNKNOWN_ROWS = 512
_WIDE = 256


def batch_settings(selection: Selection, version: str) -> dict[str, int]:
    """The settings that suit these columns on this version of Spark."""
    nested = [group for group in selection.groups if group.kind in (Kind.ARRAY, Kind.VECTOR)]
    scalars = sum(len(group.columns) for group in selection.groups) - len(nested)
    settings = {"spark.sql.execution.arrow.maxBytesPerBatch": _ARROW_BYTES}
    if version.startswith(("3.", "4.0")):  # these may ignore the cap in bytes
        rows = min(_ARROW_BYTES // (8 * scalars or 1), _UNKNOWN_ROWS if nested else _SPARKS_ARROW_ROWS)
        settings["spark.sql.execution.arrow.maxRecordsPerBatch"] = max(rows, _LEAST_ROWS)
    if scalars > _WIDE:
        # Spark builds each row from one value of every column, so all of their buffers are in use at once.
        rows = max(_READER_BYTES // (8 * scalars), _LEAST_ROWS)
        settings["spark.sql.parquet.columnarReaderBatchSize"] = rows
    return settings


@contextmanager
def small_batches(spark: Any, selection: Selection) -> Iterator[None]:
    """Apply `batch_settings` for one pass. Those that the user has set stay as they are."""
    with ExitStack() as undo:
        for key, value in batch_settings(selection, spark.version).items():
            # Serverless compute refuses them. No result depends on them, so nothing is lost but time.
            with suppress(Exception):
                if spark.conf.get(key, None) is None:
                    spark.conf.set(key, str(value))
                    undo.callback(_unset, spark, key, str(value))
        yield


def _unset(spark: Any, key: str, value: str) -> None:
    with suppress(Exception):  # a session that has stopped must not hide the pass's own error
        if spark.conf.get(key, None) == value:
            spark.conf.unset(key)
