"""ss.parquet gives what Spark's reader gives, or hands over to it, or refuses."""

import shutil

import numpy as np
import pandas as pd
import pytest

import spark_sketch as ss
from tests.support import assert_same, features_of, packed, table

pytest.importorskip("pyspark")
from spark_sketch.engines import parquet, parquet_layout

FRAME = table()
ONE_PASS = {"standardize": False, "missing": "drop"}


def write(path, frame=FRAME):
    path.parent.mkdir(parents=True, exist_ok=True)
    frame.to_parquet(path, index=False, row_group_size=25)


def test_partitions_hidden_files_and_empty_files(spark, tmp_path, monkeypatch):
    root = tmp_path / "my table 100%"
    shops = {"a b%2Fc": "a b/c", "__HIVE_DEFAULT_PARTITION__": None, "d": "d"}
    parts = []
    for index, (folder, shop) in enumerate(shops.items()):
        write(root / f"shop={folder}" / f"day={index + 1:02}" / "0.parquet", FRAME[index::3])
        parts.append(FRAME[index::3].assign(shop=shop, day=index + 1))
    for name in ("_copy.parquet", ".copy.parquet", "_temporary/0.parquet"):
        write(root / "shop=d" / "day=03" / name)
    write(root / "shop=d" / "day=03" / "no rows.parquet", FRAME[:0])
    (root / "shop=d" / "day=03" / "zero.parquet").touch()
    rows = pd.concat(parts)
    if "connect" in type(spark).__module__:
        monkeypatch.setattr(parquet, "_FOOTERS_ON_DRIVER", 0)

    data = ss.parquet(root, spark)
    result = ss.sketched_f_test(data, "y", k=5)
    assert_same(result, ss.sketched_f_test(rows, "y", k=5))
    assert result.warnings == ss.sketched_f_test(rows, "y", k=5).warnings
    found = ss.scan(data, "y", "x*", by="shop", **ONE_PASS).toPandas()
    pd.testing.assert_frame_equal(found, ss.scan(rows, "y", "x*", by="shop", **ONE_PASS), check_dtype=False)
    assert_same(
        ss.sketched_f_test(data.where("w > 1"), "y", **ONE_PASS),
        ss.sketched_f_test(rows[rows.w > 1], "y", **ONE_PASS),
    )

    shutil.rmtree(root / "shop=d")
    pruned = ss.sketched_f_test(data.where("day < 3"), "y", **ONE_PASS)
    assert_same(pruned, ss.sketched_f_test(rows[rows.day < 3], "y", **ONE_PASS))
    with pytest.raises(ss.InputError, match=r"cannot read .*shop=d.* with Arrow"):
        ss.sketched_f_test(data, "y", **ONE_PASS)


def test_vectors_that_spark_wrote(classic, tmp_path):
    from pyspark.ml.linalg import Vectors

    X = np.maximum(features_of(FRAME), 0)
    vectors = [
        Vectors.sparse(9, np.flatnonzero(x), x[x > 0]) if i % 2 else Vectors.dense(x) for i, x in enumerate(X)
    ]
    classic.createDataFrame(zip(FRAME.y, vectors, strict=True), ["y", "features"]).write.parquet(
        str(tmp_path / "t")
    )
    expected = ss.sketched_f_test(X, FRAME.y, k=4)
    for data in (
        ss.parquet(tmp_path / "t", classic),
        classic.read.parquet(str(tmp_path / "t")),
        pd.read_parquet(tmp_path / "t"),
    ):
        assert_same(ss.sketched_f_test(data, "y", k=4), expected)


@pytest.mark.parametrize(
    "log", ["_delta_log/0.json", ".hoodie/hoodie.properties", "metadata/v1.metadata.json"]
)
@pytest.mark.parametrize("by_arrow", [True, False])
def test_tables_with_a_log_are_never_read_as_plain_files(classic, tmp_path, monkeypatch, log, by_arrow):
    write(tmp_path / "day=1" / "0.parquet")
    (tmp_path / log).parent.mkdir()
    (tmp_path / log).write_text("{}")
    if not by_arrow:
        monkeypatch.setattr(parquet_layout, "_ARROW_SCHEMES", ())
        monkeypatch.setattr(parquet_layout, "is_classic", lambda _: False)
    for path in (tmp_path, tmp_path / "day=1", tmp_path / "day=*" / "*.parquet"):
        with pytest.raises(ss.InputError, match=r"(?i)(delta|hudi|iceberg) table"):
            ss.parquet(path, classic)


def test_a_streams_output_follows_its_log(classic, tmp_path):
    write(tmp_path / "in" / "0.parquet")
    stream = classic.readStream.schema(classic.read.parquet(str(tmp_path / "in")).schema).parquet(
        str(tmp_path / "in")
    )
    writer = stream.writeStream.trigger(availableNow=True).option(
        "checkpointLocation", str(tmp_path / "state")
    )
    writer.start(str(tmp_path / "out")).awaitTermination()
    write(tmp_path / "out" / "uncommitted.parquet")
    with pytest.warns(ss.SketchWarning, match="output of a stream"):
        data = ss.parquet(tmp_path / "out", classic)
    assert ss.sketched_f_test(data, "y", **ONE_PASS).n == 120


def test_differing_schemas_and_unreachable_storage_go_to_spark(classic, tmp_path, monkeypatch):
    older = FRAME[:40].drop(columns="x3")
    write(tmp_path / "0.parquet", older)
    write(tmp_path / "1.parquet", FRAME[40:])
    result = ss.sketched_f_test(ss.parquet(tmp_path, classic), "y", "x*", k=9)
    assert_same(result, ss.sketched_f_test(pd.concat([older, FRAME[40:]]), "y", "x*", k=9))
    assert "differing schemas" in result.warnings[0]
    write(tmp_path / "2.parquet", packed(FRAME).assign(y="text"))
    with pytest.raises(ss.InputError, match="disagree on a column's type"):
        ss.parquet(tmp_path, classic)
    monkeypatch.setattr(parquet_layout, "_ARROW_SCHEMES", ())
    with pytest.warns(ss.SketchWarning, match="Arrow cannot read"):
        assert ss.sketched_f_test(ss.parquet(tmp_path / "1.parquet", classic), "y", **ONE_PASS).n == 80
