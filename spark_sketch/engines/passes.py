"""The passes over a table that leave a summary for the tests to read."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace

import numpy as np

from spark_sketch.core.blocks import Array, Block, Fold, State
from spark_sketch.core.errors import InputError, counted, listed
from spark_sketch.core.moments import Moments, column_norms
from spark_sketch.core.options import Options
from spark_sketch.core.profile import Profile, ProfileFold
from spark_sketch.core.projection import Projection, sketch_for
from spark_sketch.core.regression import Adjusted, adjust
from spark_sketch.core.sketch_pass import SketchFold, narrowed
from spark_sketch.data.cleaning import CleaningFold, Scanned, Tally, check_limits
from spark_sketch.data.selection import Selection
from spark_sketch.engines.table import Table

# Told what each pass is for as it starts. The command line shows it.
on_pass: ContextVar[Callable[[str], None]] = ContextVar("on_pass", default=lambda _: None)


@dataclass(frozen=True)
class Survey:
    """What a first pass learns, and later passes rely on.

    ``widths`` has one entry for each of the selection's groups. ``fixed`` holds the moments of the
    covariates and the label, in its first ``q`` columns and its last.
    """

    selection: Selection
    tally: Tally
    widths: tuple[int, ...]
    fixed: Moments
    free_rows: int
    scales: Array | None = None
    fills: Array | None = None
    values_imputed: int = 0
    notes: tuple[str, ...] = ()

    @property
    def feature_widths(self) -> tuple[int, ...]:
        """The widths of the feature groups."""
        return self.widths[: len(self.selection.features)]

    @property
    def p(self) -> int:
        """The number of features."""
        return sum(self.feature_widths)

    @property
    def q(self) -> int:
        """The number of covariate columns."""
        return _covariate_count(self.selection, self.widths)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Everything that was left out, dropped or filled."""
        return (*self.selection.warnings, *self.tally.warnings, *self.notes)


@dataclass(frozen=True)
class SketchSummary:
    """The moments of [covariates | sketched features | label], and how they came about."""

    survey: Survey
    projection: Projection
    moments: Moments


def scan(
    table: Table, fold: Fold[Block, State], options: Options, purpose: str, earlier: Survey | None = None
) -> tuple[Scanned[State], State]:
    """Run one pass over the checked rows. After an ``earlier`` pass, they must be the same rows."""
    on_pass.get()(purpose)
    cleaning = CleaningFold(fold, table.selection, options.missing, earlier.widths if earlier else None)
    check_limits(table.selection, cleaning.widths)
    scanned = table.fold(cleaning)
    if earlier and (scanned is None or scanned.tally != earlier.tally):
        raise _rows_changed()
    if scanned is None:
        raise InputError("The table has no rows. Check its source and any filter on it.")
    if scanned.state is None:
        raise InputError(
            " ".join(["No row is left to test.", *scanned.tally.warnings, "Fill or leave out these columns."])
        )
    return scanned, scanned.state


def survey_table(table: Table, options: Options) -> Survey:
    """Run the profile pass."""
    scanned, profile = scan(table, ProfileFold(), options, "Measuring the columns")
    _check_no_feature_is_empty(table.selection, profile)
    survey = _survey(table.selection, scanned, profile.fixed, options)
    gaps = scanned.tally.rows - profile.counts
    notes: tuple[str, ...] = ()
    if gaps.any():
        names = listed(_feature_names(table.selection, survey.feature_widths, np.flatnonzero(gaps)[:5]))
        others = int(np.count_nonzero(gaps)) - 5
        more = f" and {counted(others, 'other feature')}" if others > 0 else ""
        notes = (f"Filled {counted(int(gaps.sum()), 'missing value')} with column means, in {names}{more}.",)
    return replace(
        survey,
        scales=profile.scales(options.intercept) if options.standardize else None,
        fills=profile.means if options.missing == "mean" else None,
        values_imputed=int(gaps.sum()),
        notes=notes,
    )


def sketch_table(table: Table, options: Options) -> SketchSummary:
    """Sketch a table, in one pass where the options allow it and otherwise in two."""
    if options.needs_profile:
        survey = survey_table(table, options)
        return sketch_again(table, options, survey, options.k_for(survey.p, survey.free_rows))

    known = tuple(group.width for group in table.selection.features if group.width is not None)
    fold = SketchFold(options, known if len(known) == len(table.selection.features) else None, None)
    scanned, state = scan(table, fold, options, "Sketching the rows")
    moments = fold.finish(state)
    survey = _survey(table.selection, scanned, moments, options)
    # k="auto" depends on the row count, which this pass has only now found.
    wanted = sketch_for(options, survey.p, options.k_for(survey.p, survey.free_rows))
    narrow = narrowed(moments, fold.projection(survey.p).sketch, wanted)
    if narrow is None:
        return sketch_again(table, options, survey, wanted.k)
    return SketchSummary(survey, Projection(wanted), narrow)


def sketch_again(table: Table, options: Options, survey: Survey, k: int) -> SketchSummary:
    """Run the sketch pass at width ``k``, after a survey."""
    projection = Projection(sketch_for(options, survey.p, k), survey.scales, survey.fills)
    # The fold gets a copy, so that the summary does not keep the built matrix alive.
    fold = SketchFold(options, survey.feature_widths, replace(projection))
    moments = fold.finish(scan(table, fold, options, "Sketching the rows", survey)[1])
    before, after = (
        np.array([m.mean[-1], column_norms(m.factor)[-1] / np.sqrt(m.weight)])
        for m in (survey.fixed, moments)
    )
    if np.abs(after - before).max() > 1e-7 * before[1] + 1e-14 * abs(before[0]):
        raise _rows_changed()
    return SketchSummary(survey, projection, moments)


def _survey(selection: Selection, scanned: Scanned[State], moments: Moments, options: Options) -> Survey:
    widths = tuple(width or 0 for width in scanned.widths)
    adjusted = adjust(moments, _covariate_count(selection, widths), options.intercept)
    _check_testable(selection, scanned.tally, adjusted)
    return Survey(selection, scanned.tally, widths, moments, adjusted.free_rows)


def _covariate_count(selection: Selection, widths: tuple[int, ...]) -> int:
    return sum(widths[len(selection.features) :][: len(selection.covariates)])


def _check_testable(selection: Selection, tally: Tally, adjusted: Adjusted) -> None:
    label = selection.label.name
    if adjusted.free_rows < 2:
        needed = tally.rows - adjusted.free_rows + 2
        message = f"Too few rows: {tally.rows:,} can be used, and the test needs at least {needed:,}."
        cure = "Add rows, or hold fewer covariates fixed." if selection.covariates else "Add rows."
        raise InputError(" ".join([message, *tally.warnings, cure]))
    if adjusted.label_is_constant:
        raise InputError(
            f"The label {label!r} is constant, so there is nothing to explain. "
            "Check the column and any filter."
        )
    if adjusted.label_is_explained:
        raise InputError(
            f"The covariates explain the label {label!r} fully, so nothing is left to test. "
            "Remove the covariates that it was computed from."
        )


def _check_no_feature_is_empty(selection: Selection, profile: Profile) -> None:
    empty: list[str] = []
    for group, stats in zip(selection.features, profile.pieces, strict=True):
        empty += (
            [group.name]
            if stats is None
            else [group.name_of(j) for j in np.flatnonzero(stats.count == 0)[:100]]
        )
    if empty:
        raise InputError(
            f"Every value of {listed(empty)} is missing, so there is no mean to fill with. "
            "Leave that out of the features."
        )


def _feature_names(selection: Selection, widths: tuple[int, ...], indices: Array) -> list[str]:
    starts = np.cumsum([0, *widths])
    groups = np.searchsorted(starts, indices, side="right") - 1
    return [selection.features[g].name_of(j - starts[g]) for g, j in zip(groups, indices, strict=True)]


def _rows_changed() -> InputError:
    return InputError(
        "The table's rows changed between two passes. Write it to storage first if it comes from an "
        "unseeded sample, a limit or a table that is being written to."
    )
