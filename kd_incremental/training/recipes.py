"""The losses, optimiser and schedule of a step: the paper's, or those of later work."""

from collections.abc import Callable

import keras
import numpy as np

from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.loss import Supervision, has_own_cross_entropy
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.methods.nesterov import DecayToZero, Nesterov
from kd_incremental.models.deeplab.aspp_v3 import AsppV3
from kd_incremental.training.active_step import ActiveStep

DROPOUT = 0.1


def schedule_of(active: ActiveStep) -> Callable[[int], float]:
    config = active.config
    start = config.incremental_lr if active.teacher else config.base_lr
    return (
        polynomial_decay(start, active.updates)
        if config.recipe == "paper"
        else DecayToZero(start, active.updates, config.warmup)
    )


def make_distiller(active: ActiveStep) -> Distiller:
    config = active.config
    student = active.student
    paper = active.config.recipe == "paper"
    weighted = zip(config.algorithms, config.lambda_d, strict=True)
    losses = [loss for algorithm, weight in weighted for loss in algorithm.losses_for(active, weight)]
    if not paper and not any(map(has_own_cross_entropy, losses)):
        losses.append(Supervision())
    if isinstance(student.head, AsppV3) and active.teacher is None:
        student.head.use_dropout(DROPOUT, active.seed)
    with active.cluster.strategy.scope():
        distiller = Distiller(student, active.teacher, losses, weight_decay=WEIGHT_DECAY * paper)
        distiller._trust_labels()
        optimizer = Momentum(schedule_of(active)) if paper else _nesterov(active)
        active.updates_done = optimizer.iterations
        if config.precision == "mixed_float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        distiller.compile(optimizer, jit_compile=config.xla)
        optimizer.build(student.trainable_variables)
    return distiller


def _nesterov(active: ActiveStep) -> Nesterov:
    """The optimiser of later work. It decays every trainable variable, or for some methods only the new classes."""
    config = active.config
    decoder = active.student.head
    methods = config.algorithms if active.teacher else ()
    new = np.arange(active.student.output_channels) >= len(active.step.old)
    new_factor = max((algorithm.new_classifier_factor for algorithm in methods), default=1.0)
    others_decay = not any(algorithm.decays_only_new_classifier for algorithm in methods)
    of_decoder = {*map(id, decoder.weights)}
    factors = []
    decays = []
    for variable in active.student.trainable_variables:
        is_new = new if variable is decoder.kernel or variable is decoder.bias else np.False_
        factors.append(
            (config.decoder_lr_factor if id(variable) in of_decoder else 1) * np.where(is_new, new_factor, 1)
        )
        decays.append(WEIGHT_DECAY * (is_new | others_decay))
    return Nesterov(schedule_of(active), factors, decays)
