"""The losses, optimiser and schedule of a step, by `--recipe`: the paper's, or those of later papers."""

from collections.abc import Callable

import keras
import numpy as np

from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.loss import Loss, Supervision, has_own_cross_entropy
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.methods.nesterov import DecayToZero, Nesterov
from kd_incremental.models.deeplab.aspp_v3 import AsppV3
from kd_incremental.training.active_step import ActiveStep

DROPOUT = 0.1
"""The dropout rate of DeepLab-v3's decoder in step 0."""


def schedule_of(active: ActiveStep) -> Callable[[int], float]:
    """Returns the step's learning rate as a function of the number of updates done."""
    config = active.config
    initial_rate = config.incremental_lr if active.teacher else config.base_lr
    if config.recipe == "paper":
        return polynomial_decay(initial_rate, active.updates)
    return DecayToZero(initial_rate, active.updates, config.warmup)


def make_distiller(active: ActiveStep) -> Distiller:
    """Returns the step's `Distiller`, compiled and with its optimiser's variables built. Sets `active.updates_done`."""
    config = active.config
    student = active.student
    is_paper_recipe = config.recipe == "paper"
    losses = _losses(active)
    if isinstance(student.head, AsppV3) and active.teacher is None:
        student.head.use_dropout(DROPOUT, active.seed)
    # The paper's weight decay is a term of the loss. In the later recipe, the optimiser applies it.
    weight_decay = WEIGHT_DECAY if is_paper_recipe else 0.0
    with active.cluster.strategy.scope():
        distiller = Distiller(student, active.teacher, losses, weight_decay=weight_decay)
        distiller._trust_labels()
        optimizer = Momentum(schedule_of(active)) if is_paper_recipe else _nesterov(active)
        active.updates_done = optimizer.iterations
        if config.precision == "mixed_float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        distiller.compile(optimizer, jit_compile=config.xla)
        optimizer.build(student.trainable_variables)
    return distiller


def _losses(active: ActiveStep) -> list[Loss]:
    """Returns the methods' losses for this step, and the later recipe's cross-entropy unless a method has its own."""
    config = active.config
    losses = []
    for algorithm, weight in zip(config.algorithms, config.lambda_d, strict=True):
        losses += algorithm.losses_for(active, weight)
    if config.recipe != "paper" and not any(map(has_own_cross_entropy, losses)):
        losses.append(Supervision())
    return losses


def _nesterov(active: ActiveStep) -> Nesterov:
    """Returns the later recipe's optimiser, with a factor on the rate and a weight decay for each variable.

    The decoder learns `--decoder_lr_factor` times as fast as the encoder. After step 0, a method may also speed up the
    classifier's channels for the new classes, and may limit the weight decay to those.
    """
    config = active.config
    decoder = active.student.head
    algorithms = config.algorithms if active.teacher else ()
    new_class_factor = max((algorithm.new_classifier_factor for algorithm in algorithms), default=1.0)
    decays_everything = not any(algorithm.decays_only_new_classifier for algorithm in algorithms)
    is_new_channel = np.arange(active.student.output_channels) >= len(active.step.old)
    decoder_ids = {id(variable) for variable in decoder.weights}
    rate_factors = []
    weight_decays = []
    for variable in active.student.trainable_variables:
        is_classifier = variable is decoder.kernel or variable is decoder.bias
        is_new = is_new_channel if is_classifier else np.False_  # For each channel, or for the whole variable.
        layer_factor = config.decoder_lr_factor if id(variable) in decoder_ids else 1
        rate_factors.append(layer_factor * np.where(is_new, new_class_factor, 1))
        weight_decays.append(np.where(is_new | decays_everything, WEIGHT_DECAY, 0.0))
    return Nesterov(schedule_of(active), rate_factors, weight_decays)
