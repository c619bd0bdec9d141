"""The wheel and the spark-submit job, from outside the checkout."""

import json
import shutil
import sys
import zipfile

import pytest

import spark_sketch as ss
from tests.support import ROOT, assert_same, run_process, table


def test_the_wheel_is_whole_and_runs_without_spark(tmp_path):
    built = run_process(sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    assert built.returncode == 0, built.stderr
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path)
        assert "spark_sketch/py.typed" in wheel.namelist()
    table().to_csv(tmp_path / "rows.csv", index=False)
    code = (
        "import sys; sys.modules['pyspark'] = None; import spark_sketch.cli.main as cli;"
        f"assert cli.__file__.startswith({str(tmp_path)!r}); sys.exit(cli.main())"
    )
    command = (sys.executable, "-c", code, "test", "rows.csv", "--label", "y", "--json")
    assert_same(json.loads(run_process(*command, cwd=tmp_path).stdout), ss.sketched_f_test(table(), "y"))
    refused = run_process(*command, "--master", "local", cwd=tmp_path)
    assert refused.returncode == 1
    assert "[spark] extra" in refused.stderr


def test_spark_submit_runs_the_job_from_a_settings_file(tmp_path):
    pytest.importorskip("pyspark")
    table().to_parquet(tmp_path / "rows.parquet")
    (tmp_path / "job.toml").write_text('input = "rows.parquet"\nlabel = "y"\nk = 3\noutput = "result.json"\n')
    job = (ROOT / "jobs" / "sketched_f_test.py", "--config", "job.toml", "--k", 5)
    done = run_process("spark-submit", "--properties-file", ROOT / "conf" / "laptop.conf", *job, cwd=tmp_path)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Signal found" in done.stdout
    assert_same(json.loads((tmp_path / "result.json").read_text()), ss.sketched_f_test(table(), "y", k=5))


@pytest.mark.parametrize("uid", [0, 1000])
def test_without_java_make_installs_it_or_prints_the_command(tmp_path, uid):
    # A machine of stand-in commands: no Java, a sudo that wants a password, and an apt-get that adds a Java.
    commands = {
        "id": f"echo {uid}",
        "sudo": "exit 1",
        "apt-get": f"[ $1 = update ] || /bin/mv {tmp_path}/spare {tmp_path}/java",
        "spare": "echo 'openjdk version \"17.0.2\"' >&2",
    }
    for name, body in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    for name in ("sh", "sed"):
        (tmp_path / name).symlink_to(shutil.which(name))
    done = run_process(
        "/bin/sh", ROOT / "scripts" / "ensure-java.sh", env={"PATH": str(tmp_path), "JAVA_HOME": ""}
    )
    assert (done.returncode, (tmp_path / "java").exists()) == ((1, False) if uid else (0, True))
    assert ("sudo apt-get install -y openjdk-17" in done.stderr) == bool(uid)
