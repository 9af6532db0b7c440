"""Records what a release offers and stores, for the tests beside this file.

    git worktree add ../release 868c70d
    cd ../release && PYTHONPATH=. python ../kd_incremental/tests/release/record.py

It imports the package and `tests.helpers` from the release, and writes into this checkout's fixtures.
"""

import contextlib
import dataclasses
import importlib
import inspect
import io
import itertools
import json
import os
import re
import shutil
import signal
import tempfile
from pathlib import Path

import numpy as np

RECORDED = Path(__file__).parents[1] / "fixtures/release_868c70d"
COMMANDS = ("train", "splits", "evaluate", "predict", "reproduce", "report", "convert", "export", "benchmark")
MODULES = ("kd_incremental.experiment.design", "kd_incremental.experiment.tables")
LOSSES = ("none", "cls", "cls_t", "enc", "dec", "spkd", "spkd_avg", "mib")
SAMPLE = slice(None, None, 37)
# Runs on `write_folder`'s data, in a folder named data.
QUICK = ["--dataset=folder", "--data_dir=data", "--preset=tiny", "--crop_size=25", "--batch_size=4"]
QUICK += ["--steps_per_class=4", "--incremental_lr=5e-3"]
INTERRUPTED = [*QUICK, "--scenario=2-1", "--loss=cls_t,enc", "--distill_pixels=all", "--output_dir=interrupted"]
DEMO = ["--loss=spkd_avg", "--steps_per_class=2"]
EXPERIMENT = """
from kd_incremental.experiment.design import CLS_T, Setup
from kd_incremental.experiment.tables import summary

TABLES = [summary("mine", "Mine", Setup("shapes", "4-2"), [CLS_T.trial(1e-3, 2, 3)], joint=False)]
"""


def flags_of(command):
    """Each flag that --help lists, with its choices."""
    with contextlib.redirect_stdout(io.StringIO()) as out:
        importlib.import_module(f"kd_incremental.{command}").main(["--help"])
    found = re.findall(r"^  --(\w+) +(?:<([\w|]+)>)?", out.getvalue(), re.MULTILINE)
    return {name: choices.split("|") if choices else [] for name, choices in found}


def parameters_of(function):
    parameters = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)] for p in parameters]


def resolve(name):
    module, _, path = name.partition(":")
    value = importlib.import_module(module)
    for part in path.split("."):
        value = getattr(value, part)
    return value


def _signatures():
    import kd_incremental as kd

    names = [f"kd_incremental:{name}" for name in kd.__all__ if name != "InputError"]
    names += ["kd_incremental:Distiller.compile", "kd_incremental:Loss.__call__"]
    rows = {}
    for module in MODULES:
        for name, value in vars(importlib.import_module(module)).items():
            if callable(value) and getattr(value, "__module__", None) == module and not name.startswith("_"):
                names.append(f"{module}:{name}")
            elif name.isupper() and not name.startswith("_") and module.endswith("design"):
                rows[name] = [[m.name, m.label, m.settings] for m in (value if isinstance(value, tuple) else [value])]
    names += [f"{MODULES[0]}:Method.variant", f"{MODULES[0]}:Method.trial"]
    return {name: parameters_of(resolve(name)) for name in names}, rows


def _configs():
    from kd_incremental.config import make_config

    given = [{}, *({"dataset": name} for name in ("voc", "msrc", "ade20k", "cityscapes"))]
    for preset, loss, freeze in itertools.product(("paper", "small", "tiny"), LOSSES, ("none", "encoder")):
        for scenario in ("15-5", "15-1"):
            given.append({"dataset": "voc", "preset": preset, "loss": (loss,), "freeze": freeze, "scenario": scenario})
    given += [
        {"loss": ("enc", "dec"), "enc_blocks": "all", "dec_branches": (1, 3), "lambda_d": (2.0, 3.0), "seed": 4},
        {"loss": ("cls_t", "mib"), "temperature": 3.0, "protocol": "disjoint", "freeze": "first_two"},
        {"loss": ("mib",), "scenario": "joint", "holdout": True},
        {"dataset": "folder", "data_dir": "/data", "mask_encoding": "binary", "precision": "mixed_bfloat16"},
    ]
    configs = [make_config(**settings) for settings in given]
    stored = [dataclasses.asdict(config) | {"pretrained": Path(config.pretrained).name} for config in configs]
    # To keep the file small, each entry holds what differs from the first.
    return [
        [settings, config.name, {key: value for key, value in values.items() if not i or value != stored[0][key]}]
        for i, (settings, config, values) in enumerate(zip(given, configs, stored, strict=True))
    ]


def _runs():
    from kd_incremental.runs.progress import Progress

    from kd_incremental import reproduce, train
    from tests.helpers import weights_of, write_folder

    write_folder(Path("data"))
    weights = {}
    for loss in LOSSES:
        assert train.main([*QUICK, "--scenario=2-1", f"--loss={loss}", f"--output_dir={loss}"]) == 0
        weights |= {f"{loss}/{k}": weights_of(Path(loss, f"step_{k}"))[SAMPLE] for k in (0, 1)}
    assert train.main([*INTERRUPTED, "--output_dir=whole"]) == 0
    weights |= {f"interrupted/{k}": weights_of(Path("whole", f"step_{k}"))[SAMPLE] for k in (0, 1)}
    np.savez_compressed(RECORDED / "weights.npz", **weights)

    assert train.main(DEMO) == 0
    Path("mine.py").write_text(EXPERIMENT)
    assert reproduce.main(["mine.py", "--steps_per_class=2"]) == 0
    shutil.copy("checkpoints/report/table_mine.md", RECORDED)
    Progress.update = lambda self, done, *_: (self._step, done) == (1, 2) and signal.raise_signal(signal.SIGTERM)
    assert train.main(INTERRUPTED) == 128 + signal.SIGTERM
    for name in ("checkpoints", "interrupted"):
        shutil.copytree(name, RECORDED / name, ignore=shutil.ignore_patterns("tensorboard", "report", ".lock"))
    for file in RECORDED.rglob("config.json"):
        file.write_text(file.read_text().replace(f"{Path.cwd()}/", ""))


if __name__ == "__main__":
    from kd_incremental.cli.command import start_tensorflow

    start_tensorflow()
    shutil.rmtree(RECORDED, ignore_errors=True)
    RECORDED.mkdir()
    signatures, rows = _signatures()
    offered = {"flags": {name: flags_of(name) for name in COMMANDS}, "signatures": signatures, "rows": rows}
    (RECORDED / "offered.json").write_text(json.dumps(offered) + "\n")
    (RECORDED / "configs.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in _configs()))
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        _runs()
