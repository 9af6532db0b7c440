"""Distillation on features: L_enc and L_dec."""

from __future__ import annotations

from collections.abc import Sequence

from kd_incremental.core.lazy import tf
from kd_incremental.core.model_spec import BLOCKS, BRANCHES
from kd_incremental.distillation.algorithm import Algorithm, Setting, Settings
from kd_incremental.distillation.loss import Features, Loss


class FeatureLoss(Loss):
    """The mean squared error between the student's and the teacher's features.

    This is Eq. 6 on the encoder's output, and Eq. 7 on the decoder's four branches. The equations sum over elements
    where the authors' code takes the mean, as we do; the weight absorbs the constant.

    Args:
        features: The names of the features to compare, such as ["encoder"], or "branch1" to "branch4".
        weight: lambda_D.
        name: The term's name in logs.
    """

    def __init__(self, features: Sequence[str] = ("encoder",), *, weight: float = 1.0, name: str = "feature") -> None:
        super().__init__(features, weight=weight, name=name)

    def __call__(self, student: Features, teacher: Features, labels: tf.Tensor) -> tf.Tensor:
        """Computes each feature's mean squared error, and averages those.

        Args:
            student: Holds each of `self.features`: [batch, rows, columns, channels].
            teacher: Holds the same. Of a feature with a channel for each class, it has only the old classes.
            labels: Not used.

        Returns:
            A scalar.
        """
        errors = [_mean_squared_error(student[name], teacher[name]) for name in self.features]
        return tf.add_n(errors) / len(errors)


def _mean_squared_error(student: tf.Tensor, teacher: tf.Tensor) -> tf.Tensor:
    """Returns the mean squared error on the channels that the teacher has, which leaves the new classes out."""
    if student.shape[-1] != teacher.shape[-1]:
        student = student[..., : teacher.shape[-1]]
    return tf.reduce_mean(tf.math.squared_difference(student, teacher))


class Enc(Algorithm):
    """`--loss=enc`: distils the encoder's output (Eq. 6), or the outputs of all its five blocks."""

    name = "enc"
    weight = 10.0
    settings = (
        Setting(
            name="enc_blocks",
            default="last",
            help="enc: the encoder's last block (default), or all five.",
            choices=("last", "all"),
            changes_row=True,
        ),
    )

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        features = BLOCKS if settings["enc_blocks"] == "all" else ["encoder"]
        return [FeatureLoss(features, weight=weight, name=self.name)]


def _are_distinct_branches(numbers: tuple[int, ...]) -> bool:
    """Returns whether `numbers` holds at least one of 1 to 4, nothing else, and nothing twice."""
    distinct = set(numbers)
    return bool(distinct) and distinct <= {1, 2, 3, 4} and len(distinct) == len(numbers)


class Dec(Algorithm):
    """`--loss=dec`: distils the outputs of the ASPP's dilated branches (Eq. 7)."""

    name = "dec"
    decoders = ("v2",)  # Only its branches have a channel for each class.
    weight = 10.0
    settings = (
        Setting(
            name="dec_branches",
            default=(1, 2, 3, 4),
            help="dec: the branches to distil. Default: 1,2,3,4.",
            valid=_are_distinct_branches,
            demand="name some of 1,2,3,4, each once",
            changes_row=True,
        ),
    )

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        branches = [BRANCHES[number - 1] for number in settings["dec_branches"]]
        return [FeatureLoss(branches, weight=weight, name=self.name)]
