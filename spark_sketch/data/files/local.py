"""Open one local file in process."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow as pa

from spark_sketch.core.errors import InputError
from spark_sketch.data.arrow import block_rows, describe_all
from spark_sketch.data.files.delimited import read_delimited
from spark_sketch.data.files.libsvm import read_libsvm
from spark_sketch.data.files.request import FileRequest, Loaded
from spark_sketch.data.files.spreadsheet import read_spreadsheet
from spark_sketch.data.sources import BatchSource


def read_parquet(request: FileRequest) -> Loaded:
    """Open a Parquet file, to be read in batches and only in the columns needed."""
    import pyarrow.parquet as pq

    with _unreadable(request.path):
        file = pq.ParquetFile(request.path)
        columns = describe_all(file.schema_arrow)
    stored = sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups))

    def batches(positions: list[int]) -> Iterator[pa.RecordBatch]:
        names = [columns[position].name for position in positions]
        rows = block_rows(max(stored / max(file.metadata.num_rows, 1), 8 * len(names)))
        with _unreadable(request.path):
            for batch in file.iter_batches(rows, columns=names):
                # "a.b" also selects the field b of a struct a, so pick the wanted columns again.
                yield batch if batch.schema.names == names else batch.select(names)

    return Loaded(BatchSource(columns, batches))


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
