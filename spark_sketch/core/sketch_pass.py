"""The sketch pass: fold [covariates | sketched features | label] into moments."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from spark_sketch.core.blocks import Block, Fold, Matrix, dense
from spark_sketch.core.moments import Moments
from spark_sketch.core.options import Options
from spark_sketch.core.projection import Projection, sketch_for
from spark_sketch.core.sketches import Sketch


@dataclass(frozen=True)
class Sketched:
    """Moments in which the features were measured from ``origin``, a sparse row."""

    moments: Moments
    origin: Matrix


class SketchFold(Fold[Block, Sketched]):
    """Fold blocks into a `Sketched`.

    When the table is read once, the driver may not know how long its arrays are. ``widths`` and
    ``projection`` are then None, and each task builds the sketch from the seed and the rows it sees.
    """

    def __init__(self, options: Options, widths: tuple[int, ...] | None, projection: Projection | None):
        self.options = options
        self.widths = widths
        self._projection = projection

    def projection(self, p: int) -> Projection:
        """The projection for ``p`` features."""
        if self._projection is None or self._projection.sketch.p != p:
            self._projection = Projection(sketch_for(self.options, p, self.options.k_for(p)))
        return self._projection

    def prepare(self) -> None:
        if self.widths is not None:
            _ = self.projection(sum(self.widths)).matrix

    def of(self, item: Block) -> Sketched:
        widths = self.widths or tuple(piece.values.shape[1] for piece in item.features)
        sketched, origin = self.projection(sum(widths)).apply(item.features, widths, item.has_gaps)
        rows = np.column_stack([item.covariates, sketched, item.label])
        return Sketched(Moments.of(rows, item.weight), origin)

    def merge(self, a: Sketched, b: Sketched) -> Sketched:
        return Sketched(a.moments + self._moved(b.moments, b.origin - a.origin), a.origin)

    def finish(self, state: Sketched) -> Moments:
        """The moments to test. An intercept absorbs the origin; without one it is put back."""
        return state.moments if self.options.intercept else self._moved(state.moments, state.origin)

    def _moved(self, moments: Moments, row: Matrix) -> Moments:
        shift = self.projection(row.shape[1]).of_row(row)
        return moments.shifted(np.pad(shift, (len(moments.anchor) - len(shift) - 1, 1)))


def narrowed(moments: Moments, used: Sketch, wanted: Sketch) -> Moments | None:
    """The moments under a narrower sketch, or None when only another pass can give them."""
    if used == wanted:
        return moments
    if used.kind == "identity":
        step = dense(wanted.matrix())
    elif used.kind == wanted.kind == "gaussian":
        step = np.eye(used.k, wanted.k)
    else:
        return None
    q = len(moments.anchor) - used.k - 1
    return moments.mapped(linalg.block_diag(np.eye(q), step, np.eye(1)))
