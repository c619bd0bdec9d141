"""Blocks of rows, and the folds that consume them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a 2-D ndarray or a SciPy CSR array

Item = TypeVar("Item")
State = TypeVar("State")
Outcome = TypeVar("Outcome")


def dense(matrix: Matrix) -> Array:
    """Return ``matrix`` as an ndarray."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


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
    """Checked rows in float64. Features may be missing where ``has_gaps`` says so, and labels in a scan.

    ``units`` tells which rows depend on each other: it is a hash of the cluster, or else the row's place.
    """

    features: tuple[Piece, ...]
    covariates: Array
    labels: Array
    weight: Array | None
    units: Array
    has_gaps: bool = False

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def weights(self) -> Array:
        """The weights, which are 1 when there are none."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, rows: slice | Array) -> Block:
        """Select rows by a slice, a mask or positions."""
        weight = None if self.weight is None else self.weight[rows]
        features = tuple(piece.take(rows) for piece in self.features)
        return Block(
            features, self.covariates[rows], self.labels[rows], weight, self.units[rows], self.has_gaps
        )


class Fold(Generic[Item, State]):
    """One pass over a table. Engines only feed it items and merge the states it returns."""

    def of(self, item: Item) -> State:
        """Summarise one item."""
        raise NotImplementedError

    def merge(self, a: State, b: State) -> State:
        """Combine two summaries. By default, with their own ``+``."""
        return a + b  # type: ignore[operator]

    def prepare(self) -> None:
        """Build now whatever every task would otherwise build, ahead of a broadcast."""

    def seal(self, state: State) -> State:
        """Called once, on the last merge's executor, to shrink what goes to the driver."""
        return state

    def combine(self, states: Iterable[State]) -> State | None:
        """Merge summaries in order, holding two at a time. None when there is none."""
        total = None
        for state in states:
            total = state if total is None else self.merge(total, state)
        return total


@dataclass
class Both(Fold[Item, tuple[Any, Any]]):
    """Two folds in one pass."""

    first: Fold[Item, Any]
    second: Fold[Item, Any]

    def of(self, item: Item) -> tuple[Any, Any]:
        return self.first.of(item), self.second.of(item)

    def merge(self, a: tuple[Any, Any], b: tuple[Any, Any]) -> tuple[Any, Any]:
        return self.first.merge(a[0], b[0]), self.second.merge(a[1], b[1])

    def prepare(self) -> None:
        self.first.prepare()
        self.second.prepare()


class KeyedFold(Fold[Item, State], Generic[Item, State, Outcome]):
    """A pass that keeps a state for each key, and finishes each where it was merged.

    ``merge`` combines states of one key, and ``gather`` folds the finished outcomes into one.
    """

    gather: Fold[Any, Outcome]

    def split(self, item: Item) -> Iterable[tuple[str, State]]:
        """Summarise one item, key by key."""
        raise NotImplementedError

    def finish(self, state: State) -> Outcome:
        """Turn a key's whole state into its outcome."""
        raise NotImplementedError
