"""Models with a pixel stage, stored in format 4, open whole. `python -m tests.release.test_format_4` wrote them, once.

Their encoder is far narrower than the real one, to keep the file small.
"""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import pytest

import kd_incremental as kd
from kd_incremental import train
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.ridge.statistics import Constants
from tests.helpers import ROOT, discs, write_discs, write_small_dino

STORED = ROOT / "tests/fixtures/format_4.tar.xz"
NAMES = ("background", "car", "bike")
PAIRS = discs(0, 4, car=1, bike=2)
DEEP_PAIRS = [(1000 + 4 * image.astype(np.uint16), mask) for image, mask in PAIRS]
WIDTH = 16


def sampled(model, pairs):
    return model.probabilities(pairs[0][0])[::8, ::8]


def test_a_stored_run_and_a_learned_model_go_on_with_their_own_constants(tmp_path, monkeypatch):
    write_small_dino(tmp_path, monkeypatch, WIDTH)
    shutil.unpack_archive(STORED, tmp_path)
    expected = np.load(tmp_path / "expected.npz")
    others = dict.fromkeys(["ridge_with_pixel_stage", "ridge_for_thin_things"], Constants(penalty=9.0))
    monkeypatch.setitem(ENCODERS, "dinov2_small", ENCODERS["dinov2_small"]._replace(**others))

    learned = kd.Learner(tmp_path / "learned")
    from_run = kd.Learner(tmp_path / "new", base=tmp_path / "run/step_0")
    np.testing.assert_allclose(sampled(learned, DEEP_PAIRS), expected["learned"], atol=5e-3)
    np.testing.assert_allclose(sampled(kd.Learner(tmp_path / "run/step_0"), PAIRS), expected["run"], atol=5e-3)
    for model, pairs, name in ((learned, DEEP_PAIRS, "learned"), (from_run, PAIRS, "run")):
        account = model.learn(pairs, NAMES)
        assert (account.returned_images, account.relabelled_images) == (4, 0)
        np.testing.assert_allclose(sampled(model, pairs), expected[name], atol=5e-3)


if __name__ == "__main__":
    assert not STORED.exists()
    with tempfile.TemporaryDirectory() as scratch, pytest.MonkeyPatch.context() as patch:
        os.chdir(scratch)
        weights = write_small_dino(Path(), patch, WIDTH)
        data = write_discs(Path("data"), NAMES, PAIRS, PAIRS[:2])
        flags = ["--dataset=folder", "--preset=dino", "--pixel_stage", "--loss=ridge", "--working_size=140"]
        assert train.main([*flags, f"--data_dir={data}", f"--pretrained={weights}", "--output_dir=stored/run"]) == 0
        shutil.rmtree("stored/run/tensorboard")
        config = Path("stored/run/config.json")
        config.write_text(config.read_text().replace(f"{Path.cwd()}/", ""))
        learned = kd.Learner("stored/learned", pretrained=weights, working_size=140)
        learned.learn(DEEP_PAIRS, NAMES)
        run = kd.Learner("stored/run/step_0")
        np.savez("stored/expected.npz", learned=sampled(learned, DEEP_PAIRS), run=sampled(run, PAIRS))
        shutil.make_archive(str(STORED).removesuffix(".tar.xz"), "xztar", "stored")
