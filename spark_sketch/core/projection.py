"""Send blocks of features through a sketch."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from spark_sketch.core.blocks import Array, Matrix, Piece, dense
from spark_sketch.core.options import Options
from spark_sketch.core.sketches import Sketch

_SAMPLE_ROWS = 32


def sketch_for(options: Options, p: int, k: int) -> Sketch:
    """The sketch that a test of width ``k`` uses: none at all when k = p."""
    chosen = Sketch.choose(options.sketch, p, k, options.seed)
    return Sketch("identity", p, p, options.seed) if k == p else chosen


@dataclass(frozen=True, eq=False)
class Projection:
    """A sketch, with the features' scales and fill values where there are any."""

    sketch: Sketch
    scales: Array | None = None
    fills: Array | None = None

    @cached_property
    def matrix(self) -> Matrix:
        """The sketch with the scales folded in."""
        return self.build()

    def build(self) -> Matrix:
        """Build `matrix` afresh, without keeping it."""
        matrix = self.sketch.matrix()
        if self.scales is not None:
            if sparse.issparse(matrix):
                matrix.data *= np.repeat(self.scales, np.diff(matrix.indptr))
            else:
                matrix *= self.scales[:, None]
        return matrix

    def of_row(self, row: Matrix) -> Array:
        """Project one sparse row."""
        return dense(row @ self.matrix)[0] if row.nnz else np.zeros(self.sketch.k)

    def apply(self, pieces: Sequence[Piece], widths: Sequence[int], has_gaps: bool) -> tuple[Array, Matrix]:
        """Return ``(X - origin) @ matrix`` and the origin, a sparse row.

        Taking out large offsets first keeps them from rounding away the other features' digits.
        """
        total: Array | None = None
        origins = []
        for piece, width, stop in zip(pieces, widths, np.cumsum(widths), strict=True):
            part, origin = self._apply_piece(piece, slice(stop - width, stop), has_gaps)
            total = part if total is None else total + part
            origins.append(origin)
        assert total is not None
        return total, origins[0] if len(origins) == 1 else sparse.csr_array(sparse.hstack(origins))

    def _apply_piece(self, piece: Piece, columns: slice, has_gaps: bool) -> tuple[Array, Matrix]:
        width = columns.stop - columns.start
        matrix = self.matrix if width == self.sketch.p else self.matrix[columns]
        if piece.width is None:
            projected, origin = np.empty((0, self.sketch.k)), sparse.csr_array((1, width))
        else:
            values = piece.values
            if has_gaps and self.fills is not None:
                values = _filled(values, self.fills[columns])
            origin = _origin(values)
            projected = dense(_minus(values, origin) @ matrix)
        if piece.present is None:
            return projected, origin
        assert self.fills is not None
        out = np.empty((len(piece.present), self.sketch.k))
        out[piece.present] = projected
        if piece.width is None:
            out[:] = 0.0
            return out, sparse.csr_array(self.fills[None, columns])
        out[~piece.present] = (self.fills[columns] - origin.toarray()) @ matrix
        return out, origin


def _filled(values: Matrix, fills: Array) -> Matrix:
    if not sparse.issparse(values):
        return np.where(np.isnan(values), fills, values)
    data = np.where(np.isnan(values.data), fills[values.indices], values.data)
    return sparse.csr_array((data, values.indices, values.indptr), shape=values.shape)


def _origin(values: Matrix) -> Matrix:
    """The first row, in those columns whose first few values all lie close to it."""
    sample = values[:_SAMPLE_ROWS]
    if sparse.issparse(sample):
        columns = sample.indices[: sample.indptr[1]]
        sample = sample[:, columns].toarray()
    else:
        columns = np.arange(sample.shape[1])
    offset = np.abs(sample - sample[0]).max(axis=0) < np.abs(sample[0]) / 16
    return sparse.csr_array((sample[0, offset], columns[offset], [0, offset.sum()]), (1, values.shape[1]))


def _minus(values: Matrix, origin: Matrix) -> Matrix:
    if not origin.nnz:
        return values
    if sparse.issparse(values):
        return values - origin[np.zeros(values.shape[0], dtype=int)]
    return values - origin.toarray()
