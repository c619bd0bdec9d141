"""The wild bootstrap: residuals keep their size and place, and their signs are flipped at random."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from spark_sketch.core.blocks import Array, Block
from spark_sketch.core.null_fit import NullFit, added, summing
from spark_sketch.core.regression import Adjusted
from spark_sketch.core.shifted import Origin, Shifted

_FAMILY = 3
_AT_ONCE = 2**22
# Flipping every sign, or only those of empty rows, gives the observed value again, up to rounding.
TIE = 1e-9


@dataclass(frozen=True)
class Flips:
    """For each bucket in ``ids``, the sums of residual times [1 | centred covariates and sketch], and of
    residual times each feature from the origin, where the test needs those. ``energy`` is the residuals'
    sum of squares."""

    ids: Array
    columns: Array
    features: Array | None
    energy: float

    @classmethod
    def of(
        cls, block: Block, null: NullFit, coordinates: Array, centred: Array, features: Shifted | None
    ) -> Flips:
        """Summarise a block."""
        assert null.buckets is not None
        buckets = null.buckets.of(block.units)
        residuals = null.left_out(coordinates, buckets)
        ids, total = summing(buckets, residuals * np.sqrt(block.weights))
        columns = np.column_stack([total @ np.ones(len(block)), total @ centred])
        return cls(ids, columns, features.sums(total) if features else None, float(residuals @ residuals))

    def moved(self, by: Array, shift: Origin | None = None) -> Flips:
        """The sums had the columns been higher ``by`` this much, and the features by ``shift``."""
        ones, features = self.columns[:, :1], self.features
        if features is not None and shift is not None and len(shift.indices):
            features = features.copy()
            features[:, shift.indices] += ones * shift.values
        return replace(self, columns=self.columns + ones * np.append(0, by), features=features)

    def __add__(self, other: Flips) -> Flips:
        ids = (self.ids, other.ids)
        features = (
            None
            if self.features is None or other.features is None
            else added(ids, (self.features, other.features))
        )
        return Flips(
            np.union1d(*ids), added(ids, (self.columns, other.columns)), features, self.energy + other.energy
        )


class Resampler:
    """Draws flipped labels, adjusts each for the covariates again, and scales it to length 1."""

    def __init__(self, flips: Flips, adjusted: Adjusted, weight: float, intercept: bool, seed: int):
        self.flips, self.seed = flips, seed
        q = len(adjusted.to_basis)
        ones, covariates, sketch = np.split(flips.columns, [1, 1 + q], axis=1)
        self.on_covariates = covariates @ adjusted.to_basis
        self.on_sketch = adjusted.residual_sums(covariates, sketch)
        self._fixed = np.hstack([self.on_covariates, ones * intercept / np.sqrt(weight)])

    def draws(self, count: int, width: int) -> Iterator[Array]:
        """Yield rows of scaled signs, a column for each bucket. ``width`` is that of the caller's product."""
        key = np.array([self.seed % 2**64, _FAMILY << 32], dtype=np.uint64)
        generator, words = np.random.Philox(key=key), int(self.flips.ids.max()) // 64 + 1
        step = max(1, _AT_ONCE // max(width, 64 * words))
        for start in range(0, count, step):
            raw = generator.random_raw((min(step, count - start), words)).astype("<u8")
            signs = 1.0 - 2.0 * np.unpackbits(raw.view(np.uint8), axis=1)[:, self.flips.ids]
            left = self.flips.energy - np.sum((signs @ self._fixed) ** 2, axis=1)
            # A label that the covariates explain fully has no direction. It then counts as extreme.
            yield signs / np.sqrt(np.where(left > 1e-12 * self.flips.energy, left, np.nan))[:, None]


def exceedance(observed: float, resampled: Array) -> float:
    """The resampled p-value, which counts the observed value too and so is never 0."""
    return (1 + int(np.sum(~(resampled < observed - TIE * abs(observed))))) / (1 + len(resampled))
