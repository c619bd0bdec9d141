"""The in-process engine."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from scipy import sparse

from spark_sketch.core.blocks import Fold, Piece, State
from spark_sketch.data import arrow, matrices
from spark_sketch.data.cleaning import RawBlock
from spark_sketch.data.selection import Chooser, Roles, Selection
from spark_sketch.data.sources import BatchSource


@dataclass
class LocalTable:
    """Rows that this process reads itself."""

    selection: Selection
    blocks: Callable[[], Iterable[RawBlock]]

    def fold(self, fold: Fold[RawBlock, State]) -> State | None:
        """Run one pass. None when there are no rows."""
        return fold.combine(map(fold.of, self.blocks()))


def open_table(data: Any, choose: Chooser) -> LocalTable | None:
    """Select columns from a pandas DataFrame, an Arrow table or a file's batches. None for anything else."""
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        from spark_sketch.data import frames

        selection = choose(frames.describe_all(data))
        pieces = [frames.to_piece(data, group) for group in selection.groups] if len(data) else []
        return LocalTable(selection, lambda: _sliced(pieces))
    if hasattr(data, "to_arrow"):  # Polars and the like
        data = data.to_arrow()
    if isinstance(data, pa.RecordBatch):
        data = pa.Table.from_batches([data])
    if isinstance(data, pa.Table):
        data = BatchSource.of_table(data)
    return _from_batches(data, choose(data.columns)) if isinstance(data, BatchSource) else None


def open_matrix(data: Any, roles: Roles) -> LocalTable:
    """Take a matrix with the arrays that go beside it."""
    selection, pieces = matrices.select(data, roles)
    return LocalTable(selection, lambda: _sliced(pieces))


def _from_batches(source: BatchSource, selection: Selection) -> LocalTable:
    wanted = sorted({column.position for group in selection.groups for column in group.columns})
    index_of = {position: index for index, position in enumerate(wanted)}
    sources = [[index_of[column.position] for column in group.columns] for group in selection.groups]

    def blocks() -> Iterator[RawBlock]:
        for batch in source.batches(wanted):
            yield from arrow.raw_blocks(batch, selection.groups, sources)

    return LocalTable(selection, blocks)


def _sliced(pieces: Sequence[Piece]) -> Iterator[RawBlock]:
    # The last piece is the label or the weight, which has every row.
    n = pieces[-1].values.shape[0] if pieces else 0
    stored = sum(piece.values.nnz if sparse.issparse(piece.values) else piece.values.size for piece in pieces)
    step = arrow.block_rows(8 * stored / max(n, 1))
    for start in range(0, n, step):
        yield [piece.take(slice(start, start + step)) for piece in pieces]
