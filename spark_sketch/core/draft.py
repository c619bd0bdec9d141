"""A first pass that also does the second one's work, in case that can then be skipped.

The statistic does not need a second pass if nothing has to be filled, and the features either keep their
units or are few enough to be held whole and scaled afterwards. The diagnostic does, since it measures each
row against the whole table's scales and fit. Here each block uses its own, and the blocks' differences
become the diagnostic's slack.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from spark_sketch.core.blocks import Array, Block, Fold, dense
from spark_sketch.core.cross import Cross
from spark_sketch.core.diagnostic import Slack
from spark_sketch.core.moments import column_norms
from spark_sketch.core.options import AUTO_K, Options
from spark_sketch.core.profile import Profile, ProfileFold
from spark_sketch.core.projection import Projection, sketch_for
from spark_sketch.core.regression import adjust
from spark_sketch.core.sums import SketchFold, Sums

# A smaller table is cheap to read again, and its diagnostic is the noisiest.
LEAST_ROWS = 10_000
# How far a feature's variance may stray between blocks: the root mean square, as a share of the whole's.
_MOST_STRAY = 0.5


@dataclass(frozen=True)
class Draft:
    """Sums of the unscaled features, and how the blocks differ.

    ``levels`` has the logs of the sums, over rows, of their block's variances and of those squared. Its
    columns are the features, or all as one if they keep their units, and then the residual. ``fitted``
    counts the coefficients of the blocks' own fits.
    """

    sums: Sums
    levels: Array
    fitted: int


class DraftFold(Fold[Block, tuple[Profile, Draft | None]]):
    """Fold blocks into a `Profile`, and into a `Draft` unless a block rules that out."""

    def __init__(self, options: Options):
        self.options = options
        self._profiler = ProfileFold()
        self._holder = SketchFold(replace(options, k=AUTO_K) if options.standardize else options)
        self._wanted = SketchFold(options)

    def of(self, item: Block) -> tuple[Profile, Draft | None]:
        options, profile = self.options, self._profiler.of(item)
        p = sum(profile.widths)
        # Anything wider would cost too much when it turns out to be in vain.
        if item.has_gaps or (p if options.standardize else options.k_for(p)) > AUTO_K:
            return profile, None
        wanted, scales = self._wanted.projection(p), profile.scales(options.intercept)

        def sketched(deviations: Array) -> Array:
            deviations *= scales
            return deviations if wanted.sketch.kind == "identity" else wanted.times(deviations, slice(0, p))

        centre = self._holder.projection(p).times(profile.means[None], slice(0, p))[0]
        sums = self._holder.with_nulls(item, [None], centre, sketched if options.standardize else None)
        variances, shape = self._log_variances(profile), sums.shapes[0]
        if shape.logs is None:
            return profile, Draft(sums, np.full((2, len(variances) + 1), -np.inf), 0)
        logs = np.append(variances, shape.logs[1] - math.log(shape.n))
        fitted = item.covariates.shape[1] + options.intercept
        return profile, Draft(sums, np.array([logs, 2 * logs]) + math.log(shape.n), fitted)

    def merge(self, a: Any, b: Any) -> tuple[Profile, Draft | None]:
        profile, x, y = self._profiler.merge(a[0], b[0]), a[1], b[1]
        if x is None or y is None:
            return profile, None
        sums = self._holder.merge(x.sums, y.sums)
        return profile, Draft(sums, np.logaddexp(x.levels, y.levels), x.fitted + y.fitted)

    def completed(self, draft: Draft, profile: Profile, projection: Projection) -> Sums | None:
        """The finished sums that a second pass would give with this projection. None if it has to be run."""
        options, sums = self.options, draft.sums
        if profile.n < LEAST_ROWS or projection.sketch != sketch_for(options, sums.p, options.k_for(sums.p)):
            return None
        q = len(sums.moments.anchor) - self._holder.projection(sums.p).sketch.k - 1
        slack = self._slack(draft, profile, q)
        if slack is None:
            return None
        if options.standardize:
            sums = self._scaled(sums, projection, q)
        sums = replace(sums, shapes=(replace(sums.shapes[0], slack=slack),))
        return SketchFold(options, projection=replace(projection)).finish(sums)

    def _scaled(self, sums: Sums, projection: Projection, q: int) -> Sums:
        assert projection.scales is not None
        step, whole = dense(projection.build()), sums.moments
        cross = None
        if self.options.method == "adaptive" and projection.sketch.kind != "identity":
            features = whole.factor[:, q:-1] * projection.scales
            others = whole.factor @ linalg.block_diag(np.eye(q), step, np.eye(1))
            mean = whole.mean[q:-1] * projection.scales
            with np.errstate(over="ignore", invalid="ignore"):  # the test checks the outcome
                cross = Cross(mean, column_norms(features) ** 2, others.T @ features)
        return replace(sums.narrowed(step), cross=cross)

    def _log_variances(self, profile: Profile) -> Array:
        norms = np.where(profile.scales(intercept=True) > 0, profile.norms, 0.0)
        with np.errstate(divide="ignore"):
            logs = np.log(norms if self.options.standardize else column_norms(norms[:, None]))
        return 2 * logs - math.log(profile.n)

    def _slack(self, draft: Draft, profile: Profile, q: int) -> Slack | None:
        n, moments = profile.n, draft.sums.moments.columns(np.append(np.arange(q), -1))
        noise = 2 * math.log(adjust(moments, q, self.options.intercept).residual_length) - math.log(n)
        logs = np.append(self._log_variances(profile), noise)
        live = np.isfinite(logs)
        if not live[:-1].any():
            return None
        first, second = np.exp(draft.levels[:, live] - np.outer([1, 2], logs[live]) - math.log(n))
        # The share of each variance that lies between blocks, and how much the rest differs among them.
        between, stray = np.abs(1 - first), np.sqrt(np.maximum(second - 2 * first + 1, 0))
        rescaled = stray[:-1] if self.options.standardize else np.zeros(1)
        if rescaled.max() > _MOST_STRAY:
            return None
        # At worst, what the blocks' fits took from the residuals beyond chance belongs to a single row.
        hidden = max(n * between[-1] - draft.fitted + 3 * math.sqrt(2 * draft.fitted), 0)
        sizes = float(between[:-1].mean())
        together = float(rescaled.mean() * stray[-1] + between[-1]) + sizes
        return Slack(together, sizes, float(hidden**2 / n + 6 * between[-1]))
