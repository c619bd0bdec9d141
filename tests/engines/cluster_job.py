"""For local-cluster: a calm test, one that loses a task, and one that loses an executor."""

import json
import os
import signal
import sys
import time
from pathlib import Path

from pyspark import TaskContext
from pyspark.sql import SparkSession

import spark_sketch as ss

folder = Path(sys.argv[1])
spark = SparkSession.builder.getOrCreate()
application = spark.sparkContext.applicationId


def own_executor():
    """The JVM above this worker, and only if it belongs to this application."""
    pid = os.getpid()
    while pid > 1:
        command = Path(f"/proc/{pid}/cmdline").read_text()
        if "CoarseGrainedExecutorBackend" in command and application in command:
            return pid
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    raise RuntimeError("this worker has no executor of this application above it")


def disturbed(accident):
    def feed(batches):
        log = folder / f"{accident}-{TaskContext.get().partitionId()}.log"
        with log.open("a") as file:
            print(own_executor(), ss.__file__, file=file)
        # The last partition's second reading is in the sketch pass, after other tasks have finished.
        due = log.name.endswith("-3.log") and len(log.read_text().splitlines()) == 2
        for index, batch in enumerate(batches):
            if due and index == 3 and accident == "kill":
                os.kill(own_executor(), signal.SIGKILL)
                time.sleep(2)
            if due and index == 3 and accident == "fail":
                raise RuntimeError("planned failure")
            yield batch

    return feed


rows = spark.read.parquet(str(folder / "rows"))
results = {
    accident: ss.sketched_f_test(rows.mapInArrow(disturbed(accident), rows.schema), "y", k=5).to_dict()
    for accident in ("calm", "fail", "kill")
}
(folder / "results.json").write_text(json.dumps(results))
