"""What further passes or a wider phi would give `--loss=ridge`, on held-out training images.

    python experiments/tuning/vary_ridge.py RUN

RUN is as for search_ridge.py, with MobileNetV2 under DeepLab-v2. All features are kept in memory, and the sums are
float32, so this suits only a small data set. README.md beside it has the scores.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from PIL import Image
from search_ridge import EVERY, Pair, open_run

from kd_incremental.core.classes import VOID
from kd_incremental.core.metrics import count_confusion, summarize
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.ridge import solving
from kd_incremental.ridge.sums import Sums
from kd_incremental.training.folder import RunFolder

PENALTIES = (0.03, 0.1, 0.3)
Phi = Callable[[np.ndarray], np.ndarray]
"""From an image's features [rows, columns, channels] to phi, which ends in a 1."""


def scaled(pairs: list[Pair], factor: float) -> Iterable[Pair]:
    for image, labels in pairs:
        size = (round(labels.shape[1] * factor), round(labels.shape[0] * factor))
        mask = Image.fromarray(labels.astype(np.uint8)).resize(size, Image.Resampling.NEAREST)
        yield np.asarray(Image.fromarray(image).resize(size, Image.Resampling.BILINEAR)), np.asarray(mask, np.int32)


def by_rate(features: np.ndarray, rates: tuple[int, ...]) -> np.ndarray:
    (rows, columns, _), reach = features.shape, max(rates)
    padded = np.pad(features, [(reach, reach), (reach, reach), (0, 0)])
    around = [(down, right) for down in (-1, 0, 1) for right in (-1, 0, 1) if down or right]
    rings = [sum(padded[reach + y * r :, reach + x * r :][:rows, :columns] for y, x in around) / 8 for r in rates]
    return np.dstack([features, *rings, np.ones((rows, columns), np.float32)])


def with_random_units(phi: Phi, train: list[Pair]) -> Phi:
    """As many ReLU units again, whose inputs are centred and have twice the spread of phi's entries."""
    sample = np.concatenate([phi(features)[::3, ::3, :-1] for features, _ in train], axis=None)
    sample = sample.reshape(-1, phi(train[0][0]).shape[-1] - 1)
    centre, kernel = sample.mean(axis=0), np.random.default_rng(0).standard_normal(sample.shape[1:] * 2, np.float32)
    kernel *= 2 * (sample - centre).std() / ((sample - centre) @ kernel).std()

    def wider(features: np.ndarray) -> np.ndarray:
        plain = phi(features)
        return np.dstack([np.maximum(np.tensordot(plain[..., :-1] - centre, kernel, 1), 0), plain])

    return wider


def vary(run: RunFolder) -> None:
    model, images, held_out_images = open_run(run)
    classes = model.num_classes

    def encoded(pairs: Iterable[Pair]) -> list[Pair]:
        return [(model.encode(image[None])["block5"].numpy()[0], labels) for image, labels in pairs]

    def count(phi: Phi, pairs: list[Pair]) -> Sums:
        rows = np.concatenate([phi(x).reshape(x.shape[0] * x.shape[1], -1) for x, _ in pairs])
        each = [model.upsampling.transposed(labels, x.shape[:2], classes).reshape(-1, classes) for x, labels in pairs]
        targets = np.concatenate(each, dtype=np.float32)
        cross = rows.T @ targets
        rows *= np.sqrt(targets.sum(axis=1, keepdims=True))
        return dataclasses.replace(Sums.empty(0), gram=(rows.T @ rows).astype(float), cross=cross.astype(float))

    def score(phi: Phi, weights: np.ndarray) -> float:
        confusion = np.zeros((classes, classes + 1), np.int64)
        for x, labels in held_out:
            cells = np.tensordot(phi(x), weights, 1)
            logits = model.upsampling(cells[None], np.array(labels.shape, np.int32)).numpy()[0]
            known = labels != VOID
            confusion += count_confusion(labels[known][::EVERY], logits[known][::EVERY].argmax(axis=1), classes)
        return summarize(confusion, model.class_names, 1)["miou"]

    def show(name: str, phi: Phi, pairs: list[Pair]) -> None:
        sums = count(phi, pairs)
        fits = (solving.balanced(solving.least_squares(sums, p), sums, *model.ridge_constants[1:3]) for p in PENALTIES)
        print(name, len(sums.gram), *(f"{score(phi, fit.astype(np.float32)):.1f}" for fit in fits), sep="\t")

    def plain(features: np.ndarray) -> np.ndarray:
        return model.aspp.linear_inputs(features).astype(np.float32)

    train, held_out = encoded(images), encoded(held_out_images)
    print("variant", "width", *PENALTIES, sep="\t")
    show("as it is", plain, train)
    show("mirrored", plain, train + encoded((image[:, ::-1], labels[:, ::-1]) for image, labels in images))
    show("scaled", plain, train + encoded(scaled(images, 0.75)) + encoded(scaled(images, 1.25)))
    show("image mean", lambda x: np.dstack([np.broadcast_to(x.mean(axis=(0, 1)), x.shape), plain(x)]), train)
    show("random units", with_random_units(plain, train), train)
    show("by rate", lambda x: by_rate(x, model.spec.aspp_rates), train)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    start_tensorflow()
    vary(RunFolder(Path(sys.argv[1])))
