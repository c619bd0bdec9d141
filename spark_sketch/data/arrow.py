"""Arrow columns become pieces of blocks, with no loop over rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
from scipy import sparse

from spark_sketch.core.blocks import Array, Matrix, Piece
from spark_sketch.core.errors import InputError
from spark_sketch.data.cleaning import RawBlock, ragged
from spark_sketch.data.columns import Column, Group, Kind

# How Spark stores an MLlib vector. Type 0 is sparse; type 1 is dense and has only values.
VECTOR_TYPE = pa.struct(
    [
        ("type", pa.int8()),
        ("size", pa.int32()),
        ("indices", pa.list_(pa.int32())),
        ("values", pa.list_(pa.float64())),
    ]
)
VECTOR_FIELDS = [field.name for field in VECTOR_TYPE]
_BLOCK_BYTES = 2**24


def block_rows(bytes_per_row: float) -> int:
    """Rows in a block: enough for BLAS to run at speed, few enough that copies stay small."""
    return int(np.clip(_BLOCK_BYTES / max(bytes_per_row, 1), 32, 10_000))


def describe(name: str, position: int, dtype: pa.DataType) -> Column:
    """Classify one Arrow column."""
    if _is_number(dtype):
        return Column(name, position, Kind.NUMBER, "numbers")
    if _is_list(dtype) and _is_number(dtype.value_type):
        width = dtype.list_size if pa.types.is_fixed_size_list(dtype) else None
        return Column(name, position, Kind.ARRAY, "arrays", width)
    if pa.types.is_struct(dtype) and [field.name for field in dtype] == VECTOR_FIELDS:
        return Column(name, position, Kind.VECTOR, "vectors")
    if pa.types.is_dictionary(dtype):
        return Column(name, position, Kind.OTHER, "categories")
    return Column(name, position, Kind.OTHER, "text" if "string" in str(dtype) else str(dtype))


def describe_all(schema: pa.Schema) -> list[Column]:
    """Classify every column of a schema."""
    return [describe(field.name, position, field.type) for position, field in enumerate(schema)]


def raw_blocks(
    batch: pa.RecordBatch, groups: Sequence[Group], sources: Sequence[Sequence[int]]
) -> Iterator[RawBlock]:
    """Cut a batch into blocks. ``sources`` gives, for each group, the batch's columns that hold it."""
    if not batch.num_rows:
        return
    step = block_rows(max(batch.nbytes / batch.num_rows, 8 * batch.num_columns))
    for start in range(0, batch.num_rows, step):
        columns = batch.slice(start, step).columns
        yield [
            to_piece(group.name, [columns[index] for index in source])
            for group, source in zip(groups, sources, strict=True)
        ]


def to_piece(name: str, arrays: Sequence[pa.Array]) -> Piece:
    """Convert a run of scalar arrays, or one array of lists or vectors."""
    first = arrays[0]
    if _is_number(first.type):
        return Piece(np.array([_floats(array) for array in arrays]).T)
    present = None
    if first.null_count:
        present = first.is_valid().to_numpy(zero_copy_only=False)
        first = first.drop_null()
    if not len(first):
        return Piece(np.empty((0, 0)), present)
    if _is_list(first.type):
        return Piece(
            _floats(first.flatten()).reshape(len(first), _one_length(name, _lengths(first))), present
        )
    return Piece(_vectors(name, first), present)


def canonical(matrix: Matrix) -> Matrix:
    """A CSR array with sorted, distinct indices. The original is left as it is."""
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def _vectors(name: str, vectors: pa.StructArray) -> Matrix:
    kinds, sizes, indices, values = vectors.flatten()
    is_sparse = _floats(kinds) == 0
    stored = _lengths(values)
    width = _one_length(name, np.where(is_sparse, np.nan_to_num(_floats(sizes)), stored))
    data = _floats(values.flatten())
    if not is_sparse.any():
        return data.reshape(len(vectors), width)
    given = indices.flatten().to_numpy(zero_copy_only=False)
    matched = np.array_equal(_lengths(indices), np.where(is_sparse, stored, 0))
    if not matched or (len(given) and not 0 <= given.min() <= given.max() < width):
        raise InputError(
            f"Column {name!r} has a sparse vector whose indices do not fit it. Rebuild the column."
        )
    columns = given
    if not is_sparse.all():
        # The dense rows join the sparse storage, never the other way round.
        from_sparse = np.repeat(is_sparse, stored)
        columns = np.empty(len(data), dtype=np.int32)
        columns[from_sparse] = given
        columns[~from_sparse] = np.tile(np.arange(width, dtype=np.int32), (~is_sparse).sum())
    starts = np.concatenate([[0], np.cumsum(stored)]).astype(np.int32 if len(data) < 2**31 else np.int64)
    return canonical(sparse.csr_array((data, columns, starts), shape=(len(vectors), width)))


def _one_length(name: str, lengths: Array) -> int:
    if lengths.min() != lengths.max():
        raise ragged(name, int(lengths.min()), int(lengths.max()))
    return int(lengths[0])


def _lengths(lists: pa.Array) -> Array:
    return lists.value_lengths().fill_null(0).to_numpy()


def _floats(array: pa.Array) -> Array:
    if pa.types.is_float16(array.type):  # Arrow 14 has no cast for half floats
        return array.to_numpy(zero_copy_only=False).astype(float)
    if not pa.types.is_float64(array.type):
        array = array.cast(pa.float64(), safe=False)
    return array.to_numpy(zero_copy_only=False)


def _is_number(dtype: pa.DataType) -> bool:
    types = pa.types
    checks = (types.is_floating, types.is_integer, types.is_boolean, types.is_decimal, types.is_null)
    return any(check(dtype) for check in checks)


def _is_list(dtype: pa.DataType) -> bool:
    return pa.types.is_list(dtype) or pa.types.is_large_list(dtype) or pa.types.is_fixed_size_list(dtype)
