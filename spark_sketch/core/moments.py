"""Mergeable first and second moments, carried as a centred triangular factor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spark_sketch.core.blocks import Array

# A spread this small beside the mean is rounding error, as in 0.1 against 0.3 - 0.2.
ROUNDING = 4 * np.finfo(float).eps
# The least eigenvalue of the columns' correlation matrix at which a Gram matrix keeps 13 digits.
_WELL_CONDITIONED = 4e-3
_FEW_COLUMNS = 16


def triangular(rows: Array) -> Array:
    """R with R'R = rows'rows: by Cholesky where that loses no digits, and otherwise by Householder QR."""
    if len(rows) > rows.shape[1] > _FEW_COLUMNS:
        with np.errstate(over="ignore", invalid="ignore", under="ignore"):
            gram = rows.T @ rows
        squares = np.diag(gram).copy()
        if squares.min() > 1e-280 and squares.max() < 1e280:
            try:
                # This succeeds only if no combination of the columns comes close to cancelling.
                np.linalg.cholesky(gram - np.diag(_WELL_CONDITIONED * squares))
                return np.linalg.cholesky(gram).T
            except np.linalg.LinAlgError:
                pass
    # NumPy's LAPACK and not SciPy's: each wheel has its own thread pool, and alternating them stalls both.
    return np.asarray(np.linalg.qr(rows, mode="r"))


def column_norms(matrix: Array) -> Array:
    """Euclidean norms of the columns, safe where their squares would overflow or vanish."""
    with np.errstate(over="ignore", under="ignore"):
        norms = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    extreme = (norms < 1e-140) | (norms > 1e140)
    if extreme.any():
        columns = matrix[:, extreme]
        peak = np.abs(columns).max(axis=0, initial=np.finfo(float).tiny)
        norms[extreme] = peak * np.linalg.norm(columns / peak, axis=0)
    return norms


@dataclass(frozen=True)
class Moments:
    """Weighted moments of some columns over ``n`` rows.

    ``factor`` is upper triangular with ``factor.T @ factor`` the centred Gram matrix. The mean is kept as
    ``anchor + offset``, with the anchor an actual row, so that two means near 1e9 subtract without loss.
    """

    n: int
    weight: float
    anchor: Array
    offset: Array
    factor: Array

    @classmethod
    def of(cls, rows: Array, weights: Array | None = None) -> Moments:
        """Summarise one or more rows, with positive weights."""
        anchor = rows[0 if weights is None else weights.argmax()].copy()
        centred = rows - anchor
        total = float(len(rows) if weights is None else weights.sum())
        offset = (np.full(len(rows), 1 / total) if weights is None else weights / total) @ centred
        centred -= offset
        if weights is not None:
            centred *= np.sqrt(weights)[:, None]
        return cls(len(rows), total, anchor, offset, triangular(centred))

    def __add__(self, other: Moments) -> Moments:
        if other.weight > self.weight:
            return other + self
        weight = self.weight + other.weight
        share = other.weight / weight
        gap = self.gap_to(other)
        stacked = np.vstack([self.factor, other.factor, np.sqrt(self.weight * share) * gap])
        return Moments(self.n + other.n, weight, self.anchor, self.offset + share * gap, triangular(stacked))

    def gap_to(self, other: Moments) -> Array:
        """The other's mean less this one's."""
        return (other.anchor - self.anchor) + (other.offset - self.offset)

    def centred(self, rows: Array) -> Array:
        """``rows`` less the mean."""
        return (rows - self.anchor) - self.offset

    def columns(self, kept: Array) -> Moments:
        """The moments of some of the columns."""
        factor = triangular(self.factor[:, kept])
        return Moments(self.n, self.weight, self.anchor[kept], self.offset[kept], factor)

    @property
    def mean(self) -> Array:
        """The weighted column means."""
        return self.anchor + self.offset

    @property
    def spreads(self) -> Array:
        """The weighted root mean squares about the means."""
        return column_norms(self.factor) / np.sqrt(self.weight)

    def shifted(self, by: Array) -> Moments:
        """The moments of ``rows + by``."""
        return replace(self, anchor=self.anchor + by)

    def mapped(self, matrix: Array) -> Moments:
        """The moments of ``rows @ matrix``."""
        factor = triangular(self.factor @ matrix)
        return Moments(self.n, self.weight, self.anchor @ matrix, self.offset @ matrix, factor)

    def design(self, intercept: bool) -> Array:
        """A few rows on which least squares, with no constant column, gives the table's sums of squares."""
        if intercept:
            return self.factor
        return triangular(np.vstack([self.factor, np.sqrt(self.weight) * self.mean]))
