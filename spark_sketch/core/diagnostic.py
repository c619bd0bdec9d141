"""Notice when the residuals are too uneven for the normal calibration."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from spark_sketch.core.blocks import Array

# Each of the two checks fires this often on well-behaved data.
_FALSE_ALARMS = 0.012
# A shift of F by this many standard deviations takes a level of 5% to about 6%.
_HARMLESS_SHIFT = 0.1
_HARMLESS_KURTOSIS = 0.2
# The powers of the row's squared size r and of its squared residual e that are summed.
_POWERS = np.array([[1, 0], [2, 0], [3, 0], [0, 1], [0, 2], [1, 1]])


@dataclass(frozen=True)
class Shape:
    """Sums of powers over ``n`` rows, as logarithms so that any units fit."""

    n: int = 0
    logs: Array | None = None

    @classmethod
    def of(cls, sizes: Array, log_size_unit: float, residuals: Array) -> Shape:
        """Summarise squared row sizes, in units of ``exp(log_size_unit)``, and residuals."""
        size, residual = (max(float(np.abs(v).max()), np.finfo(float).tiny) for v in (sizes, residuals))
        with np.errstate(divide="ignore", under="ignore"):
            r, e = sizes / size, (residuals / residual) ** 2
            logs = np.log([r.sum(), r @ r, (r * r) @ r, e.sum(), e @ e, r @ e])
        return cls(len(r), logs + _POWERS @ [math.log(size) + log_size_unit, 2 * math.log(residual)])

    def __add__(self, other: Shape) -> Shape:
        if self.logs is None or other.logs is None:
            return other if self.logs is None else self
        return Shape(self.n + other.n, np.logaddexp(self.logs, other.logs))


def doubt(shape: Shape, n: int, rank: int, free_rows: int, r_squared: float, far_tails: bool) -> str | None:
    """Why the normal calibration cannot be trusted, or None.

    ``rank`` and ``r_squared`` describe the F-test. A test that takes the largest of many correlations reads
    ``far_tails`` of the label's law, and so minds heavy ones whatever the rows' sizes.
    """
    if shape.logs is None or shape.n < n / 2 or not np.isfinite(shape.logs).all():
        return UNCHECKED
    n = shape.n
    means = shape.logs - math.log(n)
    _, r2, r3, _, kurtosis, together = np.exp(means - _POWERS @ means[[0, 3]])
    unevenness = max(r2 - 1, 1e-12)
    # F's mean is higher by about the factor `together`, taking leverage as proportional to size.
    per_shift = math.sqrt(rank / 2 / max(1 - rank / free_rows, 0.1))
    # Real signal also puts large residuals on large rows, by at most this much for normal features.
    signal = max(0.0, r_squared - rank / free_rows * together * (1 + 3 * math.sqrt(2 / rank)))
    excess = together - 1 - signal * math.sqrt(2 * unevenness)
    noise = math.sqrt(2 * unevenness / n)
    skewness = math.sqrt(8 / n) * max(r3 - 3 * r2 + 2, 0) / unevenness**1.5
    if excess * per_shift > _HARMLESS_SHIFT and excess > noise * _gamma_quantile(skewness):
        return "the noise is larger in rows with larger features"
    if kurtosis > 3 + _HARMLESS_KURTOSIS and _kurtosis_score(kurtosis, n) > -special.ndtri(_FALSE_ALARMS):
        worst = together - 1 + 2 * math.sqrt((kurtosis - 1) * unevenness / n)
        if far_tails or worst * per_shift > 1.5 * _HARMLESS_SHIFT:
            return (
                f"the residuals are skewed or heavy-tailed (kurtosis {kurtosis:.3g}, against 3 for "
                "normal noise)"
            )
    return None


UNCHECKED = "the residuals could not be checked in one pass over such small partitions"


def _gamma_quantile(skewness: float) -> float:
    """The upper quantile of a standardised gamma law with this skewness."""
    shape = 4 / max(skewness, 0.01) ** 2
    return float(special.gammainccinv(shape, _FALSE_ALARMS) - shape) / math.sqrt(shape)


def _kurtosis_score(kurtosis: float, n: int) -> float:
    """A sample kurtosis as a standard normal score, by Anscombe and Glynn's transformation."""
    if n < 8:
        return 0.0
    variance = 24 * n * (n - 2) * (n - 3) / ((n + 1) ** 2 * (n + 3) * (n + 5))
    score = max(kurtosis - 3 * (n - 1) / (n + 1), 0) / math.sqrt(variance)
    skew = (
        6
        * (n * n - 5 * n + 2)
        / ((n + 7) * (n + 9))
        * math.sqrt(6 * (n + 3) * (n + 5) / (n * (n - 2) * (n - 3)))
    )
    a = 6 + 8 / skew * (2 / skew + math.sqrt(1 + 4 / skew**2))
    root = ((1 - 2 / a) / (1 + score * math.sqrt(2 / (a - 4)))) ** (1 / 3)
    return float((1 - 2 / (9 * a) - root) / math.sqrt(2 / (9 * a)))
