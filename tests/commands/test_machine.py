"""What a user sees of the machine: `check`, a missing GPU, TF32 and progress bars."""

import json
import logging
import sys

import pytest
import tensorflow as tf

from kd_incremental import __main__ as entry
from kd_incremental import check, train
from kd_incremental.benchmarks import checkup
from kd_incremental.core.bars import Bar
from kd_incremental.devices import cluster, gpu_help
from kd_incremental.distillation import parity
from kd_incremental.ridge.accumulate import Accumulator
from kd_incremental.settings.completion import make_config
from kd_incremental.training.progress import Progress
from tests.helpers import quick_flags, write_folder


@pytest.mark.parametrize(("error", "state"), [(1e-6, "ok"), (1e-3, "FAILED")])
def test_check_reports_each_part_and_writes_nothing(tmp_path, capsys, monkeypatch, error, state):
    # tests/distillation/test_parity.py runs the recordings themselves.
    monkeypatch.setattr(parity, "paper_model", lambda *_: None)
    monkeypatch.setattr(parity.Recordings, "forward_errors", lambda *_: {"outputs": error})
    monkeypatch.setattr(parity.Recordings, "update_errors", lambda *_: {})
    monkeypatch.setattr("kd_incremental.benchmarks.checkup.has_nvidia_driver", lambda: False)
    real = checkup._seconds_an_image  # It runs, but the verdict must not rest on this machine's clock.
    slow = 1 if state == "ok" else 30
    monkeypatch.setattr(checkup, "_seconds_an_image", lambda *args: real(*args) and (slow if args[1] == 1 else 1))
    data = write_folder(tmp_path / "data") if state == "ok" else tmp_path
    assert check.main(quick_flags(data, tmp_path / "run")) == (state != "ok")
    out = capsys.readouterr().out
    expected = {
        "devices": "ok",
        "data": state,
        "weights": "ok",
        "pace": "ok" if state == "ok" else "skipped",
        "image": state,
        "parity": state,
    }
    assert dict(line.split()[:2] for line in out.splitlines() if line.split()[0] in expected) == expected
    assert ("for this run's 16 updates" in out) == (state == "ok")
    assert not (tmp_path / "run").exists()


def test_the_reason_for_a_missing_gpu_is_shown(monkeypatch):
    def run(command, env, **options):
        said = "W0000 gpu_device.cc:2342] Cannot dlopen some GPU libraries.\nI0000 port.cc:153] oneDNN is on.\n"
        return gpu_help.subprocess.CompletedProcess(command, 0, "", said * (env["TF_CPP_MIN_LOG_LEVEL"] == "0"))

    monkeypatch.setattr(gpu_help.subprocess, "run", run)
    monkeypatch.setattr(gpu_help, "has_nvidia_driver", lambda: True)
    assert gpu_help.why_no_gpu() is None  # The tests hide the GPUs.
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert "It says:\n  Cannot dlopen some GPU libraries.\nMissing" in gpu_help.why_no_gpu()


@pytest.mark.parametrize(
    ("built", "capability", "too_new"),
    [
        (None, (12, 0), True),
        (None, (9, 0), False),
        (["sm_89", "compute_90"], (10, 0), True),
        (["sm_120"], (12, 1), False),
    ],
)
def test_a_gpu_newer_than_the_kernels_is_named(monkeypatch, caplog, built, capability, too_new):
    monkeypatch.setattr(tf.sysconfig, "get_build_info", lambda: {"cuda_compute_capabilities": built})
    monkeypatch.setattr(tf.config, "list_physical_devices", lambda kind: [tf.config.PhysicalDevice("gpu", kind)])
    details = {"device_name": "Card", "compute_capability": capability}
    monkeypatch.setattr(tf.config.experimental, "get_device_details", lambda _: details)
    monkeypatch.setattr(checkup, "connect", cluster.connect.__wrapped__)
    name, state, text = next(checkup.Checkup(make_config(), None).run())
    assert (name, state) == ("devices", "FAILED" if too_new else "ok")
    said = f"Card has compute capability {capability[0]}"
    assert (said in text, said in caplog.text) == (too_new, too_new)  # `train` logs it as it connects.


@pytest.mark.parametrize("tf32", [False, True])
def test_tf32_is_off_unless_asked_for_and_never_reaches_the_sums(tmp_path, monkeypatch, tf32):
    seen, measure, is_on = {}, Accumulator.measure, tf.config.experimental.tensor_float_32_execution_enabled
    monkeypatch.setattr(Progress, "update", lambda *_: seen.update(updates=is_on()))
    monkeypatch.setattr(Accumulator, "measure", lambda *args: seen.update(sums=is_on()) or measure(*args))
    assert train.main(quick_flags(write_folder(tmp_path), tmp_path / "run", scenario=None, tf32=tf32 or None)) == 0
    assert seen == {"updates": tf32, "sums": False}
    assert json.loads((tmp_path / "run/config.json").read_text())["settings"]["tf32"] is tf32


@pytest.mark.parametrize("terminal", [True, False])
def test_bars_are_for_terminals(capsys, caplog, monkeypatch, terminal):
    caplog.set_level(logging.INFO, "kd_incremental")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("kd_incremental.core.bars.SECONDS_BETWEEN_LINES", 0)
    with Bar("Scoring", 2, "images") as bar:
        assert list(bar.over("ab")) == ["a", "b"]
    assert ("\rScoring:" in capsys.readouterr().err, "Scoring: 2 of 2 images" in caplog.text) == (
        terminal,
        not terminal,
    )


def test_one_command_lists_the_others(capsys):
    assert entry.main([]) == entry.main(["caches", "--help"]) == 0
    assert entry.main(["trian"]) == 2
    out, err = capsys.readouterr()
    assert all(f"\n  {name} " in out for name in entry.COMMANDS)
    assert ("--remove" in out, "Choose from: train." in err) == (True, True)
