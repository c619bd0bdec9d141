"""Run the test under spark-submit. It takes the flags of `spark-sketch test`.

spark-submit jobs/sketched_f_test.py --config conf/example.toml
"""

import sys

from spark_sketch.cli.main import main

if __name__ == "__main__":
    # Databricks counts even sys.exit(0) as a failed task.
    if status := main(["test", *sys.argv[1:]], submitted=True):
        sys.exit(status)
