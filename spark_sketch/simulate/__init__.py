"""Monte Carlo studies of the tests' level and power, in process or in pandas UDFs."""

from spark_sketch.simulate._designs import Design
from spark_sketch.simulate._runs import TESTS, pvalues, run

__all__ = ["TESTS", "Design", "pvalues", "run"]
