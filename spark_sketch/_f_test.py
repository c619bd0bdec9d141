"""The sketched F-test."""

from __future__ import annotations

import warnings
from typing import Any

from spark_sketch._result import FTestResult
from spark_sketch.core.errors import InputError, SketchWarning
from spark_sketch.core.options import Options
from spark_sketch.core.regression import adjust, fit
from spark_sketch.core.tails import f_tail
from spark_sketch.data.selection import Roles
from spark_sketch.engines.passes import SketchSummary, sketch_table
from spark_sketch.engines.table import open_table


def sketched_f_test(
    data: Any,
    label: Any,
    features: Any = None,
    *,
    k: int | str = "auto",
    seed: int = 0,
    sketch: str = "auto",
    covariates: Any = (),
    weight: Any = None,
    intercept: bool = True,
    standardize: bool = True,
    missing: str = "mean",
    calibration: str = "normal",
) -> FTestResult:
    """Test whether the features, together, carry any linear signal about the label.

    The features are projected to ``k`` random directions, and the classical F-test runs on those. With
    independent normal noise of equal variance the p-value is exact, however many features there are.

    Parameters
    ----------
    data : DataFrame, Arrow table or matrix
        A Spark DataFrame (classic or Connect), a pandas DataFrame, an Arrow table, a 2-D array or a SciPy
        sparse matrix. Only the first starts Spark work, and its rows stay on the executors.
    label : str or array
        The label's column; a 1-D array when ``data`` is a matrix.
    features : str or list, optional
        Scalar, array or MLlib vector columns, by name or by a glob such as ``"gene_*"``; column numbers
        when ``data`` is a matrix. By default the "features" column if there is one, and otherwise every
        other numeric column.
    k : int or "auto"
        The sketch's width. "auto" is ``min(p, (n - q) // 2, 256)``, where q counts the covariates and
        the intercept. ``k >= p`` is the classical F-test.
    seed : int
        Fixes the sketch. Choose it before looking at results.
    sketch : {"auto", "gaussian", "sparse"}
        "auto" is Gaussian while the matrix fits in 128 MiB, and sparse signs beyond.
    covariates : str, list or array
        Columns held fixed and not sketched; an n x q array when ``data`` is a matrix.
    weight : str or array, optional
        Precision weights, as in weighted least squares. Rows of weight 0 are dropped.
    intercept : bool
        Whether the model has a constant term.
    standardize : bool
        Whether to scale the features to unit variance, so that their units do not matter.
    missing : {"mean", "drop", "error"}
        "mean" fills a missing feature with its column's mean, and drops a row whose label, covariate or
        weight is missing. "drop" drops a row that lacks any value. Null and NaN are both missing.
    calibration : {"normal"}
        How the p-value is found: from the F distribution.

    Returns
    -------
    FTestResult
        The statistic, the p-value and what went into them.

    Raises
    ------
    InputError
        If the data or an argument cannot be used.
    ExecutorError
        If Spark's executors lack this package or hold another version of it.

    Warns
    -----
    SketchWarning
        If rows were dropped, values filled or columns left out.

    Examples
    --------
    >>> import numpy as np
    >>> import spark_sketch as ss
    >>> rng = np.random.RandomState(0)
    >>> factor = rng.normal(size=(100, 1))
    >>> X = factor + rng.normal(size=(100, 2000))
    >>> result = ss.sketched_f_test(X, 2 * factor[:, 0] + rng.normal(size=100))
    >>> result.reject(), result.k
    (True, 49)
    """
    options = Options(k, seed, sketch, intercept, standardize, missing, calibration)
    return warned(run_f_test(data, Roles(label, features, covariates, weight), options))


def warned(result: FTestResult) -> FTestResult:
    """Issue a result's warnings against the line that called the public function."""
    for message in result.warnings:
        warnings.warn(message, SketchWarning, stacklevel=3)
    return result


def run_f_test(data: Any, roles: Roles, options: Options) -> FTestResult:
    """Run the test, leaving its warnings in the result."""
    return f_test_of(sketch_table(open_table(data, roles), options), options)


def f_test_of(summary: SketchSummary, options: Options) -> FTestResult:
    """Finish the test on the driver."""
    survey, sketch = summary.survey, summary.projection.sketch
    fitted = fit(adjust(summary.moments, survey.q, options.intercept))
    if fitted.df_num == 0:
        beyond = " beyond what the covariates explain" if survey.q else ""
        raise InputError(
            f"No feature varies{beyond}, so there is nothing to test. Check the features and any filter."
        )
    if fitted.df_den < 1:
        raise InputError(
            f"Too few rows for k={sketch.k:,}: "
            f"{survey.tally.rows:,} rows would be fitted exactly whatever the "
            f"label. Use k='auto', or a k of at most {survey.free_rows - 1:,}."
        )
    pvalue, log10_pvalue = f_tail(fitted.statistic, fitted.df_num, fitted.df_den)
    perfect = fitted.residual == 0
    leak = (
        ("The fit is perfect. Check that the label was not computed from the features.",) if perfect else ()
    )
    return FTestResult(
        statistic=fitted.statistic,
        pvalue=pvalue,
        log10_pvalue=log10_pvalue,
        df_num=fitted.df_num,
        df_den=fitted.df_den,
        r_squared=fitted.r_squared,
        perfect_fit=perfect,
        n=survey.tally.rows,
        p=sketch.p,
        k=sketch.k,
        seed=options.seed,
        sketch=sketch.kind,
        calibration=options.calibration,
        label=survey.selection.label.name,
        rows_dropped=survey.tally.dropped,
        values_imputed=survey.values_imputed,
        columns_left_out=survey.selection.left_out,
        warnings=(*survey.warnings, *leak),
        _projection=summary.projection,
    )
