"""Timing batches and single images with oneDNN on and off, to see that the default, on, is not the slower."""

import logging
import os
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import tensorflow as tf

from kd_incremental.benchmarks.timing import in_new_process, seconds
from kd_incremental.benchmarks.updates import CASES, make_update, random_model
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.inference.exports import saved_model
from kd_incremental.inference.predictor import Predictor

log = logging.getLogger(__name__)

_WARM_UP_CALLS = 2


def time_cases(preset: str, crop_size: int, repeats: int) -> dict[str, float]:
    """Returns the median seconds, in this process, of an update and of three ways to run a single image."""
    model = random_model(preset)
    rng = np.random.default_rng(0)
    image = rng.integers(0, 256, (crop_size, crop_size * 4 // 3, 3), np.uint8)
    labels = image[..., 0] % 2
    predict = Predictor(model)
    distiller = Distiller(random_model(preset))
    distiller.compile("sgd")
    with tempfile.TemporaryDirectory() as scratch:
        saved_model.write(model, Path(scratch, "model"))
        exported = tf.saved_model.load(f"{scratch}/model")
    cases: dict[str, Callable[[], object]] = {
        "an update": make_update(CASES["fine-tuning"], preset, crop_size),
        "one image": lambda: predict(image),
        "Distiller on one image": lambda: distiller.train_on_batch(np.float32(image[None]), labels[None]),
        "exported, one image": lambda: exported(image[None]),
    }
    medians = {}
    for name, case in cases.items():
        times = [seconds(case) for _ in range(_WARM_UP_CALLS + repeats)]
        medians[name] = statistics.median(times[_WARM_UP_CALLS:])
    return medians


def measure_onednn(rounds: int, preset: str = "small", crop_size: int = 161) -> dict[str, Any]:
    """Returns the seconds of each case of `time_cases` with oneDNN on and off, and their ratio."""
    times = {}
    for choice, value in (("on", "1"), ("off", "0")):
        log.info("Timing with oneDNN %s", choice)
        with mock.patch.dict(os.environ, TF_ENABLE_ONEDNN_OPTS=value):
            # TensorFlow reads the setting only once, so each choice gets a process.
            times[choice] = in_new_process(time_cases, preset, crop_size, 4 * rounds).result
    results = {}
    for name, on in times["on"].items():
        off = times["off"][name]
        results[f"oneDNN, {name}"] = {"on, seconds": on, "off, seconds": off, "on / off": on / off}
    return results
