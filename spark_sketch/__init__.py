"""Do these features, together, carry any signal about this label?

The names in ``__all__`` are public. docs/api.md lists the public modules; every other one is private.
"""

from spark_sketch import power, simulate
from spark_sketch._hypotheses import linear_hypothesis_test
from spark_sketch._results import AdaptiveTestResult, FTestResult, Result, RivalTestResult, TopFeature
from spark_sketch._rivals import cui_guo_zhong_test, score_test, zhong_chen_test
from spark_sketch._tests import adaptive_test, sketched_f_test
from spark_sketch._version import __version__
from spark_sketch.core.errors import ExecutorError, InputError, SketchWarning

__all__ = [
    "AdaptiveTestResult",
    "ExecutorError",
    "FTestResult",
    "InputError",
    "Result",
    "RivalTestResult",
    "SketchWarning",
    "TopFeature",
    "__version__",
    "adaptive_test",
    "cui_guo_zhong_test",
    "linear_hypothesis_test",
    "power",
    "score_test",
    "simulate",
    "sketched_f_test",
    "zhong_chen_test",
]
