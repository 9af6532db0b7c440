import json
import re

import pytest
import tensorflow as tf

from kd_incremental import benchmark, evaluate, splits, train
from kd_incremental.__main__ import COMMANDS
from kd_incremental.cli.flags import TRAIN
from tests.helpers import finish, metrics_of, quick_flags, refusal, start_python, write_folder


@pytest.mark.parametrize("name", COMMANDS)
def test_help_and_a_mistyped_flag_need_no_tensorflow(name):
    code = f"""
import sys
from kd_incremental.{name} import main
assert (main(["--help"]), main(["--lose=cls"])) == (0, 2)
assert not {{"tensorflow", "keras", "matplotlib"}} & set(sys.modules)
"""
    out, err = finish(start_python("-c", code))
    assert f"python -m kd_incremental.{name}" in out or f"kd-incremental {name} " in out
    assert err.startswith("Error: Unknown command line flag 'lose'")
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("command", "arguments", "message"),
    [
        (train, ["--freeze=all"], "--freeze=all"),
        (train, ["--lambda_d=much"], "--lambda_d=much"),
        (train, ["loss=cls"], "Unexpected argument 'loss=cls'"),
        (train, ["--output_dir="], "--output_dir is empty"),
        (train, ["--data_dir=."], "Name the --dataset"),
        (train, ["--dataset=folder", "--preset=tiny"], "needs --data_dir"),
        (train, ["--dataset=voc", "--data_dir=nowhere"], "DrSleep/tensorflow-deeplab-resnet and put it at"),
        (train, ["--dataset=voc", "--data_dir=nowhere", "--pretrained=none"], "nowhere is not a folder"),
        (train, ["--preset=small", "--pretrained=typo.h5"], "typo.h5 is not a file"),
        (evaluate, [], "Missing --model"),
        (benchmark, ["--suites=everything"], "--suites"),
    ],
)
def test_a_mistake_gives_one_message(command, arguments, message, capsys, tmp_path, monkeypatch, hub):
    monkeypatch.chdir(tmp_path)
    assert message in refusal(command, arguments, capsys)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_the_bare_command_is_the_demo(tmp_path):
    out, err = finish(
        start_python("-m", "kd_incremental.train", "--loss=spkd_avg", "--steps_per_class=60", cwd=tmp_path)
    )
    assert err.startswith("This is the demo")
    assert out.startswith("IoU (%)")
    (run,) = (tmp_path / "checkpoints").iterdir()
    assert run.name.startswith("shapes-4-2-spkd_avg")
    assert metrics_of(run / "step_0")["miou"] > 70
    (events,) = (run / "tensorboard/step_1").iterdir()
    tags = {value.tag for event in tf.compat.v1.train.summary_iterator(str(events)) for value in event.summary.value}
    assert {"loss", "cross_entropy", "spkd_avg", "learning_rate", "eval/miou"} <= tags


def test_splits_train_and_evaluate_agree(tmp_path, capsys):
    data, run = write_folder(tmp_path / "data", copies=1), tmp_path / "run"
    assert splits.main(["--dataset=folder", f"--data_dir={data}", "--scenario=1-1", "--order=BIRD", "--json"]) == 0
    steps = json.loads(capsys.readouterr().out)
    assert steps[:2] == [
        {"step": 0, "new_classes": ["background", "bird"], "train_ids": ["3_0"], "eval_ids": ["3_0"]},
        {"step": 1, "new_classes": ["cat"], "train_ids": ["1_0"], "eval_ids": ["1_0", "3_0"]},
    ]
    assert train.main(quick_flags(data, run, scenario="1-1", order="BIRD", loss="mib", protocol="disjoint")) == 0
    for step in steps:
        capsys.readouterr()
        assert evaluate.main([f"--model={run}/step_{step['step']}", "--json"]) == 0
        metrics = json.loads(capsys.readouterr().out)
        assert metrics == metrics_of(run / f"step_{step['step']}")
        assert (metrics["new_classes"], metrics["eval_images"]) == (step["new_classes"], len(step["eval_ids"]))
    assert metrics["miou_new"] == pytest.approx((metrics["iou"]["cat"] + metrics["iou"]["dog"]) / 2)
    assert evaluate.main([f"--model={run}/step_0", "--eval_images=all", "--json"]) == 0
    metrics = json.loads(capsys.readouterr().out)
    assert (metrics["eval_images"], sum(metrics["confusion"][1])) == (3, 14 * 16)
    assert "none of its objects" in refusal(evaluate, [f"--model={run}/step_0", "--dataset=shapes"], capsys)
    assert "Name one step" in refusal(evaluate, [f"--model={run}"], capsys)


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [{"precision": "mixed_float16", "head": "grow"}, {"xla": True, "freeze": "first_two"}]
)
def test_other_ways_to_compute_a_run(tmp_path, flags):
    assert train.main(quick_flags(write_folder(tmp_path / "data"), tmp_path / "run", steps_per_class=12, **flags)) == 0
    assert metrics_of(tmp_path / "run/step_0")["mpa"] > 80


@pytest.mark.slow
def test_the_benchmark_prints_json(capsys):
    assert benchmark.main(["--suites=pipeline", "--rounds=1", "--json"]) == 0
    assert set(json.loads(capsys.readouterr().out)) == {"machine", "input pipeline"}


@pytest.mark.slow
def test_a_tilde_and_an_ascii_terminal(tmp_path):
    write_folder(tmp_path / "data", ("background", "café"))
    flags = quick_flags("~/data", "~/run", scenario="joint")
    env = {"HOME": str(tmp_path), "PYTHONIOENCODING": "ascii"}
    assert "caf\\xe9" in finish(start_python("-m", "kd_incremental.train", *flags, env=env, cwd=tmp_path / "data"))[0]
    assert (tmp_path / "run/step_0/metrics.json").exists()


def test_help_has_headings_with_the_usual_flags_first_and_each_flag_once(capsys):
    assert train.main(["--help"]) == 0
    example, usual, rest = re.split(r"\nUsual flags:\n|\nData:\n", capsys.readouterr().out)
    assert "--base=OLD_RUN/step_0 --loss=ridge" in example
    assert all(f"  --{name} " in usual for name in ("dataset", "loss", "preset", "output_dir"))
    assert sorted(re.findall(r"^  --(\w+)", usual + rest, re.MULTILINE)) == sorted([*TRAIN, "dry_run"])
