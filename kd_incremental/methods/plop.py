"""PLOP (Douillard et al., CVPR 2021), as its authors' program computes it.

The teacher labels the background's pixels where it is sure, and the student keeps its features' row and column means.
"""

from __future__ import annotations

import math
from types import MappingProxyType

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.core.model_spec import STAGES
from kd_incremental.distillation.algorithm import Algorithm, Setting
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Features, Loss, Supervision, cross_entropy_over_all
from kd_incremental.methods.shared import norm, resize, two_positive
from kd_incremental.models.head import start_from_background

BINS = 100
LEAST_THRESHOLD = 0.001
_MAPS = (*STAGES, "decoded", "small_logits")


def uncertainty(small_logits: tf.Tensor, labels: tf.Tensor, classes: int) -> tuple[tf.Tensor, tf.Tensor]:
    """The teacher's class for each pixel, and its entropy under the program's scaling."""
    probabilities = tf.nn.softmax(resize(small_logits, labels))
    old = small_logits.shape[-1]
    entropy = -tf.reduce_sum(probabilities * tf.math.log(probabilities + 1e-8), axis=-1)
    scale = old * math.log(old) * math.log(classes)
    return tf.argmax(probabilities, -1, tf.int32), tf.math.divide_no_nan(entropy, scale)


def histogram(context: StepContext) -> np.ndarray:
    """[old classes, bins]: the uncertainties of the pixels labelled background, over one epoch."""
    assert context.teacher is not None
    old = len(context.step.old)
    counts = np.zeros(old * BINS, np.int64)
    for logits, labels in context.epoch(context.teacher, "small_logits"):
        guessed, doubt = uncertainty(logits[..., :old], labels, len(context.step.seen))
        bins = guessed * BINS + tf.clip_by_value(tf.cast(doubt * BINS, tf.int32), 0, BINS - 1)
        counts += np.bincount(np.asarray(bins)[np.asarray(labels) == 0], minlength=len(counts))
    return context.total(counts).reshape(old, BINS)


def thresholds(counts: np.ndarray) -> np.ndarray:
    """Each class's limit of uncertainty, meant as its median.

    The program adds up the bins' numbers in place of their counts, and so do we.
    """
    places = np.arange(BINS)
    below = places * (places - 1) / 2
    result = np.full(len(counts), LEAST_THRESHOLD)
    for number in np.flatnonzero(counts.sum(axis=1)):
        # It also finds a bin from its lower edge, which rounds three of them down.
        half = counts[number].sum() / 2
        row = counts[number, (places / BINS * BINS).astype(int)]
        place = next(iter(np.flatnonzero((below <= half) & (half <= below + row))), BINS - 1)
        with np.errstate(divide="ignore", invalid="ignore"):  # Infinity accepts every pixel, and NaN none.
            result[number] = np.maximum((place + (half - below[place]) / row[place]) / BINS, LEAST_THRESHOLD)
    return result


class PseudoLabels(Supervision):
    needs_teacher = True

    def __init__(self, limits: np.ndarray) -> None:
        super().__init__(["small_logits"])
        self.limits = limits.astype(np.float32)

    def relabel(self, teacher: Features, labels: tf.Tensor, classes: int) -> tuple[tf.Tensor, tf.Tensor]:
        """The labels with the teacher's where it is sure; and nu, each image's share of such pixels."""
        guessed, doubt = uncertainty(teacher["small_logits"], labels, classes)
        unlabelled = labels < len(self.limits)
        accepted = unlabelled & (doubt < tf.gather(self.limits, guessed))
        taken, offered = (tf.reduce_sum(tf.cast(mask, tf.float32), [1, 2]) for mask in (accepted, unlabelled))
        return tf.where(accepted, guessed, tf.where(unlabelled, VOID, labels)), taken / (offered + 1e-6)

    def own_cross_entropy(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        labels, nu = self.relabel(teacher, labels, student["small_logits"].shape[-1])
        return cross_entropy_over_all(resize(student["small_logits"], labels), labels, nu[:, None, None])


def embed(feature: tf.Tensor) -> tf.Tensor:
    """The row and column means of the squares, in 1, 4 and 16 tiles: one vector for each image."""
    squares = tf.square(feature)
    side, channels = feature.shape[2:]
    parts = []
    for grid in (1, 2, 4):
        size = side // grid
        tiles = tf.reshape(squares[:, : grid * size, : grid * size], [-1, grid, size, grid, size, channels])
        parts += [tf.reduce_mean(tiles, axis) for axis in (2, 4)]
    return tf.concat([tf.reshape(part, [tf.shape(feature)[0], -1]) for part in parts], axis=1)


class LocalPod(Loss):
    def __init__(self, weights: tuple[float, float], *, weight: float) -> None:
        super().__init__(_MAPS, weight=weight, name="pod")
        self.weights = [weights[0]] * (len(_MAPS) - 1) + [weights[1]]

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        logits = student["small_logits"]
        old = teacher["small_logits"].shape[-1]
        background = logits[..., :1] + tf.reduce_sum(logits[..., old:], axis=-1, keepdims=True)
        ours = student | {"small_logits": tf.concat([background, logits[..., 1:old]], axis=-1)}
        distances = [tf.reduce_mean(norm(embed(ours[name]) - embed(teacher[name]))) for name in _MAPS]
        growth = math.sqrt(logits.shape[-1] / max(logits.shape[-1] - old, 1))
        return growth * tf.add_n([w * d for w, d in zip(self.weights, distances, strict=True)]) / len(_MAPS)


class Plop(Algorithm):
    name = "plop"
    settings = (
        Setting(
            "pod_weights",
            (0.01, 0.0005),
            "plop: the weights of the features and of the logits. Default: 0.01,0.0005.",
            valid=two_positive,
            demand="be two positive numbers",
        ),
    )
    requires = MappingProxyType({"decoder": "v3", "head": "grow"})
    first_step = MappingProxyType({"decoder": "v3"})
    encoder_momentum = 0.9
    needs_background = stands_alone = True

    def check(self, context: StepContext) -> None:
        crop = context.settings["crop_size"]
        stride = context.settings["output_stride"]
        if crop <= 3 * stride:
            raise InputError(
                f"--loss=plop cuts each map into 4x4 tiles, so --crop_size={crop} must be above {3 * stride}."
            )

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        if context.teacher is None:
            return []
        return [PseudoLabels(thresholds(histogram(context))), LocalPod(context.settings["pod_weights"], weight=weight)]

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        start_from_background(kernel, bias, old)
