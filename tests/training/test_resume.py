"""A run is never lost or corrupted."""

import errno
import shutil
import signal
import time

import numpy as np
import pytest

from kd_incremental import train
from kd_incremental.core import files
from kd_incremental.training import loop
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.progress import Progress
from tests.helpers import (
    block_mask,
    finish,
    metrics_of,
    quick_flags,
    refusal,
    start_python,
    weights_of,
    write_folder,
    write_pair,
)

pytestmark = pytest.mark.slow

SETTINGS = {"steps_per_class": 40, "checkpoint_every": 7, "loss": "cls_t,enc"}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def whole(data, tmp_path_factory):
    run = tmp_path_factory.mktemp("whole")
    assert train.main(quick_flags(data, run, **SETTINGS)) == 0
    return run


@pytest.fixture
def copy(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "copy")


def assert_resumes_exactly(data, run, whole):
    assert train.main(quick_flags(data, run, **SETTINGS | {"checkpoint_every": 1000})) == 0
    for step in ("step_0", "step_1"):
        assert weights_of(run / step).tobytes() == weights_of(whole / step).tobytes()
        assert metrics_of(run / step) == metrics_of(whole / step)
        assert {path.name for path in (run / step).iterdir()} - {"ridge.npz"} == {"metrics.json", "model.keras"}
    assert (run / "step_0/ridge.npz").read_bytes() == (whole / "step_0/ridge.npz").read_bytes()


def test_sigkill_in_each_step(data, whole, tmp_path, capsys):
    for step in ("step_0", "step_1"):
        process = start_python("-m", "kd_incremental.train", *quick_flags(data, tmp_path, **SETTINGS))
        while not (tmp_path / step / "checkpoint.npz").exists() and process.poll() is None:
            time.sleep(0.002)
        process.kill()
        finish(process, -signal.SIGKILL)
    (tmp_path / "step_1" / f"{files.PARTIAL}1.npz").write_bytes(b"half a checkpoint")
    (tmp_path / f"{files.PARTIAL}export").mkdir()
    assert_resumes_exactly(data, tmp_path, whole)
    assert "Resuming after update" in capsys.readouterr().err


@pytest.mark.parametrize(("number", "update"), [(signal.SIGINT, 9), (signal.SIGTERM, 120)])
def test_a_signal_saves_first(data, whole, tmp_path, monkeypatch, number, update):
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", lambda self, done, *_: done == update and signal.raise_signal(number))
        assert train.main(quick_flags(data, tmp_path, **SETTINGS)) == 128 + number
    assert np.load(tmp_path / "step_0/checkpoint.npz")["updates_done"] == min(update + loop.LAG, 120)
    assert_resumes_exactly(data, tmp_path, whole)


@pytest.mark.parametrize(("suffix", "after"), [(".npz", 2), (".keras", 0), (".json", 1)])
def test_a_full_disk_leaves_the_last_good_state(data, whole, tmp_path, monkeypatch, capsys, suffix, after):
    writes = []

    def fsync(descriptor):
        writes.extend(tmp_path.rglob(f"{files.PARTIAL}*{suffix}"))
        if len(writes) > after:
            writes[-1].write_bytes(b"cut")
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(files.os, "fsync", fsync)
        assert train.main(quick_flags(data, tmp_path, **SETTINGS)) == 1
    assert f"{suffix}: No space left on device" in capsys.readouterr().err
    assert np.load(tmp_path / "step_0/checkpoint.npz")["updates_done"] == (14 if suffix == ".npz" else 120)
    assert_resumes_exactly(data, tmp_path, whole)


def test_a_finished_run_only_prints_its_table_wherever_the_data_is(data, copy, tmp_path, capsys):
    written = (copy / "step_1/model.keras").stat().st_mtime_ns
    assert train.main(quick_flags(shutil.copytree(data, tmp_path / "moved"), copy, **SETTINGS)) == 0
    assert f"{metrics_of(copy / 'step_1')['miou']:.1f}" in capsys.readouterr().out
    assert (copy / "step_1/model.keras").stat().st_mtime_ns == written


def test_other_settings_or_data_are_refused(data, copy, tmp_path, capsys):
    message = refusal(train, quick_flags(data, copy, **SETTINGS, seed=1, freeze="encoder"), capsys)
    assert "--seed: was 0, now 1" in message
    assert "--freeze: was none, now encoder" in message
    changed = shutil.copytree(data, tmp_path / "changed")
    (changed / "classes.txt").write_text("background\ndog\ncat\nbird\n")
    assert "order of its classes" in refusal(train, quick_flags(changed, copy, **SETTINGS), capsys)
    write_pair(changed, "train", "1_0", block_mask(2))
    assert "--data_dir: was content" in refusal(train, quick_flags(changed, copy, **SETTINGS), capsys)


def test_a_second_process_is_refused(data, copy):
    with RunFolder(copy).locked():
        _, err = finish(start_python("-m", "kd_incremental.train", *quick_flags(data, copy, **SETTINGS)), 2)
    assert "Another process is using" in err


@pytest.mark.parametrize(
    "name",
    ["step_0", "step_0/model.keras", "step_0/metrics.json", "step_1/model.keras", "step_1/metrics.json", "config.json"],
)
@pytest.mark.parametrize("damage", ["delete", "cut"])
def test_a_missing_or_damaged_step_is_reported(data, copy, capsys, name, damage):
    for path in [*(copy / name).glob("*")] or [copy / name]:
        path.unlink() if damage == "delete" else path.write_bytes(path.read_bytes()[:100])
    assert name in refusal(train, quick_flags(data, copy, **SETTINGS), capsys)


def test_a_damaged_checkpoint_is_reported(data, copy, capsys):
    (copy / "step_1/metrics.json").rename(copy / "step_1/checkpoint.npz")
    assert "checkpoint.npz is damaged" in refusal(train, quick_flags(data, copy, **SETTINGS), capsys)


def test_a_non_finite_loss_stops_the_run(data, tmp_path, capsys):
    assert train.main(quick_flags(data, tmp_path, incremental_lr=1e12, checkpoint_every=1, loss="enc")) == 1
    message = capsys.readouterr().err.partition("Error: ")[2]
    assert message.startswith("step_1, update 2: ")
    assert "enc is " in message
    kept = np.load(tmp_path / "step_1/checkpoint.npz")
    assert kept["updates_done"] == 1
    assert all(np.isfinite(values).all() for values in kept.values())


def test_an_empty_step_is_refused_before_training(tmp_path, capsys):
    data = write_folder(tmp_path / "data", values=(1, 2))
    assert "Step 1 has no training image: none holds bird" in refusal(
        train, quick_flags(data, tmp_path / "run"), capsys
    )
    assert not (tmp_path / "run").exists()


def test_losses_that_are_read_late_still_name_the_first_bad_update(data, tmp_path, capsys):
    assert train.main(quick_flags(data, tmp_path, base_lr=1e12, checkpoint_every=9)) == 1
    assert "Error: step_0, update 2: " in capsys.readouterr().err
    assert not (tmp_path / "step_0/checkpoint.npz").exists()
