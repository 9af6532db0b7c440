"""Measuring the time and memory of an update, against the graph of the authors' code in `baseline`."""

import logging
import statistics
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tensorflow as tf

from kd_incremental.benchmarks.baseline import Baseline
from kd_incremental.benchmarks.timing import in_new_process, seconds
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.data.datasets.voc import CLASSES
from kd_incremental.devices.precision import precision
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.freezing import freeze
from kd_incremental.distillation.optimizer import Momentum
from kd_incremental.distillation.update import trace_update
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.presets import PRESETS

log = logging.getLogger(__name__)

_LEARNING_RATE = 1e-6


class Case(NamedTuple):
    """A kind of update to time."""

    against: str | None
    """The name of the case that it is compared with. None makes this case an update of `Baseline`."""
    loss: tuple[str, ...] = ("none",)
    freeze: str = "none"
    precision: str = "float32"


CASES = {
    "baseline": Case(None),
    "fine-tuning": Case("baseline"),
    "fine-tuning, bfloat16": Case("baseline", precision="mixed_bfloat16"),
    "baseline, frozen": Case(None, freeze="encoder"),
    "frozen + cls_t": Case("baseline, frozen", ("cls_t",), "encoder"),
    "cls_t": Case("fine-tuning", ("cls_t",)),
    "enc + dec + spkd": Case("fine-tuning", ("enc", "dec", "spkd")),
}


def random_model(preset: str) -> DeepLab:
    """Returns a preset's DeepLab for VOC's classes, with the same random weights at every call."""
    settings = PRESETS[preset].settings
    spec = ModelSpec(
        backbone=settings["backbone"],
        style=ENCODERS[settings["backbone"]].style,
        output_stride=settings["output_stride"],
        aspp_rates=settings["aspp_rates"],
        channels=CLASSES,
        step_sizes=(20,),
    )
    model = DeepLab(spec)
    model.randomize(np.random.default_rng(0))
    return model


def make_update(case: Case, preset: str, crop_size: int) -> Callable[[], float]:
    """Returns a function that takes one update on a fixed random batch, waits for it, and returns its loss."""
    rng = np.random.default_rng(0)
    shape = (PRESETS[preset].settings["batch_size"], crop_size, crop_size)
    images = tf.constant(rng.uniform(0, 255, (*shape, 3)), tf.float32)
    labels = tf.constant(rng.integers(0, len(CLASSES), shape), tf.int32)
    if case.against is None:
        update = Baseline(random_model(preset), frozen=case.freeze == "encoder").updater(_LEARNING_RATE)
    else:
        losses = make_config(preset=preset, loss=case.loss, enc_blocks="all").losses()
        with precision(case.precision):
            student = random_model(preset)
            teacher = random_model(preset) if losses else None
        freeze(student.encoder, case.freeze)
        distiller = Distiller(student, teacher, losses, weight_decay=WEIGHT_DECAY)
        distiller.compile(Momentum(_LEARNING_RATE))
        distiller.optimizer.build(student.trainable_variables)
        update = trace_update(distiller, tf.distribute.get_strategy())
    return lambda: float(update((images, labels))["loss"])


def two_updates(name: str, crop_size: int) -> None:
    """Takes two updates of a case at the paper's size, for `in_new_process` to measure their memory."""
    update = make_update(CASES[name], "paper", crop_size)
    update()
    update()


def measure_updates(rounds: int, crop_size: int) -> dict[str, Any]:
    """Returns each case's seconds for an update at the paper's size, and its ratio to the case it is compared with.

    Every round runs each case once, so that a slow spell of the machine hits them all.
    """
    cases = {name: case for name, case in CASES.items() if case.precision == "float32" or _has_bfloat16()}
    log.info("Measuring peak memory, in fresh processes")
    memory = {name: in_new_process(two_updates, name, crop_size).peak_gb for name in ("baseline", "fine-tuning")}
    log.info("Building %d cases", len(cases))
    updates = {name: make_update(case, "paper", crop_size) for name, case in cases.items()}
    first = {name: seconds(update) for name, update in updates.items()}
    times: dict[str, list[float]] = {name: [] for name in cases}
    for number in range(rounds):
        log.info("Round %d of %d", number + 1, rounds)
        order = list(reversed(cases)) if number % 2 else list(cases)  # So that no case gains from its position.
        for name in order:
            times[name].append(seconds(updates[name]))
    results: dict[str, Any] = {}
    for name, case in cases.items():
        results[name] = {"seconds": statistics.median(times[name]), "first update, seconds": first[name]}
        if case.against:
            ratios = np.divide(times[name], times[case.against])
            results[name][f"time / {case.against}"] = float(np.median(ratios))
            results[name] |= {"lowest ratio": float(ratios.min()), "highest ratio": float(ratios.max())}
        if name in memory:
            results[name]["peak GB"] = memory[name]
    return results


def matmul_gflops(size: int = 2048) -> float:
    """Returns the machine's speed on a product of two square float32 matrices, in GFLOP/s."""
    matrix = tf.random.stateless_normal([size, size], (0, 0))
    taken = [seconds(lambda: float(tf.matmul(matrix, matrix)[0, 0])) for _ in range(9)]
    return 2 * size**3 / statistics.median(taken) / 1e9


def _has_bfloat16() -> bool:
    """Returns whether there is a GPU or a CPU with bfloat16. Emulating it is so slow that timing would take hours."""
    if tf.config.list_physical_devices("GPU"):
        return True
    cpu_info = Path("/proc/cpuinfo")
    return cpu_info.exists() and "bf16" in cpu_info.read_text()
