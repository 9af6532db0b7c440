"""Distillation on features: L_enc and L_dec."""

from __future__ import annotations

from collections.abc import Sequence

from kd_incremental.core.lazy import tf
from kd_incremental.core.model_spec import BLOCKS, BRANCHES
from kd_incremental.distillation.algorithm import Algorithm, Setting, Settings
from kd_incremental.distillation.loss import Features, Loss


class FeatureLoss(Loss):
    """Eq. 6 on the encoder's output, or Eq. 7 on the decoder's branches.

    The mean squared error of each feature, averaged over the features. The equations sum over elements
    where the authors' code takes the mean; the weight absorbs the constant. Of a feature with a channel
    for each class, only the old classes count.
    """

    def __init__(self, features: Sequence[str] = ("encoder",), *, weight: float = 1.0, name: str = "feature") -> None:
        super().__init__(features, weight=weight, name=name)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        errors = [_mean_squared_error(student[name], teacher[name]) for name in self.features]
        return tf.add_n(errors) / len(errors)


def _mean_squared_error(student: tf.Tensor, teacher: tf.Tensor) -> tf.Tensor:
    if student.shape[-1] != teacher.shape[-1]:
        student = student[..., : teacher.shape[-1]]
    return tf.reduce_mean(tf.math.squared_difference(student, teacher))


class Enc(Algorithm):
    name = "enc"
    weight = 10.0
    settings = (
        Setting(
            "enc_blocks",
            "last",
            "enc: the encoder's last block (default), or all five.",
            ("last", "all"),
            changes_row=True,
        ),
    )

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        return [FeatureLoss(BLOCKS if settings["enc_blocks"] == "all" else ["encoder"], weight=weight, name=self.name)]


class Dec(Algorithm):
    name = "dec"
    decoders = ("v2",)  # Only its branches have a channel for each class.
    weight = 10.0
    settings = (
        Setting(
            "dec_branches",
            (1, 2, 3, 4),
            "dec: the branches to distil. Default: 1,2,3,4.",
            valid=lambda numbers: 0 < len(numbers) == len(set(numbers) & {1, 2, 3, 4}),
            demand="name some of 1,2,3,4, each once",
            changes_row=True,
        ),
    )

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        branches = [BRANCHES[number - 1] for number in settings["dec_branches"]]
        return [FeatureLoss(branches, weight=weight, name=self.name)]
