"""The Spark engine: the same DataFrame operations on a classic session and under Spark Connect."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import pyarrow as pa
from pyspark.sql import Column as Expression
from pyspark.sql import DataFrame, types
from pyspark.sql import functions as F

from spark_sketch.core.blocks import Fold, State
from spark_sketch.core.errors import InputError
from spark_sketch.data.arrow import VECTOR_FIELDS, raw_blocks
from spark_sketch.data.cleaning import RawBlock
from spark_sketch.data.columns import Column, Group, Kind
from spark_sketch.data.selection import Chooser
from spark_sketch.engines.tree import tree_fold

_NUMBERS = (types.NumericType, types.BooleanType, types.NullType)


class SparkTable:
    """Selected columns of a Spark DataFrame."""

    def __init__(self, frame: DataFrame, choose: Chooser):
        if frame.isStreaming:
            raise InputError(
                "A streaming DataFrame has no last row to test. Read the same source with spark.read, "
                "or run the test inside foreachBatch."
            )
        self.selection = choose(describe_all(frame))
        types_of = [field.dataType for field in frame.schema.fields]
        self._packed = by_position(frame).select(
            [_packed(group, types_of).alias(f"g{index}") for index, group in enumerate(self.selection.groups)]
        )

    def fold(self, fold: Fold[RawBlock, State]) -> State | None:
        """Run one pass. None when there are no rows."""
        return tree_fold(self._packed, fold, _Blocks(self.selection.groups))


@dataclass(frozen=True)
class _Blocks:
    groups: Sequence[Group]

    def __call__(self, batch: pa.RecordBatch) -> Iterator[RawBlock]:
        return raw_blocks(batch, self.groups, [[index] for index in range(len(self.groups))])


def by_position(frame: DataFrame) -> DataFrame:
    """Rename the columns c0, c1, ..., so that no user's name ever reaches Spark's parser."""
    return frame.toDF(*(f"c{position}" for position in range(len(frame.columns))))


def named(name: str) -> Expression:
    """The column of exactly this name, whatever characters it holds."""
    return F.col("`" + name.replace("`", "``") + "`")


def describe_all(frame: DataFrame) -> list[Column]:
    """Classify every column of a DataFrame."""
    return [_describe(field, position) for position, field in enumerate(frame.schema.fields)]


def _describe(field: types.StructField, position: int) -> Column:
    dtype = field.dataType
    if isinstance(dtype, _NUMBERS):
        return Column(field.name, position, Kind.NUMBER, "numbers")
    if isinstance(dtype, types.ArrayType) and isinstance(dtype.elementType, _NUMBERS):
        return Column(field.name, position, Kind.ARRAY, "arrays")
    if type(dtype).__name__ == "VectorUDT" or getattr(dtype, "names", None) == VECTOR_FIELDS:
        attributes = (field.metadata or {}).get("ml_attr", {})
        described = [slot for slots in attributes.get("attrs", {}).values() for slot in slots]
        slots = tuple((slot["idx"], slot["name"]) for slot in described if "name" in slot)
        size = attributes.get("num_attrs", -1)
        return Column(field.name, position, Kind.VECTOR, "vectors", size if size > 0 else None, slots)
    holds = "text" if isinstance(dtype, types.StringType) else dtype.simpleString()[:60]
    return Column(field.name, position, Kind.OTHER, holds)


def _packed(group: Group, types_of: Sequence[types.DataType]) -> Expression:
    """One column for a group: Arrow moves one array column much faster than many scalar ones."""
    names = [f"c{column.position}" for column in group.columns]
    if group.kind is Kind.VECTOR:
        # vector_to_array would densify.
        is_struct = isinstance(types_of[group.columns[0].position], types.StructType)
        return F.col(names[0]) if is_struct else F.unwrap_udt(F.col(names[0]))
    if group.kind is Kind.ARRAY:
        return F.col(names[0]).cast("array<double>")
    # One SQL string, because each Column object costs a round trip to the JVM.
    doubles = ", ".join(f"CAST({name} AS DOUBLE)" for name in names)
    return F.expr(doubles if len(names) == 1 else f"array({doubles})")
