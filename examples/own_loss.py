"""A loss of your own as a row of a table, beside two of the paper's methods.

    kd-incremental reproduce examples/own_loss.py

For the paper's task, make the setup Setup("voc", "19-1"), and add --preset=cpu_coco.
"""

import tensorflow as tf

import kd_incremental as kd
from kd_incremental.experiment.design import EF_CLS_T, FINE_TUNING, Method, Setup
from kd_incremental.experiment.tables import methods_by_step, summary


class CosineLoss(kd.Loss):
    """Keeps the direction of each of the encoder's feature vectors, whatever its length."""

    def __call__(self, student: dict, teacher: dict, labels: tf.Tensor) -> tf.Tensor:
        ours = tf.math.l2_normalize(student["encoder"], axis=-1)
        theirs = tf.math.l2_normalize(teacher["encoder"], axis=-1)
        return tf.reduce_mean(1 - tf.reduce_sum(ours * theirs, axis=-1))


COSINE = Method("cosine", "Cosine", {"loss": CosineLoss(["encoder"], weight=10)})
METHODS = [FINE_TUNING, EF_CLS_T, COSINE]
SETUP = Setup("shapes", "4-1")
TABLES = [
    summary("cosine", "Cosine distillation on drawn shapes", SETUP, METHODS),
    methods_by_step("cosine_steps", SETUP, METHODS),
]
