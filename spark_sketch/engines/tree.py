"""Tree aggregation with DataFrame operations alone, since Spark Connect has no RDD.

Each partition folds to one state. These merge in `BRANCHES` branches and then in one root task, so the
driver receives one state however many partitions there are. States travel only as task output, so Spark's
own retries count each partition once. They merge in partition order, so a rerun gives the same bits.
"""

from __future__ import annotations

import pickle
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame

from spark_sketch.core.blocks import Fold, Item, State
from spark_sketch.engines import worker
from spark_sketch.engines.handshake import executor_check
from spark_sketch.engines.storage import is_classic

BRANCHES = 64
_SCHEMA = "branch long, source long, part long, fault string, data binary"


def whole_batch(batch: pa.RecordBatch) -> list[pa.RecordBatch]:
    """The items of a fold that takes batches as they come."""
    return [batch] if batch.num_rows else []


def tree_fold(
    frame: DataFrame, fold: Fold[Item, State], items: Callable[[pa.RecordBatch], Iterable[Item]]
) -> State | None:
    """Fold the items of every batch of ``frame``. None when there are no rows."""
    with _shipped(frame, fold, items) as fetch:
        token = uuid.uuid4().hex
        states = frame.mapInArrow(_task("fold_partition", token, fetch), _SCHEMA)
        merge = _task("merge_branches", token, fetch)
        # With no count given, adaptive execution runs small branches together in few tasks.
        branches = states.repartition("branch").sortWithinPartitions("branch", "source", "part")
        root = branches.mapInArrow(merge, _SCHEMA).repartition(1).sortWithinPartitions("source", "part")
        rows = root.mapInArrow(merge, _SCHEMA).collect()
    return worker.decode([row.asDict() for row in rows]) if rows else None


@contextmanager
def _shipped(frame: DataFrame, fold: Fold[Any, Any], items: Any) -> Iterator[Callable[[], bytes]]:
    """Yield a function that gives a task the fold: by broadcast, sketch included, where Spark has one."""
    if not is_classic(frame):
        payload = pickle.dumps((fold, items))
        yield lambda: payload
        return
    fold.prepare()
    broadcast = frame.sparkSession.sparkContext.broadcast(pickle.dumps((fold, items)))
    try:
        yield lambda: broadcast.value
    finally:
        broadcast.destroy()


def _task(step: str, token: str, fetch: Callable[[], bytes]) -> Callable[[Iterable[Any]], Iterator[Any]]:
    check, module, branches = executor_check(), worker.__name__, BRANCHES

    # Spark pickles this by value. It must reach the package by name only, to be able to report its absence.
    def task(batches: Iterable[Any]) -> Iterator[Any]:
        import importlib

        import pyarrow
        from pyspark import TaskContext

        context = TaskContext.get()
        source = context.partitionId() if context else 0
        problem = check()
        if problem:
            fields = {"branch": 0, "source": source, "part": 0, "fault": "executor", "data": problem.encode()}
            yield pyarrow.RecordBatch.from_pylist([fields])
        else:
            steps = importlib.import_module(module)
            yield from getattr(steps, step)(steps.load(token, fetch), batches, source, source % branches)
        for _ in batches:  # a worker that leaves input unread cannot be reused
            pass

    return task
