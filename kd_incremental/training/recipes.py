"""The losses, optimiser and schedule of a step: the paper's, or those of later work."""

from collections.abc import Callable

import keras
import numpy as np

from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.loss import Supervision, has_own_cross_entropy
from kd_incremental.distillation.nesterov import DecayToZero, Nesterov
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.models.aspp_v3 import AsppV3
from kd_incremental.training.lesson import Lesson

DROPOUT = 0.1


def schedule_of(lesson: Lesson) -> Callable[[int], float]:
    config = lesson.config
    start = config.incremental_lr if lesson.teacher else config.base_lr
    return (
        polynomial_decay(start, lesson.updates)
        if config.recipe == "paper"
        else DecayToZero(start, lesson.updates, config.warmup)
    )


def make_distiller(lesson: Lesson) -> Distiller:
    config, student, paper = lesson.config, lesson.student, lesson.config.recipe == "paper"
    weighted = zip(config.methods, config.lambda_d, strict=True)
    losses = [loss for method, weight in weighted for loss in method.losses_for(lesson, weight)]
    if not paper and not any(map(has_own_cross_entropy, losses)):
        losses.append(Supervision())
    if isinstance(student.aspp, AsppV3) and lesson.teacher is None:
        student.aspp.use_dropout(DROPOUT, lesson.seed)
    with lesson.cluster.strategy.scope():
        distiller = Distiller(student, lesson.teacher, losses, weight_decay=WEIGHT_DECAY * paper)
        distiller._trust_labels()
        optimizer = Momentum(schedule_of(lesson)) if paper else _nesterov(lesson)
        lesson.updates_done = optimizer.iterations
        if config.precision == "mixed_float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        distiller.compile(optimizer, jit_compile=config.xla)
        optimizer.build(student.trainable_variables)
    return distiller


def _nesterov(lesson: Lesson) -> Nesterov:
    """The decay reaches every trainable variable, unless the method keeps it to the new classes."""
    config, decoder = lesson.config, lesson.student.aspp
    methods = config.methods if lesson.teacher else []
    new = np.arange(lesson.student.output_channels) >= len(lesson.step.old)
    new_factor = max((method.new_classifier_factor for method in methods), default=1.0)
    others_decay = not any(method.decays_only_new_classifier for method in methods)
    of_decoder, factors, decays = {*map(id, decoder.weights)}, [], []
    for variable in lesson.student.trainable_variables:
        is_new = new if variable is decoder.kernel or variable is decoder.bias else np.False_
        factors.append(
            (config.decoder_lr_factor if id(variable) in of_decoder else 1) * np.where(is_new, new_factor, 1)
        )
        decays.append(WEIGHT_DECAY * (is_new | others_decay))
    return Nesterov(schedule_of(lesson), factors, decays)
