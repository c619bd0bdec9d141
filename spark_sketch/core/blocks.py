"""Blocks of rows, and the folds that consume them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D ndarray or a SciPy CSR array

Item = TypeVar("Item")
State = TypeVar("State")


def dense(matrix: Matrix) -> Array:
    """Return ``matrix`` as an ndarray."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix


@dataclass(frozen=True)
class Piece:
    """Adjacent columns that share one storage: a run of scalar columns, or an array or vector column.

    ``values`` has no row where the whole array or vector is null; ``present`` then marks the other rows.
    A null sparse vector would otherwise cost as many NaNs as it has slots.
    """

    values: Matrix
    present: Array | None = None

    @property
    def width(self) -> int | None:
        """The number of columns, unknown while every row is null."""
        return self.values.shape[1] if self.values.shape[0] else None

    def take(self, rows: slice | Array) -> Piece:
        """Select rows by a slice or a mask."""
        if self.present is None:
            return Piece(self.values[rows])
        present = self.present[rows]
        positions = (np.cumsum(self.present) - 1)[rows][present]
        return Piece(self.values[positions], None if present.all() else present)


@dataclass(frozen=True)
class Block:
    """Checked rows in float64. Only features can be missing, and only when they are to be filled."""

    features: tuple[Piece, ...]
    covariates: Array
    label: Array
    weight: Array | None = None
    has_gaps: bool = False


class Fold(Generic[Item, State]):
    """One pass over a table. Engines only feed it items and merge the states it returns."""

    def of(self, item: Item) -> State:
        """Summarise one item."""
        raise NotImplementedError

    def merge(self, a: State, b: State) -> State:
        """Combine two summaries."""
        raise NotImplementedError

    def prepare(self) -> None:
        """Build now whatever every task would otherwise build, ahead of a broadcast."""

    def combine(self, states: Iterable[State]) -> State | None:
        """Merge summaries in order, holding two at a time. None when there is none."""
        total = None
        for state in states:
            total = state if total is None else self.merge(total, state)
        return total
