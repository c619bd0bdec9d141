"""What runs on an executor: fold a partition, or merge the states of others."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby
from operator import itemgetter
from typing import Any

import pyarrow as pa

from spark_sketch.core.errors import ExecutorError, InputError

# A state is cut into parts, because Spark Connect caps the size of one message.
PART_BYTES = 2**24
_loaded: dict[str, Any] = {}


def load(token: str, fetch: Callable[[], bytes]) -> Any:
    """Unpickle a job once for each worker, so that its tasks share one sketch. Only the last is kept."""
    if token not in _loaded:
        _loaded.clear()
        _loaded[token] = pickle.loads(fetch())
    return _loaded[token]


def fold_partition(job: Any, batches: Iterable[pa.RecordBatch], source: int, branch: int) -> Iterator[Any]:
    """Fold one partition's batches to one state."""
    fold, items = job
    states = (fold.of(item) for batch in batches for item in items(batch))
    return _encoded(fold, states, branch, source)


def merge_branches(job: Any, batches: Iterable[pa.RecordBatch], *_: int) -> Iterator[Any]:
    """Merge the sorted states of each branch, and send them all on to the root, branch 0."""
    parts = (batch.slice(row, 1).to_pylist()[0] for batch in batches for row in range(batch.num_rows))
    for branch, members in groupby(parts, itemgetter("branch")):
        states = (decode(list(state)) for _, state in groupby(members, itemgetter("source")))
        yield from _encoded(job[0], states, 0, branch)


def decode(parts: list[dict[str, Any]]) -> Any:
    """Rebuild a state from its parts, or raise the error that was sent in its place."""
    if parts[0]["fault"]:
        raise (InputError if parts[0]["fault"] == "input" else ExecutorError)(parts[0]["data"].decode())
    return pickle.loads(b"".join(part["data"] for part in parts))


def _encoded(fold: Any, states: Iterable[Any], branch: int, source: int) -> Iterator[pa.RecordBatch]:
    # Errors travel as data. Raised here, they would be retried and then reach the user inside a JVM trace.
    try:
        state = fold.combine(states)
        fault, data = "", b"" if state is None else pickle.dumps(state)
    except (InputError, ExecutorError) as error:
        fault, data = "input" if isinstance(error, InputError) else "executor", str(error).encode()
    for part, start in enumerate(range(0, len(data), PART_BYTES)):
        chunk = data[start : start + PART_BYTES]
        yield pa.RecordBatch.from_pylist(
            [{"branch": branch, "source": source, "part": part, "fault": fault, "data": chunk}]
        )
