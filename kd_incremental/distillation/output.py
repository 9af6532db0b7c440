"""Distillation on the output layer: L_cls and L_cls-T."""

from __future__ import annotations

import math

from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import masked_mean
from kd_incremental.distillation.algorithm import Algorithm, Setting, Settings
from kd_incremental.distillation.loss import Features, Loss


class OutputLoss(Loss):
    """Eq. 5, which is Eq. 3 at temperature 1. There is no factor T squared.

    Args:
        temperature: T of Eq. 4.
        pixels: "old" averages over the pixels labelled background or an old class, as the authors' code
            does; "all" over every pixel, void included.
    """

    def __init__(
        self, *, weight: float = 1.0, temperature: float = 1.0, pixels: str = "old", name: str = "output"
    ) -> None:
        super().__init__(weight=weight, name=name)
        if pixels not in ("old", "all") or not temperature > 0:
            raise InputError(
                f"pixels must be 'old' or 'all', and temperature positive; received {pixels!r}, {temperature!r}."
            )
        self.temperature = temperature
        self.pixels = pixels

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        old = teacher["logits"].shape[-1]
        channels = student["logits"].shape[-1]
        # The teacher's softmax is over the old classes, the student's over all its channels.
        targets = tf.nn.softmax(teacher["logits"] / self.temperature)
        targets = tf.pad(targets, [[0, 0], [0, 0], [0, 0], [0, channels - old]])
        losses = tf.nn.softmax_cross_entropy_with_logits(targets, student["logits"] / self.temperature)
        return masked_mean(losses, labels < old) if self.pixels == "old" else tf.reduce_mean(losses)


_PIXELS = Setting(
    "distill_pixels", "old", "cls and cls_t: the pixels labelled background or an old class, or all.", ("old", "all")
)
_TEMPERATURE = Setting(
    "temperature", 1.0, "T of cls_t.", valid=lambda t: 0 < t < math.inf, demand="be a positive number"
)


class Cls(Algorithm):
    name = "cls"
    settings = (_PIXELS,)

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [OutputLoss(weight=weight, pixels=settings["distill_pixels"], name=self.name)]


class ClsT(Algorithm):
    name = "cls_t"
    weight = 4.0
    settings = (_TEMPERATURE, _PIXELS)

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        temperature = settings["temperature"]
        pixels = settings["distill_pixels"]
        return [OutputLoss(weight=weight, temperature=temperature, pixels=pixels, name=self.name)]
