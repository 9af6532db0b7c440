"""What `learn` and `edit` cost, as whole commands, and how that grows with the images that a model remembers."""

import dataclasses
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from kd_incremental.benchmarks.dino import made_up_photo, run_torch
from kd_incremental.benchmarks.timing import in_new_process, seconds
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.learner import Learner
from kd_incremental.ridge.image_records import ImageRecords


def _write_round(folder: Path, seeds: range) -> Path:
    for kind in ("images", "masks"):
        (folder / kind).mkdir(parents=True)
    for seed in seeds:
        image, mask = made_up_photo(seed)
        Image.fromarray(image).save(folder / f"images/{seed}.jpg")
        Image.fromarray(mask).save(folder / f"masks/{seed}.png")
    (folder / "classes.txt").write_text("background\na\nb\nc\nd\n")
    return folder


def _command(*words: str) -> float:
    line = [sys.executable, "-m", "kd_incremental", *words]
    return seconds(lambda: subprocess.run(line, check=True, capture_output=True))


def _with_images(model: Path, copy: Path, count: int) -> Path:
    """A copy whose memory holds `count` images. They are made up: learning so many would take hours."""
    folder = ModelFolder(Path(shutil.copytree(model, copy)))
    state = folder.read()
    rng = np.random.default_rng(0)
    places = np.arange(count) % len(state.sums.memory)
    records = state.sums.memory.records[places]
    records["sketch"]["places"] = rng.integers(0, 256, records["sketch"]["places"].shape, np.uint8)
    records["sketch"]["digest"] = np.arange(count)
    memory = ImageRecords(records, tuple(state.sums.memory.labels[place] for place in places))
    folder.commit(dataclasses.replace(state, sums=dataclasses.replace(state.sums, memory=memory)))
    return copy


def learn(model: Path, data: Path) -> None:
    Learner(model).learn(data)


def measure_learn(torch_python: str) -> dict[str, Any]:
    """Each figure is from one run. A round has 20 photos of 500 by 375 pixels, and no validation split."""
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        results = dict[str, Any]()
        first, second = (_write_round(root / str(start), range(start, start + 20)) for start in (0, 20))
        ran: list[object] = []
        reference = seconds(lambda: ran.append(run_torch(torch_python, first / "images")))
        for name, data in (("first", first), ("second", second)):
            time = _command("learn", f"--model={root}/model", f"--data_dir={data}")
            results[f"learn, {name} round"] = {"seconds": time} | (
                {"times PyTorch's script": time / reference} if ran[0] else {}
            )
        third = _write_round(root / "third", range(40, 60))
        for count in (1000, 10_000):
            model = _with_images(root / "model", root / f"model_{count}", count)
            edit = _command("edit", f"--model={model}", "--merge=a,b:e")
            _, time, peak = in_new_process(learn, model, third)
            results[f"a model of {count} images"] = {
                "edit, seconds": edit,
                "a round, seconds": time,
                "its peak GB": peak,
            }
    return results
