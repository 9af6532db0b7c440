"""Learns MSRC-v2's classes in five untidy rounds, and scores that model beside one that learned them at once.

    python experiments/extra/msrc_untidy.py [DATA_DIR]

About twelve minutes on one busy CPU core. docs/results.md has the scores.
"""

import io
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image

import kd_incremental as kd
from kd_incremental.core.classes import VOID, names_of
from kd_incremental.learner.labelled import LEARN, Pair
from kd_incremental.learner.sources import open_labelled


def saved_again(image: np.ndarray, mask: np.ndarray) -> Pair:
    """Stretched to a square and compressed, as a labelling service would."""
    Image.fromarray(image).resize((400, 400), Image.Resampling.BILINEAR).save(file := io.BytesIO(), "JPEG", quality=75)
    return np.asarray(Image.open(file)), np.asarray(Image.fromarray(mask).resize((400, 400), Image.Resampling.NEAREST))


def compare(data_dir: str | None, folder: Path) -> None:
    data = open_labelled(data_dir, None, None, {"dataset": "msrc"}, learning=True)
    names = names_of(data.classes)
    pairs = [(item.image, item.labels) for item in data.read([LEARN])]
    pairs = [pairs[place] for place in np.random.default_rng(0).permutation(len(pairs))]
    cow, sheep, road, water = map(names.index, ("cow", "sheep", "road", "water"))
    early = np.where(np.arange(256) < 10, np.arange(256), VOID)  # Ten classes, and sheep are called cows.
    wrong = np.arange(256)
    early[sheep] = cow
    wrong[[road, water]] = water, road

    model = kd.Learner(folder / "untidy")
    first_names = ["cattle" if name == "cow" else name for name in names[:10]]
    print(model.learn([(image, early[mask]) for image, mask in pairs[:120]], first_names))
    model.rename("cattle", "cow")
    print(model.learn([(image, wrong[mask]) for image, mask in pairs[120:180]] + pairs[180:240], names))
    print(model.learn([saved_again(*pair) for pair in pairs[:120]], names))
    print(model.learn(pairs[220:], names))
    print(model.learn(pairs[120:180], names))
    at_once = kd.Learner(folder / "at_once")
    at_once.learn(pairs, names)
    for each in (model, at_once):
        print(f"{each.path.name}: mIoU {each.evaluate(data_dir, dataset='msrc')['miou']:.1f}")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        compare(sys.argv[1] if len(sys.argv) > 1 else None, Path(scratch))
