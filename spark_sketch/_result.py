"""The result of a sketched F-test."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any

from spark_sketch.core.blocks import Array, dense
from spark_sketch.core.options import probability
from spark_sketch.core.projection import Projection
from spark_sketch.report import text

RESULT_FORMAT = 1


@dataclass(frozen=True, kw_only=True)
class FTestResult:
    """The outcome of `sketched_f_test`.

    Attributes
    ----------
    statistic : float
        F. Infinite for a perfect fit.
    pvalue : float
        The chance of an F this large if the features carried no signal.
    log10_pvalue : float
        Its logarithm, finite where ``pvalue`` underflows to 0, except for a perfect fit.
    df_num, df_den : int
        Degrees of freedom. ``df_num`` is the rank of the sketch, which can be below ``k``.
    r_squared : float
        The share of the label's variance, after the covariates, that the sketch explains. Chance alone
        gives ``df_num / (df_num + df_den)``.
    perfect_fit : bool
        Whether the residuals are zero to rounding error.
    n, p, k : int
        Rows used, features, and the sketch's width (at most ``p``).
    seed : int
        The sketch's seed.
    sketch : str
        The kind of sketch used, or "identity" when ``k == p``.
    calibration : str
        How the p-value was found.
    label : str
        The label column.
    rows_dropped, values_imputed : int
        Rows dropped for a missing value or zero weight, and feature values filled with a mean.
    columns_left_out : tuple of str
        Columns that the default selection or a glob passed over.
    warnings : tuple of str
        What was dropped, filled or left out, in words.
    """

    statistic: float
    pvalue: float
    log10_pvalue: float
    df_num: int
    df_den: int
    r_squared: float
    perfect_fit: bool
    n: int
    p: int
    k: int
    seed: int
    sketch: str
    calibration: str
    label: str
    rows_dropped: int
    values_imputed: int
    columns_left_out: tuple[str, ...]
    warnings: tuple[str, ...]
    _projection: Projection = field(repr=False, compare=False)

    def reject(self, alpha: float = 0.05) -> bool:
        """Say whether the test finds signal.

        Parameters
        ----------
        alpha : float
            The rate of false alarms that you accept.

        Returns
        -------
        bool
            Whether ``pvalue <= alpha``.
        """
        return self.pvalue <= probability("alpha", alpha)

    def projection(self) -> Array:
        """Return the sketch, with the features' scales folded in.

        Returns
        -------
        numpy.ndarray
            The p x k array for which an ordinary F-test on ``X @ projection()`` gives this statistic.
        """
        return dense(self._projection.build())

    def to_dict(self) -> dict[str, Any]:
        """Return the attributes as values that strict JSON can hold.

        Returns
        -------
        dict
            The attributes and ``format_version``. JSON has no infinity, so a perfect fit's ``statistic``
            and ``log10_pvalue`` are None.
        """
        public = {f.name: _plain(getattr(self, f.name)) for f in fields(self) if not f.name.startswith("_")}
        return {"format_version": RESULT_FORMAT, "method": "f", **public}

    def __str__(self) -> str:
        return text.describe(self).plain()

    def _repr_html_(self) -> str:
        return text.describe(self).html()


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    return None if isinstance(value, float) and math.isinf(value) else value
