"""``python -m spark_sketch`` is the spark-sketch command."""

import sys

from spark_sketch.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
