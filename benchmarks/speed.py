"""Speed and memory, as ratios from one run on two cores. `make bench` runs every section.

    python benchmarks/speed.py [main|local|command|scaling|sparse|wide|partitions|scan|slots|groups ...]

Tables are written once, under build/bench. Each figure is the median of three warm runs.
"""

import os
import statistics
import subprocess
import sys
import threading
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import spark_sketch as ss
from spark_sketch.data.arrow import VECTOR_TYPE

FOLDER = Path(__file__).resolve().parent.parent / "build" / "bench"
N, P, K = 100_000, 1000, 100
ONE_PASS = {"standardize": False, "missing": "error"}
warnings.simplefilter("ignore", ss.SketchWarning)


@cache
def spark():
    from pyspark.sql import SparkSession

    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    conf = {"spark.driver.memory": "6g", "spark.ui.enabled": False, "spark.ui.showConsoleProgress": False}
    session = SparkSession.builder.master("local[2]").config(map=conf).getOrCreate()
    session.sparkContext.setLogLevel("ERROR")
    return session


def seconds(work, repeats=3, warm=True):
    times = []
    for _ in range(repeats + warm):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times[warm:])


def show(name, value, against=None, faster=False):
    ratio = (
        ""
        if against is None
        else f"{against / value:.1f}x faster"
        if faster
        else f"{value / against:.2f}x the time"
    )
    print(f"{name:<58}{value:7.2f} s   {ratio}", flush=True)
    return value


class Memory:
    """The peak resident size of this process and of any one Python worker, which start afresh."""

    def __enter__(self):
        spark().stop()
        spark.cache_clear()
        self.driver = self.worker = 0
        self.done = threading.Event()
        self.thread = threading.Thread(target=self.watch)
        self.thread.start()
        return self

    def watch(self):
        own = psutil.Process()
        while not self.done.wait(0.2):
            self.driver = max(self.driver, own.memory_info().rss)
            for child in own.children(recursive=True):
                try:
                    status = Path(f"/proc/{child.pid}/status").read_text()
                    if "python" in child.name():
                        self.worker = max(self.worker, int(status.split("VmHWM:")[1].split()[0]) * 1024)
                except (OSError, IndexError, psutil.Error):
                    pass

    def __exit__(self, *_):
        self.done.set()
        self.thread.join()
        print(f"    peak memory: driver {self.driver >> 20} MiB, worker {self.worker >> 20} MiB", flush=True)


def stored(name, write):
    path = FOLDER / name
    if not (path / "_SUCCESS").exists():
        path.mkdir(parents=True, exist_ok=True)
        write(path)
        (path / "_SUCCESS").touch()
    return str(path)


def arrays(n, p, files=2, extra=None):
    def write(path):
        rng = np.random.default_rng(0)
        for part in range(files):
            rows = n // files
            values = pa.ListArray.from_arrays(
                np.arange(rows + 1, dtype=np.int32) * p, rng.normal(size=rows * p)
            )
            columns = {"label": rng.normal(size=rows), "features": values} | (
                extra(rng, rows) if extra else {}
            )
            pq.write_table(pa.table(columns), path / f"{part}.parquet", row_group_size=max(2**24 // p, 1))

    return write


def main_table(form):
    """The main table, as Spark writes it."""

    def write(path):
        from pyspark.ml.functions import array_to_vector

        rows = spark().read.parquet(stored("source", arrays(N, P)))
        if form == "vector":
            rows = rows.withColumn("features", array_to_vector("features"))
        elif form == "columns":
            rows = rows.selectExpr("label", *(f"features[{j}] AS x{j}" for j in range(P)))
        rows.repartition(2).write.mode("overwrite").parquet(str(path))

    return stored(form, write)


def on_frame(path, test=ss.sketched_f_test, **options):
    return lambda: test(spark().read.parquet(path), "label", **options)


def on_files(path, test=ss.sketched_f_test, **options):
    return lambda: test(ss.parquet(path, spark()), "label", **options)


def main():
    from pyspark.ml.regression import LinearRegression

    def fit(rows):
        return LinearRegression(solver="normal").fit(rows).summary.r2

    vectors = spark().read.parquet(main_table("vector"))
    fit(vectors.limit(3000))
    print("MLlib's BLAS:", spark()._jvm.dev.ludovic.netlib.blas.BLAS.getInstance().getClass().getSimpleName())
    mllib = show("MLlib LinearRegression and summary (full model)", seconds(lambda: fit(vectors), warm=False))
    for form in ("vector", "array", "columns"):
        path = main_table(form)
        scan = spark().read.parquet(path).write.format("noop").mode("overwrite").save
        scan = show(f"{form}: Spark's scan", seconds(scan))
        for route, run in (("DataFrame", on_frame), ("ss.parquet", on_files)):
            once = show(f"{form}: {route}, one pass", seconds(run(path, k=K, **ONE_PASS)), mllib, True)
            if form == "columns":
                show("    against the scan", once, scan)
            default = show(f"{form}: {route}, defaults", seconds(run(path, k=K), warm=False), mllib, True)
            if form == "vector":
                for name, work in (
                    ("adaptive", run(path, ss.adaptive_test, k=K)),
                    ("adaptive at its own width, 256", run(path, ss.adaptive_test)),
                    ("robust", run(path, k=K, calibration="robust")),
                ):
                    show(f"    {name}, against defaults", seconds(work, warm=False), default)
                show(
                    "    k = p (full model), one pass",
                    seconds(run(path, k=P, **ONE_PASS), warm=False),
                    mllib,
                    True,
                )


def local():
    import statsmodels.api as sm
    from sklearn.random_projection import GaussianRandomProjection

    rng = np.random.default_rng(0)
    X, y, S = rng.normal(size=(N, P)), rng.normal(size=N), rng.normal(size=(P, K))
    bare = show("NumPy: Z = X @ S; Z.T @ Z", seconds(lambda: (Z := X @ S).T @ Z))
    show("in process, one pass", seconds(lambda: ss.sketched_f_test(X, y, k=K, **ONE_PASS)), bare)
    show("in process, defaults", seconds(lambda: ss.sketched_f_test(X, y, k=K)), bare)

    def rival(features):
        return sm.OLS(y, sm.add_constant(features)).fit().f_pvalue

    show(
        "scikit-learn's projection, then statsmodels",
        seconds(lambda: rival(GaussianRandomProjection(K).fit_transform(X))),
        bare,
    )
    show("statsmodels (full model, one run)", seconds(lambda: rival(X), 1, False), bare)


def command():
    path = (
        Path(os.environ.get("SPARK_SKETCH_DATA", FOLDER.parents[2] / "shared" / "data")) / "riboflavin.csv.gz"
    )
    if not path.exists():
        return print("riboflavin is absent")
    run = partial(subprocess.run, check=True, capture_output=True)
    code = f"import scipy.stats, pandas; pandas.read_csv({str(path)!r})"
    bare = show(
        "import scipy.stats, read riboflavin with pandas", seconds(lambda: run([sys.executable, "-c", code]))
    )
    ours = [sys.executable, "-m", "spark_sketch", "test", path, "--label", "q_RIBFLV"]
    show("spark-sketch test riboflavin", seconds(lambda: run(ours)), bare)


def scaling():
    base = None
    for n in (100_000, 1_000_000):
        path = stored(f"rows-{n}", arrays(n, 200, n // 50_000))
        with Memory():
            taken = show(f"{n:,} x 200, DataFrame, one pass", seconds(on_frame(path, k=K, **ONE_PASS)), base)
        base = taken


def sparse():
    def write(p, path):
        rng, rows = np.random.default_rng(0), 250_000
        starts = np.arange(rows + 1, dtype=np.int32) * 50
        for part in range(4):
            indices = rng.integers(p // 50, size=(rows, 50), dtype=np.int32) + np.arange(
                50, dtype=np.int32
            ) * (p // 50)
            lists = [
                pa.ListArray.from_arrays(starts, values)
                for values in (indices.ravel(), rng.random(rows * 50))
            ]
            fields = [pa.array(np.zeros(rows, np.int8)), pa.array(np.full(rows, p, np.int32)), *lists]
            vectors = pa.StructArray.from_arrays(fields, fields=list(VECTOR_TYPE))
            pq.write_table(
                pa.table({"label": rng.normal(size=rows), "features": vectors}), path / f"{part}.parquet"
            )

    base = {}
    for power in (16, 20):
        path = stored(f"sparse-{power}", partial(write, 2**power))
        with Memory():
            for name, options in (("one pass", ONE_PASS), ("defaults", {})):
                taken = seconds(on_frame(path, k=256, **options), warm=bool(options))
                base[name] = show(f"1,000,000 sparse rows x 2^{power}, {name}", taken, base.get(name))


def wide():
    path = stored("wide", arrays(5000, 50_000, 4))
    with Memory():
        spark().conf.set("spark.sql.parquet.columnarReaderBatchSize", 256)
        show("5,000 x 50,000, DataFrame, defaults (one run)", seconds(on_frame(path), 1, False))
        show("5,000 x 50,000, ss.parquet, defaults (one run)", seconds(on_files(path), 1, False))


def partitions():
    results = []
    for count in (20, 2000):
        with Memory():
            rows = spark().range(200_000, numPartitions=count)
            rows = rows.selectExpr(
                "sin(id * id) AS label", "transform(sequence(1, 150), j -> sin(id * j * j)) AS features"
            )
            start = time.perf_counter()
            results.append(ss.sketched_f_test(rows, "label", k=K, **ONE_PASS).statistic)
            show(f"{count:,} partitions (one run)", time.perf_counter() - start)
    print(f"    relative difference in F: {abs(results[1] / results[0] - 1):.1e}")


def scan():
    labels = [f"y{j}" for j in range(20)]
    path = stored(
        "labels", arrays(N, P, extra=lambda rng, rows: {name: rng.normal(size=rows) for name in labels})
    )
    rows = spark().read.parquet(path)
    one = show("scan, 1 label", seconds(lambda: ss.scan(rows, labels[:1], "features", k=K)))
    show("scan, 20 labels", seconds(lambda: ss.scan(rows, labels, "features", k=K), warm=False), one)
    rows = spark().read.parquet(main_table("columns"))
    sets = {f"set {s}": [f"x{j}" for j in range(10 * s, 10 * s + 10)] for s in range(100)}
    against_calls(
        "columns",
        lambda: ss.scan(rows, "label", feature_sets=sets),
        [partial(ss.sketched_f_test, rows, "label", own) for own in sets.values()][::5],
    )


def slots():
    rows = spark().read.parquet(main_table("array"))
    sets = {f"set {s}": list(range(10 * s, 10 * s + 10)) for s in range(100)}
    parts = [
        rows.selectExpr("label", f"slice(features, {own[0] + 1}, 10) AS features") for own in sets.values()
    ]
    against_calls(
        "slots",
        lambda: ss.scan(rows, "label", feature_sets=sets),
        [partial(ss.sketched_f_test, part, "label") for part in parts[::20]],
    )


def against_calls(form, together, some_calls):
    together = seconds(together)
    calls = 100 / len(some_calls) * seconds(lambda: [call() for call in some_calls], 1, False)
    show(f"100 calls on 10 {form} each (from {len(some_calls)} of them)", calls)
    show("scan, 100 sets", together, calls, True)


def groups():
    def shop(rng, rows):
        return {"shop": np.where(rng.random(rows) < 0.5, 0, rng.integers(1, 10_000, rows))}

    path = stored("groups", arrays(1_000_000, 100, 4, shop))
    with Memory():
        start = time.perf_counter()
        found = ss.scan(spark().read.parquet(path), "label", "features", by="shop").toPandas()
        show(
            f"{len(found):,} groups of 1,000,000 x 100, {found.n.max():,} rows in one (one run)",
            time.perf_counter() - start,
        )


if __name__ == "__main__":
    for section in sys.argv[1:] or [
        "main",
        "local",
        "command",
        "scaling",
        "sparse",
        "wide",
        "partitions",
        "scan",
        "slots",
        "groups",
    ]:
        globals()[section]()
