"""Whether the defaults are as fast as the better of oneDNN on and off, for a batch and for one image."""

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


def time_cases(preset: str, crop_size: int, repeats: int) -> dict[str, float]:
    """The median seconds of each case in this process."""
    model = random_model(preset)
    rng = np.random.default_rng(0)
    image = rng.integers(0, 256, (crop_size, crop_size * 4 // 3, 3), np.uint8)
    predict = Predictor(model)
    distiller = Distiller(random_model(preset))
    distiller.compile("sgd")
    with tempfile.TemporaryDirectory() as scratch:
        saved_model.write(model, Path(scratch, "model"))
        exported = tf.saved_model.load(f"{scratch}/model")
    cases: dict[str, Callable[[], object]] = {
        "an update": make_update(CASES["fine-tuning"], preset, crop_size),
        "one image": lambda: predict(image),
        "Distiller on one image": lambda: distiller.train_on_batch(np.float32(image[None]), image[None, ..., 0] % 2),
        "exported, one image": lambda: exported(image[None]),
    }
    return {name: statistics.median([seconds(case) for _ in range(repeats + 2)][2:]) for name, case in cases.items()}


def measure_onednn(rounds: int, preset: str = "small", crop_size: int = 161) -> dict[str, Any]:
    """TensorFlow reads the setting once, so each choice gets a process. The commands' default is on."""
    times = {}
    for choice, value in (("on", "1"), ("off", "0")):
        log.info("Timing with oneDNN %s", choice)
        with mock.patch.dict(os.environ, TF_ENABLE_ONEDNN_OPTS=value):
            times[choice] = in_new_process(time_cases, preset, crop_size, 4 * rounds)[0]
    return {
        f"oneDNN, {name}": {"on, seconds": on, "off, seconds": times["off"][name], "on / off": on / times["off"][name]}
        for name, on in times["on"].items()
    }
