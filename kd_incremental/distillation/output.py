"""Distillation on the output layer: L_cls and L_cls-T."""

from __future__ import annotations

import math

from kd_incremental.core.errors import InputError
from kd_incremental.core.lazy import tf
from kd_incremental.devices.replicas import masked_mean
from kd_incremental.distillation.algorithm import Algorithm, Setting, Settings
from kd_incremental.distillation.loss import Features, Loss


class OutputLoss(Loss):
    """The cross-entropy between the teacher's and the student's probabilities of the old classes.

    This is Eq. 5, and Eq. 3 at temperature 1. As in the paper, there is no factor T squared.

    Args:
        weight: lambda_D.
        temperature: T of Eq. 4. Above 1, it softens both models' probabilities.
        pixels: "old" averages over the pixels labelled background or an old class, as the authors' code
            does. "all" averages over every pixel, void included.
        name: The term's name in logs.

    Raises:
        InputError: If `pixels` is neither of those, or the temperature is not positive.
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
        """Computes Eq. 5.

        Args:
            student: Holds "logits" [batch, height, width, classes].
            teacher: Holds "logits" [batch, height, width, old classes].
            labels: int32 [batch, height, width]. They only choose the pixels.

        Returns:
            A scalar. It is 0 if no pixel is chosen.
        """
        old = teacher["logits"].shape[-1]
        new = student["logits"].shape[-1] - old
        # The teacher's softmax is over the old classes, and the student's over all its channels.
        targets = tf.nn.softmax(teacher["logits"] / self.temperature)
        # Targets of 0 leave the new classes out of the sum.
        targets = tf.pad(targets, [[0, 0], [0, 0], [0, 0], [0, new]])
        losses = tf.nn.softmax_cross_entropy_with_logits(targets, student["logits"] / self.temperature)
        if self.pixels == "old":
            return masked_mean(losses, labels < old)
        return tf.reduce_mean(losses)


_PIXELS = Setting(
    name="distill_pixels",
    default="old",
    help="cls and cls_t: the pixels labelled background or an old class, or all.",
    choices=("old", "all"),
)
_TEMPERATURE = Setting(
    name="temperature",
    default=1.0,
    help="T of cls_t.",
    valid=lambda temperature: 0 < temperature < math.inf,
    demand="be a positive number",
)


class Cls(Algorithm):
    """`--loss=cls`: distils the output at temperature 1 (Eq. 3)."""

    name = "cls"
    settings = (_PIXELS,)

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [OutputLoss(weight=weight, pixels=settings["distill_pixels"], name=self.name)]


class ClsT(Algorithm):
    """`--loss=cls_t`: distils the output at `--temperature` (Eq. 5)."""

    name = "cls_t"
    weight = 4.0
    settings = (_TEMPERATURE, _PIXELS)

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        temperature = settings["temperature"]
        pixels = settings["distill_pixels"]
        return [OutputLoss(weight=weight, temperature=temperature, pixels=pixels, name=self.name)]
