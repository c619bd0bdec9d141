"""Print and store a command's outcome."""

from __future__ import annotations

import json
from datetime import datetime, timezone
from typing import Any

from spark_sketch.cli.inputs import spark_errors
from spark_sketch.cli.runtime import Runtime
from spark_sketch.engines.storage import local_path, write_bytes
from spark_sketch.report import tables

# These columns never change, so that old tables take new rows. Everything else is in the JSON of `result`.
_RESULT_COLUMNS = {
    "format_version": "int",
    "tested_at": "timestamp",
    "source": "string",
    "row_filter": "string",
    "method": "string",
    "label": "string",
    "n": "bigint",
    "p": "bigint",
    "k": "bigint",
    "seed": "bigint",
    "statistic": "double",
    "pvalue": "double",
    "log10_pvalue": "double",
    "result": "string",
}


def as_json(value: Any) -> str:
    """Strict JSON."""
    return json.dumps(value, indent=2, allow_nan=False)


def show(runtime: Runtime, words: str, value: Any) -> None:
    """Print the outcome. This comes before any write, so that a failed write loses nothing."""
    runtime.progress.stop()
    print(as_json(value) if runtime.settings.get("json") else words, flush=True)


def write_file(runtime: Runtime, path: str, text: str) -> None:
    """Write a file, on this machine or through Spark."""
    write_bytes(path, text.encode(), None if local_path(path) else runtime.spark(f"Writing to {path}"))


def append_result(runtime: Runtime, result: dict[str, Any]) -> None:
    """Append one test's result to the output table."""
    settings = runtime.settings
    row = result | {
        "tested_at": datetime.now(timezone.utc),
        "source": settings.get("table") or settings["input"],
        "row_filter": settings.get("where"),
        "result": json.dumps(result),
    }
    schema = ", ".join(f"{name} {kind}" for name, kind in _RESULT_COLUMNS.items())
    frame = runtime.spark("--output-table").createDataFrame([[row[name] for name in _RESULT_COLUMNS]], schema)
    append(runtime, frame.coalesce(1))


def append(runtime: Runtime, frame: Any) -> None:
    """Append rows to the output table, which is created if need be."""
    from spark_sketch.engines.spark import named

    name = runtime.settings["output_table"]
    spark = runtime.spark()
    with spark_errors(f"the table {name}", "append to"):
        columns = spark.table(name).columns if spark.catalog.tableExists(name) else None
        if columns is not None and sorted(columns) == sorted(frame.columns):
            # Unlike saveAsTable, this works whatever format the table was created in.
            frame.select([named(column) for column in columns]).write.insertInto(name)
        else:
            frame.write.mode("append").saveAsTable(name)


def deliver_table(runtime: Runtime, table: Any, words: str) -> None:
    """Print a pandas table, then write it and append it where the settings ask."""
    records = tables.records(table)
    show(runtime, words, records)
    settings = runtime.settings
    if "output" in settings:
        is_json = settings["output"].lower().endswith(".json")
        write_file(runtime, settings["output"], as_json(records) + "\n" if is_json else tables.as_csv(table))
