"""Do these features, together, carry any signal about this label?

The names in ``__all__`` are public. docs/api.md lists the public modules; every other one is private.
"""

from spark_sketch import plot, power, simulate
from spark_sketch._hypotheses import linear_hypothesis_test
from spark_sketch._parquet import ParquetData, parquet
from spark_sketch._results import AdaptiveTestResult, FTestResult, Result, RivalTestResult, TopFeature
from spark_sketch._rivals import cui_guo_zhong_test, score_test, zhong_chen_test
from spark_sketch._scan import scan
from spark_sketch._summaries import Summary, summarize
from spark_sketch._tests import adaptive_test, sketched_f_test
from spark_sketch._version import __version__
from spark_sketch.core.errors import ExecutorError, InputError, SketchWarning

__all__ = [
    "AdaptiveTestResult",
    "ExecutorError",
    "FTestResult",
    "InputError",
    "ParquetData",
    "Result",
    "RivalTestResult",
    "SketchWarning",
    "Summary",
    "TopFeature",
    "__version__",
    "adaptive_test",
    "cui_guo_zhong_test",
    "linear_hypothesis_test",
    "parquet",
    "plot",
    "power",
    "scan",
    "score_test",
    "simulate",
    "sketched_f_test",
    "summarize",
    "zhong_chen_test",
]
