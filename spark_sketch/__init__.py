"""Do these features, together, carry any signal about this label?

The names in ``__all__`` are public. docs/api.md lists the public modules; every other one is private.
"""

from spark_sketch._f_test import sketched_f_test
from spark_sketch._result import FTestResult
from spark_sketch._version import __version__
from spark_sketch.core.errors import ExecutorError, InputError, SketchWarning

__all__ = [
    "ExecutorError",
    "FTestResult",
    "InputError",
    "SketchWarning",
    "__version__",
    "sketched_f_test",
]
