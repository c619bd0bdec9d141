"""Regenerate the paper's Table 1, under both readings, and both panels of its Figure 1.

python benchmarks/paper.py [table|figure]    # prints the table and writes docs/images/figure-1.png
"""

import math
import sys
from pathlib import Path

import common
import numpy as np
from matplotlib.figure import Figure

import spark_sketch as ss
from spark_sketch.simulate import Design

ALGORITHM_1 = {"intercept": False, "standardize": False, "sketch": "gaussian", "missing": "error"}
TESTS = {"f": "sketch", "cui_guo_zhong": "CGZ", "zhong_chen": "ZC"}
WIDTHS = (100, 300, 1000, 2000, 5000, 10_000)
# Percent, by spectrum and norm of Sigma: for each test, at norms of beta 0, 1 and 5.
PRINTED = {
    ("slow", 50): ((4.8, 14.4, 0.2), (5.2, 7.8, 4.8), (8.4, 18.9, 2.1)),
    ("slow", 100): ((3.2, 1.4, 0.0), (6.0, 5.4, 4.6), (2.1, 16.8, 0.6)),
    ("slow", 300): ((5.4, 0.0, 0.0), (5.4, 4.4, 3.0), (4.2, 6.3, 8.4)),
    ("fast", 50): ((3.0, 2.6, 1.4), (5.6, 11.4, 10.8), (6.3, 14.7, 18.9)),
    ("fast", 100): ((4.0, 1.4, 2.4), (6.2, 10.4, 12.4), (4.2, 14.7, 6.3)),
    ("fast", 300): ((4.6, 1.2, 1.6), (5.8, 12.4, 12.2), (4.2, 8.4, 10.5)),
}


def table_rows(cell):
    spectrum, frobenius = cell
    shape = {"k": 25} if spectrum == "slow" else {"k": int(2 * math.log(500)), "entries": "t"}
    designs = [
        Design(n=50, p=500, spectrum=spectrum, frobenius=frobenius, reading=reading, beta_norm=norm, **shape)
        for reading in ("root", "full")
        for norm in (0, 1, 5)
    ]
    rates = (
        ss.simulate.run(designs, list(TESTS), replicates=500, **ALGORITHM_1).rate.to_numpy().reshape(2, 3, 3)
    )
    rates[:, 1:] = 1 - rates[:, 1:]
    return [
        (
            *cell,
            name,
            *(" / ".join(f"{x:.1f}" for x in row) for row in (PRINTED[cell][t], *(100 * rates[:, :, t]))),
        )
        for t, name in enumerate(TESTS.values())
    ]


def figure_point(point):
    decay, p = point
    n = int(10 * math.log(p) ** 2)
    # With normal entries both tests ignore rotations, and a random rotation makes any beta a random
    # direction. So this is the paper's design without its p x p matrix.
    design = Design(
        n=n, p=p, spectrum="polynomial", decay=decay, rotate=False, coefficients="normal", signal=1, k=n // 2
    )
    values, k = design.eigenvalues(), int(min(3 * math.log(p) ** (1 / (decay - 1)), n / 2))
    betas = np.random.default_rng([decay, p]).normal(size=(1000, p))
    captured = [
        ss.power.sketched_signal(beta, values, k, seed) / (beta**2 @ values)
        for seed, beta in enumerate(betas)
    ]
    errors = ss.simulate.run(design, ["f", "cui_guo_zhong"], replicates=200, **ALGORITHM_1)
    return np.quantile(captured, [0.025, 0.5, 0.975]), 1 - errors[["high", "rate", "low"]].to_numpy()


def draw(points):
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    signal, error = figure.subplots(1, 2)
    for decay, colour in ((2, "C0"), (4, "C1")):
        captured, errors = (np.array([points[decay, p][part] for p in WIDTHS]) for part in (0, 1))
        signal.plot(WIDTHS, captured[:, 1], "o-", color=colour, label=f"decay {decay}")
        signal.fill_between(WIDTHS, captured[:, 0], captured[:, 2], color=colour, alpha=0.15)
        for test, (name, style, nudge) in enumerate((("sketch", "o-", 0.96), ("CGZ", "s--", 1.04))):
            low, rate, high = errors[:, test].T
            places = np.multiply(WIDTHS, nudge ** (decay - 1))
            error.errorbar(
                places,
                rate,
                [rate - low, high - rate],
                fmt=style,
                color=colour,
                label=f"{name}, decay {decay}",
            )
    signal.set(
        title="(a) Signal captured: median and middle 95%", ylabel=r"$\Delta_k^2 / \beta^T \Sigma \beta$"
    )
    error.set(title="(b) Type II error, with 95% intervals", ylabel="share of 200 runs")
    for axes in (signal, error):
        axes.set(xscale="log", xlabel="features, p")
        axes.legend()
    figure.savefig(Path(__file__).resolve().parent.parent / "docs" / "images" / "figure-1.png", dpi=110)


if __name__ == "__main__":
    if sys.argv[1:] != ["figure"]:
        header = ["decay", "norm of Sigma", "test", "printed", "as described", "X = Z Sigma"]
        common.print_table(header, (row for rows in common.in_parallel(table_rows, PRINTED) for row in rows))
    if sys.argv[1:] != ["table"]:
        grid = [(decay, p) for p in WIDTHS[::-1] for decay in (2, 4)]
        draw(dict(zip(grid, common.in_parallel(figure_point, grid), strict=True)))
