"""The choice of k, the sketched nuisance of a linear hypothesis, and the speed of each sketch.

python benchmarks/choices.py k|hypothesis|sketches|cores
"""

import sys
import time

import common
import numpy as np

import spark_sketch as ss
from spark_sketch.simulate import Design

SPECTRA = {
    "polynomial, 2": {"spectrum": "polynomial", "decay": 2},
    "exponential, 0.5": {"spectrum": "exponential", "decay": 0.5},
    "the paper's fast": {"spectrum": "fast"},
    "the paper's slow": {"spectrum": "slow"},
}


def width(name):
    designs = [
        Design(n=100, p=300, signal=s, k=k, **SPECTRA[name])
        for s, k in ((0, "intrinsic"), (0.3, "intrinsic"), (0.3, "auto"))
    ]
    chosen = ss.sketched_f_test(*designs[0].sample()[:2], k="intrinsic", standardize=False).k
    return name, chosen, *ss.simulate.run(designs, replicates=500, standardize=False).rate


def hypothesis(name):
    """Five tested features have no effect; the other 295 explain nothing, or half of the variance."""
    rates = []
    for signal in (0, 1):
        design, rejected = Design(n=100, p=300, **SPECTRA[name]), 0
        for run in range(500):
            X, noise, _ = design.sample(replicate=run)
            effect = X[:, 5:] @ np.random.default_rng(run).normal(size=295)
            y = noise + signal * effect / effect.std()
            rejected += ss.linear_hypothesis_test(
                X, y, G=np.eye(5, 300), untested="sketch", seed=run
            ).reject()
        rates.append(rejected / 500)
    return name, *rates


def seconds(work, repeats=3):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def sketches():
    for n, p, k in (
        (20_000, 1000, 16),
        (20_000, 1000, 100),
        (20_000, 1000, 256),
        (2000, 10_000, 256),
        (2000, 10_000, 1000),
    ):
        X, y = np.random.default_rng(0).normal(size=(n, p)), np.arange(n) % 7
        options = {"k": k, "standardize": False, "missing": "error"}
        times = [
            seconds(
                lambda X=X, y=y, options=options, kind=kind: ss.sketched_f_test(X, y, sketch=kind, **options)
            )
            for kind in ("gaussian", "hadamard", "sparse")
        ]
        yield n, p, k, *(f"{times[0] / other:.1f}" for other in times[1:])


def cores():
    from pyspark.sql import SparkSession

    design = Design(n=200, p=500, spectrum="slow", signal=1)
    for count in (1, 2):
        spark = (
            SparkSession.builder.master(f"local[{count}]")
            .config("spark.ui.showConsoleProgress", False)
            .getOrCreate()
        )
        ss.simulate.run(design, replicates=20, spark=spark)
        yield count, seconds(lambda spark=spark: ss.simulate.run(design, replicates=4000, spark=spark), 1)
        spark.stop()


if __name__ == "__main__":
    if sys.argv[1] == "k":
        common.print_table(
            ["spectrum", "typical k", "level", "power", "power at n/2"], common.in_parallel(width, SPECTRA)
        )
    elif sys.argv[1] == "hypothesis":
        common.print_table(
            ["spectrum", "no untested signal", "untested signal"], common.in_parallel(hypothesis, SPECTRA)
        )
    elif sys.argv[1] == "sketches":
        common.print_table(["n", "p", "k", "Hadamard", "sparse"], sketches())
    else:
        common.print_table(["cores", "seconds"], cores())
