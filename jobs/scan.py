"""Run a scan under spark-submit. It takes the flags of `spark-sketch scan`.

spark-submit jobs/scan.py --config conf/scan.toml
"""

import sys

from spark_sketch.cli.main import main

if __name__ == "__main__":
    # Databricks counts even sys.exit(0) as a failed task.
    if status := main(["scan", *sys.argv[1:]], submitted=True):
        sys.exit(status)
