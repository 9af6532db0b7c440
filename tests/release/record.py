"""Records what a release offers and stores, for the tests beside this file.

    git worktree add ../release ea0e45e
    cd ../release && PYTHONPATH=. python ../kd_incremental/tests/release/record.py ea0e45e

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
import sys
import tempfile
from pathlib import Path

import numpy as np

RELEASES = {name: Path(__file__).parents[1] / f"fixtures/release_{name}" for name in ("868c70d", "ea0e45e", "b91b68b")}
RECORDED = RELEASES["868c70d"]
COMMANDS = ("train", "splits", "evaluate", "predict", "reproduce", "report", "convert", "export", "benchmark")
MODULES = ("kd_incremental.experiment.design", "kd_incremental.experiment.tables")
LOSSES = ("none", "cls", "cls_t", "enc", "dec", "spkd", "spkd_avg", "mib")
SAMPLE = slice(None, None, 37)
NARROW = 16  # The width of the encoder of a stored DINOv2 model, which keeps its file small.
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


def ridge_flags(data, output, *more):
    flags = ["--dataset=folder", f"--data_dir={data}", "--preset=tiny", "--loss=ridge", f"--output_dir={output}"]
    return [*flags, "--working_size=17", *more]


def write_small_data(folder, names):
    """The images are tiny, so that most of the sums are zero and pack well."""
    from tests.helpers import write_folder, write_pair

    for value in range(1, len(names)):
        for split in ("train", "val"):
            write_pair(folder, split, str(value), np.pad(np.full((3, 3), value), (2, 0)))
    return write_folder(folder, names, copies=0)


def ridge_rounds():
    """Adds a class to the run in `ridge`, by the command and from Python. Returns each model's last layer."""
    import kd_incremental as kd
    from kd_incremental import train
    from tests.helpers import PALETTE, write_folder, write_pair

    labels = np.pad(np.full((4, 2), 3), ((1, 0), (0, 3)))
    for split in ("train", "val"):
        write_pair(Path("new"), split, "owl", labels // 3, PALETTE[labels])
    write_folder(Path("new"), ("background", "owl"), copies=0)
    assert train.main(ridge_flags("new", "next", "--base=ridge/step_0")) == 0
    fitted = kd.fit_ridge("ridge/step_0", [(PALETTE[labels], labels)], ["owl"], output_dir="fitted")
    models = {"command": kd.load_model("next/step_1"), "fit_ridge": fitted}
    return {name: model.aspp.kernel.numpy().ravel()[SAMPLE] for name, model in models.items()}


def learned_rounds():
    """The rounds behind the stored `learn` model of b91b68b, each as pairs and class names.

    The second adds a class. The third brings two photos back as JPEG, with their cars labelled as bikes.
    """
    from PIL import Image

    from tests.helpers import discs

    def as_jpeg(image):
        file = io.BytesIO()
        Image.fromarray(image).save(file, "JPEG", quality=95, subsampling=0)
        return np.array(Image.open(file))

    names, first = ("background", "car", "bike"), discs(0, 6, car=1, bike=2)
    corrected = [(as_jpeg(image), np.where(mask == 1, 2, mask)) for image, mask in first[:2]]
    return [(first, names), (discs(1, 4, truck=1, car=0), ("background", "truck")), ([*corrected, first[2]], names)]


def _signatures(*methods):
    import kd_incremental as kd

    names = [f"kd_incremental:{name}" for name in kd.__all__ if name != "InputError"]
    names += [f"kd_incremental:{name}" for name in ("Distiller.compile", "Loss.__call__", *methods)]
    rows = {}
    for module in MODULES:
        for name, value in vars(importlib.import_module(module)).items():
            if callable(value) and getattr(value, "__module__", None) == module and not name.startswith("_"):
                names.append(f"{module}:{name}")
            elif name.isupper() and not name.startswith("_") and module.endswith("design"):
                rows[name] = [[m.name, m.label, m.settings] for m in (value if isinstance(value, tuple) else [value])]
    names += [f"{MODULES[0]}:Method.variant", f"{MODULES[0]}:Method.trial"]
    return {name: parameters_of(resolve(name)) for name in names}, rows


def _configs(make_config, presets, losses, more=()):
    given = [{}, *({"dataset": name} for name in ("voc", "msrc", "ade20k", "cityscapes"))]
    for preset, loss, freeze in itertools.product(presets, losses, ("none", "encoder")):
        for scenario in ("15-5", "15-1"):
            given.append({"dataset": "voc", "preset": preset, "loss": (loss,), "freeze": freeze, "scenario": scenario})
    given += [
        *more,
        {"loss": ("enc", "dec"), "enc_blocks": "all", "dec_branches": (1, 3), "lambda_d": (2.0, 3.0), "seed": 4},
        {"loss": ("cls_t", "mib"), "temperature": 3.0, "protocol": "disjoint", "freeze": "first_two"},
        {"loss": ("mib",), "scenario": "joint", "holdout": True},
        {"dataset": "folder", "data_dir": "/data", "mask_encoding": "binary", "precision": "mixed_bfloat16"},
    ]
    configs = [make_config(**settings) for settings in given]
    flat = getattr(type(configs[0]), "flat", dataclasses.asdict)
    stored = [flat(config) | {"pretrained": Path(config.pretrained).name} for config in configs]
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


def _write_offered(folder, commands, signatures, rows, configs):
    offered = {"flags": {name: flags_of(name) for name in commands}, "signatures": signatures, "rows": rows}
    (folder / "offered.json").write_text(json.dumps(offered) + "\n")
    (folder / "configs.jsonl").write_text("".join(json.dumps(entry) + "\n" for entry in configs))


def _record_868c70d(folder):
    from kd_incremental.config import make_config

    from kd_incremental.cli.command import start_tensorflow

    start_tensorflow()
    _write_offered(folder, COMMANDS, *_signatures(), _configs(make_config, ("paper", "small", "tiny"), LOSSES))
    _runs()


def _record_ea0e45e(folder):
    from kd_incremental import __main__, train
    from kd_incremental.devices.startup import start_tensorflow
    from kd_incremental.settings.completion import make_config
    from kd_incremental.settings.config import CHOICES

    start_tensorflow()
    signatures = _signatures("Distiller.fit", "Distiller.evaluate", "Loss.own_cross_entropy")
    losses = (*LOSSES, "plop", "dkd", "star", "ridge")
    tasks = ({"dataset": "ade20k"}, {"dataset": "voc", "scenario": "10-1"})
    later = [{**task, "preset": "later", "loss": (loss,)} for task in tasks for loss in losses[-5:]]
    on_v2 = [{"preset": preset, "loss": ("dec",)} for preset in ("paper", "small", "small_long", "tiny")]
    configs = _configs(make_config, CHOICES["preset"], [loss for loss in losses if loss != "dec"], later + on_v2)
    _write_offered(folder, __main__.COMMANDS, *signatures, configs)

    write_small_data(Path("data"), ("background", "cat", "dog"))
    assert train.main(ridge_flags("data", "ridge", "--steps_per_class=0")) == 0
    np.savez_compressed(folder / "weights.npz", **ridge_rounds())
    shutil.rmtree("ridge/tensorboard")
    Path("ridge/config.json").write_text(Path("ridge/config.json").read_text().replace(f"{Path.cwd()}/", ""))
    shutil.make_archive(str(folder / "ridge"), "xztar", ".", "ridge")


def _record_b91b68b(folder):
    import pytest

    import kd_incremental as kd
    from kd_incremental import __main__
    from kd_incremental.devices.startup import start_tensorflow
    from kd_incremental.settings.completion import make_config
    from kd_incremental.settings.config import CHOICES
    from tests.helpers import discs, write_small_dino

    start_tensorflow()
    methods = ["Distiller.fit", "Distiller.evaluate", "Loss.own_cross_entropy"]
    methods += [f"Learner.{name}" for name, value in vars(kd.Learner).items() if callable(value) and name[0] != "_"]
    on_deeplab = [preset for preset in CHOICES["preset"] if preset != "dino"]
    losses = [loss for loss in (*LOSSES, "plop", "dkd", "star", "ridge") if loss != "dec"]
    more = [{"preset": "cpu", "loss": ("dec",), "freeze": freeze} for freeze in ("none", "encoder")]
    more += [
        {"dataset": "voc", "preset": "dino", "loss": (loss,), "freeze": "encoder", "scenario": scenario}
        for loss in ("none", "cls", "cls_t", "enc", "spkd_avg", "mib", "ridge")
        for scenario in ("19-1", "15-1")
    ]
    more += [{"dataset": "camvid", "preset": "dino", "loss": ("ridge",), "least_size": 672}]
    configs = _configs(make_config, on_deeplab, losses, more)
    _write_offered(folder, __main__.COMMANDS, *_signatures(*methods), configs)

    with pytest.MonkeyPatch.context() as patch:
        model = kd.Learner("learned", pretrained=write_small_dino(Path(), patch, NARROW), working_size=140)
        accounts = [dataclasses.asdict(model.learn(*round)) for round in learned_rounds()]
        ((photo, _),) = discs(9, 1, car=1, bike=2, truck=3)
        np.savez_compressed(folder / "predicted.npz", probabilities=model.probabilities(photo)[::2, ::2])
    (folder / "accounts.json").write_text(json.dumps(accounts) + "\n")
    shutil.make_archive(str(folder / "learned"), "xztar", ".", "learned")


if __name__ == "__main__":
    target = RELEASES[sys.argv[1]].absolute()
    target.mkdir()  # A release is recorded once.
    with tempfile.TemporaryDirectory() as scratch:
        sys.path.insert(0, os.getcwd())
        os.chdir(scratch)
        globals()[f"_record_{sys.argv[1]}"](target)
