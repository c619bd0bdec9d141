"""Load saved stages in a process of their own: python -m tests.ml.reload FOLDER [CONNECT_URL]."""

import json
import sys
from pathlib import Path


def describe(stages, data):
    """Params, summaries and output, as JSON values."""

    def params(stage):
        return [stage.uid, {param.name: value for param, value in stage.extractParamMap().items()}]

    alone = stages["SketchedFTestModel"].transform(stages["RandomSketch"].transform(data))
    rows = stages["PipelineModel"].transform(data).collect()
    return {
        "params": [params(stages[name]) for name in ("RandomSketch", "SketchedFTest", "SketchedFTestModel")],
        "pipeline": [params(stage) for stage in stages["Pipeline"].getStages()[:2]],
        "summaries": [
            m.summary.to_dict() for m in (stages["SketchedFTestModel"], stages["PipelineModel"].stages[1])
        ],
        "output": [
            [*a.z.toArray().tolist(), b.prediction] for a, b in zip(alone.collect(), rows, strict=True)
        ],
    }


if __name__ == "__main__":
    from pyspark.ml import Pipeline, PipelineModel
    from pyspark.sql import SparkSession

    from spark_sketch.ml import RandomSketch, SketchedFTest, SketchedFTestModel

    folder = Path(sys.argv[1])
    builder = SparkSession.builder
    spark = (
        builder.remote(sys.argv[2])
        if sys.argv[2:]
        else builder.master("local[1]").config("spark.ui.enabled", False)
    ).getOrCreate()
    classes = (RandomSketch, SketchedFTest, SketchedFTestModel, Pipeline, PipelineModel)
    loaded = {cls.__name__: cls.load(str(folder / cls.__name__)) for cls in classes}
    (folder / "loaded.json").write_text(
        json.dumps(describe(loaded, spark.read.parquet(str(folder / "data"))))
    )
