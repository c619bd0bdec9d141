"""A grid of text cells, from CSV or a spreadsheet, becomes a typed table."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from spark_sketch.core.errors import InputError, suggestion
from spark_sketch.data.files.cells import BLANKS, Spelling, read_column, stray_message
from spark_sketch.data.files.request import FileRequest, Loaded

_TOTALS = ("total", "totals", "grand total", "sum", "average", "mean")


def typed_table(
    names: Sequence[str],
    columns: Sequence[pa.Array],
    spelling: Spelling,
    request: FileRequest,
    row_name: Callable[[int], str],
) -> Loaded:
    """Type the columns. ``row_name`` says where in the file a row of the grid stands."""
    rows = _filled_rows(columns)
    if len(rows) < len(columns[0]):
        columns = [column.take(rows) for column in columns]
    if not request.transpose and (word := closing_total(columns[0])):
        raise totals_error(request.path, word)
    samples: Sequence[str] = ()
    if request.transpose:
        names, columns, samples = _transposed(names, columns, request.path)
    check_text_names(names, request)

    typed, defects = [], {}
    for index, (name, cells) in enumerate(zip(names, columns, strict=True)):
        numbers, census = read_column(cells, spelling)
        sort = "text" if name in request.text else census.sort
        if sort == "flawed" and census.stray:
            at, word = census.stray
            place = f"{row_name(rows[index - 1])}, under {samples[at]!r}," if samples else row_name(rows[at])
            defects[name] = stray_message(request.path, name, place, word)
        if sort == "number":
            typed.append(numbers)
        else:
            words = spelling.trimmed(cells)
            typed.append(pc.equal(pc.utf8_lower(words), "true") if sort == "truth" else words)
    return Loaded(pa.Table.from_arrays(typed, list(names)), defects)


def check_text_names(names: Sequence[str], request: FileRequest) -> None:
    """Refuse a --text column that does not exist."""
    for name in request.text:
        if name not in names:
            raise InputError(f"{request.path} has no column {name!r} for --text. {suggestion(name, names)}")


def closing_total(first_column: pa.Array) -> str | None:
    """The word in a last row that seems to sum up the others."""
    if len(first_column) < 2:
        return None
    word = (first_column[-1].as_py() or "").strip()
    unique = (
        word.lower().rstrip(":") in _TOTALS and pc.sum(pc.equal(first_column, first_column[-1])).as_py() == 1
    )
    return word if unique else None


def totals_error(path: str, word: str) -> InputError:
    """The error for such a row."""
    return InputError(
        f"The last row of {path} starts with {word!r} and looks like a summary of the other rows. "
        "Delete it, or rename it if it is a real row."
    )


def _filled_rows(columns: Sequence[pa.Array]) -> np.ndarray:
    blank = np.ones(len(columns[0]), dtype=bool)
    for column in columns:
        if not blank.any():
            break
        blank &= pc.equal(pc.utf8_trim(column, BLANKS), "").fill_null(True).to_numpy(zero_copy_only=False)
    return np.flatnonzero(~blank)


def _transposed(
    names: Sequence[str], columns: Sequence[pa.Array], path: str
) -> tuple[list[str], list[pa.Array], Sequence[str]]:
    """The first column names the new columns, and the header becomes an unnamed column of row names."""
    if len(columns) < 2:
        raise InputError(f"{path} has one column. --transpose needs the names first, then a column a sample.")
    samples, count = names[1:], len(columns[0])
    order = np.arange(len(samples) * count).reshape(len(samples), count).T.ravel()
    cells = pa.concat_arrays(columns[1:]).take(order)
    turned = [cells.slice(index * len(samples), len(samples)) for index in range(count)]
    headings = [(name or "").strip() for name in columns[0].to_pylist()]
    return ["", *headings], [pa.array(samples, cells.type), *turned], samples
