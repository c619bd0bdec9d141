"""What the studies share. Import it before NumPy."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

DATA = Path(os.environ.get("SPARK_SKETCH_DATA", Path(__file__).resolve().parents[2] / "shared" / "data"))
warnings.filterwarnings("ignore", category=UserWarning)
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
    os.environ.setdefault(name, "1")


def in_parallel(function, jobs):
    """Yield results in order, from one single-threaded process for each core."""
    with ProcessPoolExecutor() as pool:
        yield from pool.map(function, jobs)


def print_table(header, rows):
    """Print Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n|" + " --- |" * len(header), flush=True)
    for row in rows:
        print(
            "| " + " | ".join(f"{cell:.3f}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
    print()


def public_features(name):
    """The features of a public data set, or None when it is absent."""
    import pandas as pd

    if name == "aquatictox" and (DATA / "aquatictox.libsvm").exists():
        from sklearn.datasets import load_svmlight_file

        return load_svmlight_file(str(DATA / "aquatictox.libsvm"))[0].toarray()
    if not (DATA / f"{name}.csv.gz").exists():
        return None
    return pd.read_csv(DATA / f"{name}.csv.gz").iloc[:, 1 if name == "riboflavin" else 4 :].to_numpy(float)
