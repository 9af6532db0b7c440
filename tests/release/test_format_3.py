"""A run on DINOv2 and a taught model, stored in format 3, open whole. `python -m tests.release.test_format_3` wrote
them, once. Their encoder is far narrower than the real one, to keep the file small.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import kd_incremental as kd
from kd_incremental import evaluate, train
from tests.helpers import ROOT, discs, metrics_of, write_discs, write_small_dino

STORED = ROOT / "tests/fixtures/format_3.tar.xz"
NAMES, PAIRS, WIDTH = ("background", "car", "bike"), discs(0, 6, car=1, bike=2), 16


def test_a_stored_run_and_a_taught_model_go_on(tmp_path, monkeypatch, capsys):
    write_small_dino(tmp_path, monkeypatch, WIDTH)
    shutil.unpack_archive(STORED, tmp_path)
    data = write_discs(tmp_path / "data", NAMES, PAIRS, PAIRS[:2])
    assert evaluate.main([f"--model={tmp_path}/run/step_0", f"--data_dir={data}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["iou"] == pytest.approx(
        metrics_of(tmp_path / "run/step_0")["iou"], abs=0.5
    )
    model = kd.Learner(tmp_path / "taught")
    assert model.classes == ["background", "auto", "bike"]
    np.testing.assert_allclose(
        model.probabilities(PAIRS[0][0])[::8, ::8], np.load(tmp_path / "expected.npy"), atol=5e-3
    )
    model.undo()
    for each in (model, kd.Learner(tmp_path / "new", base=tmp_path / "run/step_0")):
        account = each.learn(PAIRS, NAMES)
        assert (account.returned_images, account.relabelled_images, each.classes) == (6, 0, list(NAMES))


if __name__ == "__main__":
    assert not STORED.exists()
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        os.chdir(scratch)
        weights, data = write_small_dino(Path(), patch, WIDTH), write_discs(Path("data"), NAMES, PAIRS, PAIRS[:2])
        flags = ["--dataset=folder", "--preset=dino", "--loss=ridge", "--working_size=140", "--output_dir=stored/run"]
        assert train.main([*flags, f"--data_dir={data}", f"--pretrained={weights}"]) == 0
        shutil.rmtree("stored/run/tensorboard")
        config = Path("stored/run/config.json")
        config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
        taught = kd.Learner("stored/taught", pretrained=weights, working_size=140)
        taught.learn(PAIRS, NAMES)
        taught.rename("car", "auto")
        np.save("stored/expected.npy", taught.probabilities(PAIRS[0][0])[::8, ::8])
        shutil.make_archive(str(STORED).removesuffix(".tar.xz"), "xztar", "stored")
