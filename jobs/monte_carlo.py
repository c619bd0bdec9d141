"""Run a Monte Carlo study under spark-submit. It takes the flags of `spark-sketch simulate`.

spark-submit jobs/monte_carlo.py --config conf/monte_carlo.toml
"""

import sys

from spark_sketch.cli.main import main

if __name__ == "__main__":
    # Databricks counts even sys.exit(0) as a failed task.
    if status := main(["simulate", *sys.argv[1:]], submitted=True):
        sys.exit(status)
