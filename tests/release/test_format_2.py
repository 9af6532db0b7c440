"""Runs stored in format 2 open, whole. `python -m tests.release.test_format_2` wrote them, once."""

import json
import os
import shutil
import tempfile
from pathlib import Path

import pytest

from kd_incremental import evaluate, report, train
from tests.helpers import LATER, ROOT, metrics_of, quick_flags
from tests.release.record import write_small_data

pytestmark = pytest.mark.slow

STORED = ROOT / "tests/fixtures/format_2.tar.xz"
RUNS = {"ridge": {"steps_per_class": 0, "working_size": 17}, "star": LATER}


@pytest.mark.parametrize("loss", RUNS)
def test_a_stored_run_scores_the_same_reports_and_takes_another_class(tmp_path, capsys, loss):
    shutil.unpack_archive(STORED, tmp_path)
    step, old = tmp_path / loss / "step_0", write_small_data(tmp_path / "old", ("background", "cat", "dog"))
    assert evaluate.main([f"--model={step}", f"--data_dir={old}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == metrics_of(step)
    assert report.main([f"--runs={step.parent}"]) == 0
    new = write_small_data(tmp_path / "new", ("background", "owl"))
    assert train.main(quick_flags(new, tmp_path / "next", scenario=None, base=step, loss=loss, **RUNS[loss])) == 0
    assert metrics_of(tmp_path / "next/step_1")["classes"] == ["background", "cat", "dog", "owl"]


if __name__ == "__main__":
    assert not STORED.exists()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        write_small_data(Path("data"), ("background", "cat", "dog"))
        for name, changes in RUNS.items():
            assert train.main(quick_flags("data", f"runs/{name}", scenario=None, loss=name, **changes)) == 0
            shutil.rmtree(f"runs/{name}/tensorboard")
            config = Path("runs", name, "config.json")
            config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
        shutil.make_archive(str(STORED).removesuffix(".tar.xz"), "xztar", "runs")
