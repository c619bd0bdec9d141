"""Check raw rows, apply the missing-value policy, and keep count of what it did."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeAlias

import numpy as np
from scipy import sparse

from spark_sketch.core.blocks import Array, Block, Fold, Matrix, Piece, State, dense
from spark_sketch.core.errors import InputError, counted, listed
from spark_sketch.core.options import MAX_COVARIATES, MAX_FEATURES
from spark_sketch.data.columns import Group
from spark_sketch.data.selection import Selection

# One piece for each of `Selection.groups`.
RawBlock: TypeAlias = Sequence[Piece]

# Larger values would overflow once they are projected and summed.
_LARGEST = 1e290
_NAMES_KEPT = 6


@dataclass(frozen=True)
class Tally:
    """How many rows were used, and what happened to the rest."""

    rows: int = 0
    incomplete: int = 0
    weightless: int = 0
    culprits: tuple[str, ...] = ()

    def __add__(self, other: Tally) -> Tally:
        return Tally(
            self.rows + other.rows,
            self.incomplete + other.incomplete,
            self.weightless + other.weightless,
            tuple(sorted({*self.culprits, *other.culprits})[:_NAMES_KEPT]),
        )

    @property
    def dropped(self) -> int:
        """The rows not used."""
        return self.incomplete + self.weightless

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to tell the user about the dropped rows."""
        notes = []
        if self.incomplete:
            names = listed(self.culprits[: _NAMES_KEPT - 1])
            more = " or other columns" if len(self.culprits) == _NAMES_KEPT else ""
            notes.append(f"Dropped {counted(self.incomplete, 'row')} with a missing value in {names}{more}.")
        if self.weightless:
            notes.append(f"Dropped {counted(self.weightless, 'row')} of weight 0.")
        return tuple(notes)


@dataclass(frozen=True)
class Scanned(Generic[State]):
    """A pass's outcome: its tally, each group's width, and its state (None when no row was usable)."""

    tally: Tally
    widths: tuple[int | None, ...]
    state: State | None


class CleaningFold(Fold[RawBlock, Scanned[State]]):
    """Feed ``inner`` with checked blocks. ``widths`` are those found by an earlier pass, if any."""

    def __init__(
        self,
        inner: Fold[Block, State],
        selection: Selection,
        missing: str,
        widths: tuple[int | None, ...] | None = None,
    ):
        self.inner = inner
        self.selection = selection
        self.missing = missing
        self.widths = widths or tuple(group.width for group in selection.groups)

    def prepare(self) -> None:
        self.inner.prepare()

    def of(self, item: RawBlock) -> Scanned[State]:
        widths = self._agreed(self.widths, [piece.width for piece in item])
        check_limits(self.selection, widths)
        pieces = [replace(piece, values=piece.values.astype(float, copy=False)) for piece in item]
        features = len(self.selection.features)
        pieces[features:] = [replace(piece, values=dense(piece.values)) for piece in pieces[features:]]
        block, tally = self._clean(pieces)
        return Scanned(tally, widths, self.inner.of(block) if block else None)

    def merge(self, a: Scanned[State], b: Scanned[State]) -> Scanned[State]:
        widths = self._agreed(a.widths, b.widths)
        states = [state for state in (a.state, b.state) if state is not None]
        return Scanned(a.tally + b.tally, widths, self.inner.combine(states))

    def _agreed(self, a: Sequence[int | None], b: Sequence[int | None]) -> tuple[int | None, ...]:
        for group, x, y in zip(self.selection.groups, a, b, strict=True):
            if x is not None and y is not None and x != y:
                raise ragged(group.name, x, y)
        return tuple(y if x is None else x for x, y in zip(a, b, strict=True))

    def _clean(self, pieces: list[Piece]) -> tuple[Block | None, Tally]:
        groups, features = self.selection.groups, len(self.selection.features)
        weightless = 0
        if self.selection.weight is not None:
            zero = _checked_weights(self.selection.weight, pieces[-1].values[:, 0]) == 0
            weightless = int(zero.sum())
            pieces = [piece.take(~zero) for piece in pieces] if weightless else pieces

        keep = np.ones(len(pieces[-1].values), dtype=bool)
        culprits: list[str] = []
        has_gaps = False
        for index, (group, piece) in enumerate(zip(groups, pieces, strict=True)):
            rows, names = find_gaps(group, piece)
            if names and self.missing == "error":
                raise InputError(
                    f"Column {names[0]!r} has missing values (null or NaN). Fill them, or use "
                    "missing='mean' or missing='drop'."
                )
            if names and self.missing == "mean" and index < features:
                has_gaps = True
            elif names:
                keep &= ~rows
                culprits += names
        used = int(keep.sum())
        tally = Tally() + Tally(used, len(keep) - used, weightless, tuple(culprits))
        if not used:
            return None, tally
        if used < len(keep):
            pieces = [piece.take(keep) for piece in pieces]
        fixed = [piece.values for piece in pieces[features:]]
        weight = None if self.selection.weight is None else fixed.pop()[:, 0]
        label = fixed.pop()[:, 0]
        covariates = np.hstack([np.empty((used, 0)), *fixed])
        return Block(tuple(pieces[:features]), covariates, label, weight, has_gaps), tally


def ragged(name: str, one: int, other: int) -> InputError:
    """The error for arrays or vectors of differing lengths."""
    return InputError(
        f"Column {name!r} has rows of length {min(one, other):,} and of length {max(one, other):,}. "
        "Pad or filter the rows so that all have one length."
    )


def check_limits(selection: Selection, widths: Sequence[int | None]) -> None:
    """Refuse empty arrays, and more features or covariates than a worker could hold."""
    for group, width in zip(selection.groups, widths, strict=True):
        if width == 0:
            raise InputError(f"Column {group.name!r} has arrays of length 0. Fill them, or leave it out.")
    split = len(selection.features)
    check_feature_count(sum(filter(None, widths[:split])), [group.name for group in selection.features])
    covariates = sum(filter(None, widths[split : split + len(selection.covariates)]))
    if covariates > MAX_COVARIATES:
        names = listed([group.name for group in selection.covariates])
        raise InputError(
            f"There are {covariates:,} covariates (from {names}); the limit is {MAX_COVARIATES:,}. "
            "Hold fewer fixed."
        )


def check_feature_count(p: int, names: Sequence[str]) -> None:
    """Refuse more features than a worker could hold."""
    if p > MAX_FEATURES:
        raise InputError(
            f"There are {p:,} features (from {listed(names)}); the limit is {MAX_FEATURES:,}. "
            "Hash them into fewer slots."
        )


def find_gaps(group: Group, piece: Piece) -> tuple[Array, list[str]]:
    """Mark the rows that have a missing value, name the columns at fault, and refuse infinities."""
    values = piece.values
    stored = values.data if sparse.issparse(values) else values
    gaps = np.zeros(values.shape[0], dtype=bool)
    names = []
    # NaN fails both comparisons, so a clean block costs two reductions and no temporary.
    if stored.size and not (stored.max() < _LARGEST and stored.min() > -_LARGEST):
        huge = _locate(values, np.abs(stored) >= _LARGEST)[1]
        if len(huge):
            raise InputError(
                f"Column {group.name_of(huge[0])!r} has infinite values (or values beyond 1e290). "
                "Replace them with nulls or finite numbers, or filter those rows out."
            )
        rows, columns = _locate(values, np.isnan(stored))
        gaps[rows] = True
        names = sorted(group.name_of(column) for column in np.unique(columns))[:_NAMES_KEPT]
    if piece.present is None:
        return gaps, names
    all_gaps = ~piece.present
    all_gaps[piece.present] = gaps
    return all_gaps, [group.name, *names]


def _locate(values: Matrix, marked: Array) -> tuple[Array, ...]:
    if not sparse.issparse(values):
        return np.nonzero(marked)
    entries = np.flatnonzero(marked)
    return np.searchsorted(values.indptr, entries, side="right") - 1, values.indices[entries]


def _checked_weights(group: Group, weights: Array) -> Array:
    if (weights < 0).any():
        raise InputError(
            f"The weight column {group.name!r} has negative values, such as {weights[weights < 0][0]:g}. "
            "Weights are precisions: correct them, or filter those rows out."
        )
    return weights
