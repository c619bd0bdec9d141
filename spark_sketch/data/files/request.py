"""What the user said about a file, and what a reader hands back."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

FORMATS = ("parquet", "csv", "tsv", "xlsx", "libsvm", "orc", "delta", "iceberg", "hudi")
_SUFFIXES = {
    **{f".{name}": name for name in ("parquet", "csv", "tsv", "xlsx", "libsvm", "orc")},
    **{
        ".pq": "parquet",
        ".txt": "csv",
        ".tab": "tsv",
        ".xlsm": "xlsx",
        ".svm": "libsvm",
        ".svmlight": "libsvm",
    },
}


@dataclass(frozen=True)
class FileRequest:
    """A path, and the flags that settle what the file leaves open."""

    path: str
    format: str | None = None
    delimiter: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na: tuple[str, ...] = ()
    text: tuple[str, ...] = ()
    sheet: str | None = None
    transpose: bool = False


@dataclass(frozen=True)
class Loaded:
    """A table from a file, the columns that hold stray words, and what the reader had to assume."""

    data: Any
    defects: dict[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def format_by_name(path: str) -> str | None:
    """The format that a file's name implies."""
    name = PurePosixPath(path.lower().removesuffix(".gz").removesuffix(".bz2"))
    return _SUFFIXES.get(name.suffix)
