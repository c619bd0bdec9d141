"""Parquet files that Spark lists and schedules, and that the executors read with Arrow."""

from __future__ import annotations

import math
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter
from typing import Any
from urllib.parse import unquote, urlsplit

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from spark_sketch.core.blocks import Fold, KeyedFold, Outcome, State
from spark_sketch.core.errors import InputError, SketchWarning
from spark_sketch.data.cleaning import RawBlock
from spark_sketch.data.columns import Column
from spark_sketch.data.files.local import file_batches
from spark_sketch.data.selection import Selection
from spark_sketch.data.sources import BatchSource
from spark_sketch.engines import parquet_layout as layout
from spark_sketch.engines.spark import SparkSource, named
from spark_sketch.engines.table import Table
from spark_sketch.engines.tree import keyed_fold, tree_fold, whole_batches

_FOOTERS_ON_DRIVER = 256
_TASK_BYTES = 2**27
_SMALL_TABLE = 2**33
_PLAIN_PARTITIONS = ("string", "int", "bigint", "double", "date", "void")


@dataclass(frozen=True)
class _File:
    uri: str
    row_groups: tuple[tuple[int, int], ...]
    partition: tuple[Any, ...]


class ParquetSource(SparkSource):
    """The ``files`` of ``frame``, or None when Spark has to read them. ``notes`` then say why."""

    def __init__(
        self, frame: DataFrame, files: list[_File] | None, stored: int = 0, notes: tuple[str, ...] = ()
    ):
        super().__init__(frame)
        self.files, self.stored, self.notes = files, stored, notes

    def filtered(self, condition: str) -> ParquetSource:
        """Filter the list of files if only partition columns matter, and otherwise the rows, on Spark."""
        frame, files = self.frame.where(condition), None
        if self.files is not None and self.stored < len(self.columns) and _is_rowwise_fixed(condition):
            partitions = list(dict.fromkeys(file.partition for file in self.files))
            schema = type(self.frame.schema)(self.frame.schema.fields[self.stored :])
            try:
                kept = {
                    tuple(row)
                    for row in frame.sparkSession.createDataFrame(partitions, schema)
                    .where(condition)
                    .collect()
                }
                files = [file for file in self.files if file.partition in kept]
            except AnalysisException:
                pass
        return ParquetSource(frame, files, self.stored, self.notes)

    def table(self, selection: Selection) -> Table:
        selection = replace(selection, warnings=(*self.notes, *selection.warnings))
        # Spark and Arrow differ on time zones, and on the calendar of very old dates.
        if not self.files or any(column.holds.startswith("timestamp") for column in selection.keys):
            return super().table(selection)
        units = [(file, index) for file in self.files for index, _ in file.row_groups]
        if not units:
            return super().table(selection)
        size = sum(size for file in self.files for _, size in file.row_groups)
        # A small table gets Spark's default of one task for each core.
        tasks = None if size < _SMALL_TABLE else min(len(units), math.ceil(size / _TASK_BYTES))
        numbers = self.frame.sparkSession.range(0, len(units), 1, tasks)
        return _FileTable(selection, numbers, _RowGroups(units, self.columns, self.stored, selection))


@dataclass
class _FileTable:
    """A DataFrame of row group numbers, and what reads them."""

    selection: Selection
    numbers: DataFrame
    blocks: _RowGroups
    is_costly: bool = True

    def fold(self, fold: Fold[RawBlock, State], grouped: bool = False) -> State | None:
        return tree_fold(self.numbers, fold, self.blocks, most=len(self.blocks.units))

    def fold_by_key(self, fold: KeyedFold[RawBlock, Any, Outcome]) -> Outcome | None:
        return keyed_fold(self.numbers, fold, self.blocks)


@dataclass(frozen=True)
class _RowGroups:
    """Turns a task's row group numbers into blocks."""

    units: list[tuple[_File, int]]
    columns: Sequence[Column]
    stored: int
    selection: Selection

    def __call__(self, numbers: Iterable[pa.RecordBatch], partition: int) -> Iterator[RawBlock]:
        own = [self.units[number] for batch in numbers for number in batch.column(0).to_pylist()]
        return BatchSource(self.columns, lambda positions: self._batches(own, positions)).blocks(
            self.selection, partition
        )

    def _batches(self, units: list[tuple[_File, int]], positions: list[int]) -> Iterator[pa.RecordBatch]:
        names = [self.columns[position].name for position in positions if position < self.stored]
        constants = [position - self.stored for position in positions if position >= self.stored]
        # One type for each partition column, even where a file's value is null.
        types = [pa.array([file.partition[at] for file, _ in self.units]).type for at in constants]
        for file, run in groupby(units, itemgetter(0)):
            try:
                system, path = layout.reach(file.uri)
                with system.open_input_file(path) as stream:
                    reader = pq.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
                    for batch in file_batches(reader, names, [index for _, index in run], use_threads=False):
                        added = [
                            pa.repeat(pa.scalar(file.partition[at], kind), len(batch))
                            for at, kind in zip(constants, types, strict=True)
                        ]
                        yield (
                            pa.RecordBatch.from_arrays([*batch.columns, *added], list(map(str, positions)))
                            if added
                            else batch
                        )
            except (OSError, pa.ArrowException) as error:
                raise InputError(
                    f"An executor cannot read {unquote(file.uri)} with Arrow: {str(error).strip()[:200]}. "
                    "If the file "
                    "changed, call ss.parquet again; otherwise use spark.read.parquet."
                ) from None


def open_parquet(path: str | os.PathLike[str], spark: SparkSession, warn: bool = True) -> ParquetSource:
    """Let Spark list the files and name the columns, then check that Arrow would read the same."""
    path = os.fspath(path)
    try:
        frame = spark.read.parquet(path)
        _ = frame.schema
        files = sorted(frame.inputFiles())
    except Exception as error:  # the class differs between versions and under Connect
        for name, kind in layout.LOGS.items():
            if kind != "stream" and layout.spark_finds_log(f"{path}/{name}", kind, spark):
                return _by_log(kind, path, spark, warn)
        reason = next(
            (line for line in str(error).splitlines() if "[" in line or "Parquet" in line), str(error)
        )
        raise InputError(f"Spark cannot read {path} as Parquet: {reason.strip()[:300]}") from error

    if log := layout.find_log(files, spark):
        kind, directory = log
        root = unquote(urlsplit(directory).path)
        given = (urlsplit(path).path if "://" in path or path.startswith("file:") else path).rstrip("/")
        if root != os.path.abspath(given) and not root.endswith("/" + given.removeprefix("./").lstrip("/")):
            raise InputError(
                f"{path} lies in or spans the {kind} table {unquote(directory)}, whose log says which "
                "files count. "
                "Read that directory, and filter its rows."
            )
        return _by_log(kind, path, spark, warn)

    if len(files) <= _FOOTERS_ON_DRIVER:
        footers = layout.read_footers(files)
    else:
        footers = tree_fold(spark.range(len(files)), layout.FooterFold(files), whole_batches) or []
    if isinstance(footers, str):
        return _by_spark(_merged(path, spark), f"Arrow cannot read {path} ({footers})", warn)
    if len({footer.digest for footer in footers}) > 1:
        return _by_spark(_merged(path, spark), f"The files in {path} have differing schemas", warn)
    stored = footers[0].names if footers else ()
    partitions = frame.schema.fields[len(stored) :]
    is_plain = all(field.dataType.simpleString() in _PLAIN_PARTITIONS for field in partitions)
    names = [field.name for field in partitions]
    overlaps = any(any(layout.partition_values(file, list(stored))) for file in files[:1])
    if tuple(frame.columns[: len(stored)]) != stored or not is_plain or overlaps:
        return _by_spark(frame, f"The partition columns of {path} need Spark's own rules", warn)

    texts = {footer.uri: layout.partition_values(footer.uri, names) for footer in footers}
    typed: dict[Any, Any] = (
        _typed(list(dict.fromkeys(texts.values())), partitions, spark) if names else {(): ()}
    )
    listed = [
        _File(footer.uri, footer.row_groups, typed[texts[footer.uri]])
        for footer in sorted(footers, key=lambda f: f.uri)
    ]
    return ParquetSource(frame, listed, len(stored))


def _typed(
    texts: list[tuple[str | None, ...]], fields: Any, spark: SparkSession
) -> dict[Any, tuple[Any, ...]]:
    """Each partition's values, cast by Spark to the types that it inferred."""
    names = [f"c{index}" for index in range(len(fields))]
    casts = [
        named(name).cast(field.dataType)
        for name, field in zip(names, fields, strict=True)
        if field.dataType.simpleString() != "void"
    ]
    rows = (
        spark.createDataFrame(texts, ", ".join(f"{name} string" for name in names))
        .select("*", *casts)
        .collect()
    )
    typed = {}
    for row in rows:
        values = iter(row[len(names) :])
        typed[tuple(row[: len(names)])] = tuple(
            None if f.dataType.simpleString() == "void" else next(values) for f in fields
        )
    return typed


def _is_rowwise_fixed(condition: str) -> bool:
    """Whether the filter gives one answer for all the rows of a file. rand() would not."""
    return not any(
        word in condition.lower() for word in ("rand", "uuid", "_id(", "shuffle", "uniform", "input_file")
    )


def _merged(path: str, spark: SparkSession) -> DataFrame:
    try:
        frame = spark.read.option("mergeSchema", True).parquet(path)
        _ = frame.schema
    except Exception as error:
        cause = (
            "disagree on a column's type"
            if "MERGE" in str(error).upper()
            else "cannot all be read as Parquet"
        )
        raise InputError(f"The files in {path} {cause}. Rewrite or remove the odd ones.") from error
    return frame


def _by_log(kind: str, path: str, spark: SparkSession, warn: bool) -> ParquetSource:
    if kind == "stream":
        return _by_spark(spark.read.parquet(path), f"{path} is the output of a stream", warn)
    try:
        frame = spark.read.format(kind).load(path)
        _ = frame.schema
    except Exception as error:
        raise InputError(
            f"{path} is a {kind.title()} table, whose files cannot be read as plain Parquet, and this Spark "
            "session "
            f"could not open it. Add the {kind.title()} package to the session, or read the table from its "
            "catalog."
        ) from error
    return _by_spark(frame, f"{path} is a {kind.title()} table", warn)


def _by_spark(frame: DataFrame, reason: str, warn: bool) -> ParquetSource:
    note = f"{reason}, so Spark's own reader is used."
    if warn:
        warnings.warn(note, SketchWarning, stacklevel=4)
    return ParquetSource(frame, None, notes=(note,))
