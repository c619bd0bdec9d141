"""Open one local file in process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from spark_sketch.core.errors import InputError
from spark_sketch.data.arrow import describe_all
from spark_sketch.data.blocking import block_rows
from spark_sketch.data.files.delimited import read_delimited
from spark_sketch.data.files.libsvm import read_libsvm
from spark_sketch.data.files.request import FileRequest, Loaded
from spark_sketch.data.files.spreadsheet import read_spreadsheet
from spark_sketch.data.sources import BatchSource

VERIFIES_CHECKSUMS = int(pa.__version__.partition(".")[0]) >= 15


def parquet_file(source: Any, **options: Any) -> Any:
    """A Parquet reader that verifies the pages' checksums, where PyArrow can."""
    import pyarrow.parquet as pq

    if VERIFIES_CHECKSUMS:
        options["page_checksum_verification"] = True
    return pq.ParquetFile(source, **options)


def read_parquet(request: FileRequest) -> Loaded:
    """Open a Parquet file, to be read in batches and only in the columns needed."""
    with _unreadable(request.path):
        file = parquet_file(request.path)
        columns = describe_all(file.schema_arrow)

    def batches(positions: list[int]) -> Iterator[pa.RecordBatch]:
        with _unreadable(request.path):
            yield from file_batches(file, [columns[at].name for at in positions], range(file.num_row_groups))

    return Loaded(BatchSource(columns, batches))


def file_batches(
    file: Any, names: list[str], row_groups: Sequence[int], use_threads: bool = True
) -> Iterator[pa.RecordBatch]:
    """Read some columns of some row groups, a block's worth of rows at a time."""
    wanted = set(names)
    for index in row_groups:
        group = file.metadata.row_group(index)
        # Counted in values, since an encoded column can be far smaller than its doubles.
        nested = [
            group.column(at) for at in range(group.num_columns) if file.schema.column(at).max_repetition_level
        ]
        values = sum(
            chunk.num_values
            for chunk in nested
            if any(chunk.path_in_schema.startswith(f"{name}.") for name in wanted)
        )
        rows = int(block_rows(8 * (values / max(group.num_rows, 1) + len(names))))
        for batch in (
            file.iter_batches(rows, [index], names, use_threads=use_threads) if group.num_rows else ()
        ):
            # "a.b" also selects the field b of a struct a, so pick the wanted columns again.
            yield batch if batch.schema.names == names else batch.select(names)


@contextmanager
def _unreadable(path: str) -> Iterator[None]:
    try:
        yield
    except (pa.ArrowException, OSError, UnicodeError) as error:
        reason = str(error).strip().splitlines()[0][:200]
        raise InputError(
            f"Cannot read {path} as Parquet: {reason} Check the file, or set --format."
        ) from None


READERS = {
    "parquet": read_parquet,
    "csv": read_delimited,
    "tsv": read_delimited,
    "xlsx": read_spreadsheet,
    "libsvm": read_libsvm,
}
