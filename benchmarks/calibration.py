"""How often each calibration rejects a true null on warehouse-like data, and what robustness costs in power.

python benchmarks/calibration.py [RUNS] [N ...]
"""

import sys

import common
import numpy as np

import spark_sketch as ss

FEATURES = {50: 100, 200: 100, 5000: 40}
SCENARIOS = (
    "well behaved",
    "variance grows with size",
    "the same, with covariates",
    "1% binary",
    "log-normal",
    "counts, 2% binary",
    "counts, log-normal, covariates",
    "repeated customers, covariates",
    "signal, strong",
    "signal, weak",
    "one rare dummy, 2% binary",
)


def draw(scenario, n, rng):
    """A table whose rows are scaled by a log-normal size, as customers are."""
    p, options = FEATURES[n], {}
    size, X, y = rng.lognormal(size=n), rng.normal(size=(n, p)), rng.normal(size=n)
    if scenario.startswith("repeated"):
        # Customers have 1 to about 20 rows, which share most of their features and half of their noise.
        ids = np.repeat(np.arange(n), rng.geometric(0.25, n))[:n]
        size, X, y = size[ids], X[ids] + 0.3 * rng.normal(size=(n, p)), y[ids] + rng.normal(size=n)
        options["cluster"] = ids
    if scenario.startswith("signal"):
        X += 0.3 * rng.normal(size=(n, 1))
        y += (
            X[:, :10].sum(axis=1)
            * {50: 0.42, 200: 0.135, 5000: 0.0175}[n]
            * (0.55 if "weak" in scenario else 1)
        )
    elif scenario.startswith("one rare"):
        X = np.arange(n)[:, None] >= n - min(100, n // 4)
    elif scenario.startswith("counts"):
        X = rng.poisson(size[:, None] * rng.lognormal(-1.5, size=p))
    elif scenario != "well behaved":
        X *= size[:, None]
    if "binary" in scenario:
        y = rng.random(n) < (0.01 if "1%" in scenario else 0.02)
        y[0] |= not y.any()
    elif "log-normal" in scenario:
        y = np.exp(y)
    elif scenario.startswith(("variance", "the same", "repeated")):
        y *= np.sqrt(size)
    if "covariates" in scenario:
        options["covariates"] = np.column_stack([size, X[:, 0] + rng.normal(size=n), rng.random(n) < 0.2])
        y = y + options["covariates"].sum(axis=1)
    return X, y, options


def rates(job):
    scenario, n, runs = job
    runs //= 4 if scenario.startswith("signal") else 1
    counts = np.zeros((2, 3))
    plain = 0
    for run in range(runs):
        X, y, options = draw(scenario, n, np.random.default_rng([n, SCENARIOS.index(scenario), run]))
        for row, test in zip(counts, (ss.sketched_f_test, ss.adaptive_test), strict=True):
            auto = test(X, y, seed=run, calibration="auto", **options)
            switched = auto.calibration == "robust"
            robust = auto if switched else test(X, y, seed=run, calibration="robust", **options)
            row += [robust.reject(), auto.reject(), switched]
        if run < runs // 4:
            plain += ss.sketched_f_test(X, y, seed=run, covariates=options.get("covariates")).reject()
    return scenario, n, plain / (runs // 4), *(counts.ravel() / runs)


if __name__ == "__main__":
    runs = int(sys.argv[1]) if sys.argv[1:] else 2000
    jobs = [(scenario, n, runs) for n in [int(n) for n in sys.argv[2:]] or FEATURES for scenario in SCENARIOS]
    header = ["scenario", "n", "F normal"] + [
        f"{t} {c}" for t in ("F", "adaptive") for c in ("robust", "auto", "switches")
    ]
    common.print_table(header, common.in_parallel(rates, jobs))
