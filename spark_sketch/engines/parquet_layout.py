"""Find out whether a path is plain Parquet that Arrow would read just as Spark does."""

from __future__ import annotations

import glob
import hashlib
import posixpath
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.fs
import pyarrow.parquet as pq

from spark_sketch.core.blocks import Fold
from spark_sketch.engines.storage import is_classic

# A log beside the data says which of its files count.
LOGS = {"_delta_log": "delta", ".hoodie": "hudi", "metadata": "iceberg", "_spark_metadata": "stream"}
_ARROW_SCHEMES = ("file", "s3", "s3a", "gs", "hdfs")
_ANCESTORS = 6
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"


def reach(uri: str) -> tuple[Any, str]:
    """Arrow's file system and path for a URI as Spark writes it. Raises OSError if there is none."""
    parts = urlsplit(uri)
    if parts.scheme not in _ARROW_SCHEMES:
        raise OSError(f"Arrow has no file system for {parts.scheme}:")
    if parts.scheme == "file":
        return pyarrow.fs.LocalFileSystem(), unquote(parts.path)
    system, root = _remote(parts.scheme.removesuffix("a"), parts.netloc)
    return system, root.rstrip("/") + unquote(parts.path)


@lru_cache(maxsize=16)
def _remote(scheme: str, host: str) -> tuple[Any, str]:
    try:
        return pyarrow.fs.FileSystem.from_uri(f"{scheme}://{host}/")
    except pa.ArrowException as error:
        raise OSError(str(error)) from error


def find_log(files: list[str], spark: Any) -> tuple[str, str] | None:
    """The kind of log that governs these files, and the directory that holds it."""
    directories: dict[str, None] = {}
    # A glob can span several tables, so a spread of the files is followed upward.
    for file in files[:: max(len(files) // 32, 1)] + files[-1:]:
        scheme, host, path = urlsplit(file)[:3]
        for _ in range(_ANCESTORS + path.count("=")):
            path = posixpath.dirname(path)
            directories[f"{scheme}://{host}{path.rstrip('/')}"] = None
    for directory in directories:
        for name, kind in LOGS.items():
            if _has_log(f"{directory}/{name}", kind, spark):
                return kind, directory
    return None


def _has_log(uri: str, kind: str, spark: Any) -> bool:
    try:
        system, path = reach(uri)
        if system.get_file_info(posixpath.dirname(path)).type == pyarrow.fs.FileType.NotFound:
            raise OSError  # such as the disk of a Connect server elsewhere
        if system.get_file_info(path).type != pyarrow.fs.FileType.Directory:
            return False
        entries = system.get_file_info(pyarrow.fs.FileSelector(path)) if kind == "iceberg" else []
        return kind != "iceberg" or any(".metadata.json" in entry.base_name for entry in entries)
    except OSError:
        if uri.startswith("file:") and is_classic(spark):
            return False
    return spark_finds_log(glob.escape(unquote(uri)), kind, spark)


def spark_finds_log(path: str, kind: str, spark: Any) -> bool:
    """Whether Spark sees a log of this kind at a path."""
    try:
        _ = spark.read.format("binaryFile").load(path + "/*.metadata.json*" * (kind == "iceberg")).schema
    except Exception as error:  # a parent that may not be listed holds no log that Spark would honour
        return "transaction log" in str(error)  # Databricks refuses to open a Delta log as files
    return True


@dataclass(frozen=True)
class Footer:
    """A file's column names, a digest of their types, and the bytes of each row group that has rows."""

    uri: str
    names: tuple[str, ...]
    digest: str
    row_groups: tuple[tuple[int, int], ...]


def read_footers(uris: Iterable[str]) -> list[Footer] | str:
    """The footers of the files that are not empty, or else why Arrow cannot read one."""

    def read(uri: str) -> Footer | None:
        system, path = reach(uri)
        with system.open_input_file(path) as file:
            if not file.size():
                return None
            metadata = pq.read_metadata(file)
        schema = metadata.schema.to_arrow_schema()
        digest = hashlib.sha256(
            repr([(field.name, str(field.type)) for field in schema]).encode()
        ).hexdigest()
        groups = [metadata.row_group(index) for index in range(metadata.num_row_groups)]
        sizes = tuple((index, group.total_byte_size) for index, group in enumerate(groups) if group.num_rows)
        return Footer(uri, shared.setdefault(digest, tuple(schema.names)), digest, sizes)

    shared: dict[str, tuple[str, ...]] = {}
    try:
        with ThreadPoolExecutor(8) as pool:
            return [footer for footer in pool.map(read, uris) if footer]
    except (OSError, pa.ArrowException) as error:
        return str(error).strip().splitlines()[0][:200]


@dataclass
class FooterFold(Fold[pa.RecordBatch, Any]):
    """Read footers on the executors, given batches of the files' numbers."""

    files: list[str]

    def of(self, item: pa.RecordBatch) -> list[Footer] | str:
        return read_footers(self.files[number] for number in item.column(0).to_pylist())

    def merge(self, a: Any, b: Any) -> Any:
        return a if isinstance(a, str) else b if isinstance(b, str) else a + b


def partition_values(uri: str, names: list[str]) -> tuple[str | None, ...]:
    """A file's Hive partition values, as text."""
    pairs = (part.partition("=") for part in unquote(urlsplit(uri).path).split("/")[:-1])
    found: Callable[[str], str | None] = {unquote(name).lower(): value for name, _, value in pairs if _}.get
    values = (found(name.lower()) for name in names)
    return tuple(None if value in (None, _NULL_PARTITION) else unquote(str(value)) for value in values)
