"""MLlib pipeline stages. This module needs PySpark."""

from spark_sketch.ml._f_test import NoSignalError, SketchedFTest, SketchedFTestModel
from spark_sketch.ml._random_sketch import RandomSketch

__all__ = ["NoSignalError", "RandomSketch", "SketchedFTest", "SketchedFTestModel"]
