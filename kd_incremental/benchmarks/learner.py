"""What `learn` and `edit` cost, as whole commands, and how that grows with the images that a model remembers."""

import dataclasses
import functools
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
from kd_incremental.core.classes import VOID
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
    """Returns a copy that remembers `count` images. They are made up: learning so many would take hours."""
    folder = ModelFolder(Path(shutil.copytree(model, copy)))
    state = folder.read()
    rng = np.random.default_rng(0)
    known = state.statistics.records
    places = np.arange(count) % len(known)
    rows = known.rows[places]
    rows["sketch"]["places"] = rng.integers(0, 256, rows["sketch"]["places"].shape, np.uint8)
    rows["sketch"]["digest"] = rows["latest_digest"] = np.arange(count)
    records = ImageRecords(rows, tuple(known.labels[place] for place in places))
    folder.commit(dataclasses.replace(state, statistics=dataclasses.replace(state.statistics, records=records)))
    return copy


def learn(model: Path, data: Path) -> None:
    Learner(model).learn(data)


def further_stroke(path: Path) -> float:
    """Returns the median seconds in which a `Learner` learns one more stroke on a known photo, and predicts that."""
    image, mask = made_up_photo(0)
    strokes = np.full_like(mask, VOID)
    model = Learner(path)

    def draw(row: int) -> None:
        strokes[row : row + 4] = mask[row : row + 4]
        model.learn([(image, strokes)], ["background", *"abcd"], strokes=True)
        model.predict(image)

    _, *further = (seconds(functools.partial(draw, row)) for row in range(20, 360, 50))
    return float(np.median(further))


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
        results["a further stroke"] = {"seconds": in_new_process(further_stroke, root / "strokes").result}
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
