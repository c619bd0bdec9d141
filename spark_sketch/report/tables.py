"""Tables of results as JSON values and as CSV."""

from __future__ import annotations

import csv
import io
import math
from typing import Any

# A spreadsheet would run a cell that starts with one of these as a formula.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def records(table: Any) -> list[dict[str, Any]]:
    """A pandas table's rows, in values that strict JSON can hold."""
    cells = table.astype(object).where(table.notna(), None)
    return [dict(zip(table.columns, map(_plain, row), strict=True)) for row in cells.to_numpy().tolist()]


def as_csv(table: Any) -> str:
    """A pandas table as CSV in which names and group values stay text."""
    out = io.StringIO()
    cells = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    csv.writer(out).writerows([_inert(cell) for cell in row] for row in [list(table.columns), *cells])
    return out.getvalue()


def _plain(value: Any) -> Any:
    value = value.item() if hasattr(value, "item") else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, str | int) else str(value)


def _inert(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
