"""A pass asks Spark for small batches, and leaves the session as it found it."""

import pytest

import spark_sketch as ss

BYTES = "spark.sql.execution.arrow.maxBytesPerBatch"


def watched_test(spark, log):
    """The statistic of a wide table, and the most rows in any batch that Spark sent to Python for it."""

    def watch(batches):
        for batch in batches:
            with open(log, "a") as file:
                print(len(batch), file=file)
            yield batch

    rows = spark.range(2500, numPartitions=1).selectExpr(
        "sin(id * id) AS y", "transform(sequence(1, 1000), j -> sin(id * j * j)) AS features"
    )
    result = ss.sketched_f_test(rows.mapInArrow(watch, rows.schema), "y", standardize=False, missing="error")
    return result.statistic, max(map(int, log.read_text().split()))


def test_batches_are_small_unless_the_user_has_chosen_and_the_bits_are_the_same(classic, tmp_path):
    if classic.version.startswith(("3.", "4.0")):
        pytest.skip("this Spark does not cap mapInArrow's batches in bytes")
    ours, rows = watched_test(classic, tmp_path / "ours")
    assert 400 < rows < 600
    classic.conf.set(BYTES, "1000000000")
    try:
        assert watched_test(classic, tmp_path / "theirs") == (ours, 2500)
    finally:
        classic.conf.unset(BYTES)


def test_no_setting_is_changed_and_a_failed_pass_leaves_nothing_behind(classic, monkeypatch):
    changed = []
    monkeypatch.setattr(type(classic.conf), "set", lambda *arguments: changed.append(arguments))
    with pytest.raises(ss.InputError, match="infinite"):
        ss.sketched_f_test(classic.range(5).selectExpr("CAST('inf' AS DOUBLE) AS y", "id AS x"), "y")
    assert (changed, classic.sparkContext.getLocalProperty(BYTES)) == ([], None)
