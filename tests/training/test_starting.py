"""What `train` says before it starts, and step 0's start from least squares."""

import numpy as np

from kd_incremental import train
from kd_incremental.training import steps
from tests.helpers import metrics_of, quick_flags, refusal, weights_of, write_folder


def test_a_dry_run_of_the_demo_names_the_flags_for_voc_and_trains_nothing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert train.main(["--loss=spkd_avg", "--dry_run", "--temperature=3"]) == 0
    printed, logged = capsys.readouterr()
    first_line = logged.splitlines()[0]
    assert "spkd_avg with the tiny network" in first_line
    assert "--dataset=voc --preset=cpu_coco" in first_line
    assert "for 2100 updates" in printed
    assert not list(tmp_path.iterdir())


def test_a_dry_run_gives_the_images_and_updates_that_the_run_then_has(tmp_path, capsys):
    flags = quick_flags(write_folder(tmp_path / "data"), tmp_path / "run")
    assert train.main([*flags, "--dry_run"]) == 0
    planned = [[*map(int, line.split()[-3:])] for line in capsys.readouterr().out.splitlines()[1:3]]
    assert train.main(flags) == 0
    taken = [metrics_of(tmp_path / f"run/step_{step}") for step in (0, 1)]
    assert planned == [[step["train_images"], step["eval_images"], step["updates"]] for step in taken]
    capsys.readouterr()
    assert train.main([*flags, "--dry_run"]) == 0
    assert capsys.readouterr().out.count(" done ") == 2


def test_the_updates_of_step_0_begin_at_the_least_squares_head(tmp_path, monkeypatch, capsys):
    data = write_folder(tmp_path / "data")
    flags = {"scenario": "joint", "head": "grow", "upsampling": "aligned"}
    assert train.main(quick_flags(data, tmp_path / "solved", **flags, base_steps_per_class=0, images_per_class=2)) == 0
    assert train.main(quick_flags(data, tmp_path / "trained", **flags, least_squares_start=2, base_lr=1e-5)) == 0
    assert "from least squares, on 6 of them" in capsys.readouterr().err
    monkeypatch.setattr(steps, "run_updates", lambda *_: None)
    assert train.main(quick_flags(data, tmp_path / "started", **flags, least_squares_start=2)) == 0
    solved, started, trained = (weights_of(tmp_path / name / "step_0") for name in ("solved", "started", "trained"))
    np.testing.assert_array_equal(started, solved)
    assert 0 < np.linalg.norm(trained - solved) < 0.01 * np.linalg.norm(solved)
    assert "needs --head=grow" in refusal(train, quick_flags(data, tmp_path / "full", least_squares_start=2), capsys)
