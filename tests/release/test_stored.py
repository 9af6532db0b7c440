"""What release 868c70d stored opens, resumes and is found again, and its runs end with the same weights."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kd_incremental import report, reproduce, train
from kd_incremental.distillation.loss import cross_entropy
from kd_incremental.methods import mib
from tests.helpers import relative_error, weights_of, write_folder
from tests.release.record import DEMO, EXPERIMENT, INTERRUPTED, LOSSES, QUICK, RECORDED, SAMPLE

ENCODER_SAMPLES = 1025


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("data"))


@pytest.fixture(autouse=True)
def released_folder(data, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(RECORDED, tmp_path / "released"))
    Path("data").symlink_to(data)


def assert_recorded(name, first, last):
    """Equal to the bit on the recording's processor. Another one rounds its sums in another order."""
    ours = [weights_of(Path(step))[SAMPLE] for step in (first, last)]
    theirs = [np.load("weights.npz")[f"{name}/{step}"] for step in (0, 1)]
    assert relative_error(ours[1], theirs[1]) < 1e-5
    shared = slice(None if len(ours[0]) == len(ours[1]) else ENCODER_SAMPLES)  # A growing head shifts the rest.
    assert relative_error(*(last[shared] - first[shared] for first, last in (ours, theirs))) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_ends_with_the_releases_weights(loss, monkeypatch):
    # The release divided MiB's cross-entropy by the labelled pixels, unlike its authors. Nothing else has changed.
    monkeypatch.setattr(mib, "cross_entropy_over_all", cross_entropy)
    assert train.main([*QUICK, "--scenario=2-1", f"--loss={loss}", "--output_dir=run"]) == 0
    assert_recorded(loss, "run/step_0", "run/step_1")


def test_a_half_finished_step_resumes(capsys):
    assert train.main(INTERRUPTED) == 0
    assert "Resuming after update 2" in capsys.readouterr().err
    assert_recorded("interrupted", "interrupted/step_0", "interrupted/step_1")


def test_step_0_serves_as_a_base():
    assert train.main([*INTERRUPTED, "--base=interrupted/step_0", "--output_dir=run"]) == 0
    assert_recorded("interrupted", "interrupted/step_0", "run/step_1")


@pytest.mark.slow
def test_a_command_finds_its_folder_and_does_not_train_again(capsys):
    before = sorted(Path("checkpoints").rglob("model.keras"))
    Path("mine.py").write_text(EXPERIMENT)
    assert (train.main(DEMO), reproduce.main(["mine.py", "--steps_per_class=2"])) == (0, 0)
    assert " learns " not in capsys.readouterr().err
    assert sorted(Path("checkpoints").rglob("model.keras")) == before


@pytest.mark.slow
def test_report_reads_an_experiment():
    assert report.main([]) == 0
    assert Path("checkpoints/report/table_mine.md").read_text() == Path("table_mine.md").read_text()
