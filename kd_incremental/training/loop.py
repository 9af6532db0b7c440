"""The updates of one step: checkpoints, signals, and the guard against divergence."""

import logging
import math
import signal
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import DivergedError, StoppedError
from kd_incremental.core.paper import WEIGHT_DECAY
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.training.checkpoint import restore_checkpoint, save_checkpoint
from kd_incremental.training.lesson import Lesson
from kd_incremental.training.progress import Progress
from kd_incremental.training.signals import deferred_signals

log = logging.getLogger(__name__)


def trace_update(distiller: Distiller, strategy: tf.distribute.Strategy) -> Callable[[Any], dict[str, tf.Tensor]]:
    """One `train_step` on every replica, returning that update's global losses.

    `Model.fit` would do, but fails on several workers (keras-team/keras issue 20585).
    """

    def on_replica(batch: Any) -> dict[str, tf.Tensor]:
        distiller.reset_metrics()
        return distiller.train_step(batch)

    step = tf.function(on_replica, jit_compile=True, autograph=False) if distiller.jit_compile else on_replica

    @tf.function(autograph=False)
    def update(batch: Any) -> dict[str, tf.Tensor]:
        logs = strategy.run(tf.autograph.experimental.do_not_convert(step), [batch])
        return {name: strategy.reduce("MEAN", value, axis=None) for name, value in logs.items()}

    return update


def _make_distiller(lesson: Lesson, schedule: Callable[[int], float]) -> Distiller:
    config, teacher = lesson.config, lesson.teacher
    with lesson.cluster.strategy.scope():
        distiller = Distiller(lesson.student, teacher, config.losses() if teacher else (), weight_decay=WEIGHT_DECAY)
        optimizer = Momentum(schedule)
        if config.precision == "mixed_float16":
            optimizer = keras.optimizers.LossScaleOptimizer(optimizer)
        distiller.compile(optimizer, jit_compile=config.xla)
        optimizer.build(lesson.student.trainable_variables)
    return distiller


def run_updates(lesson: Lesson, progress: Progress) -> None:
    """Trains the student, from the checkpoint if there is one."""
    config, cluster, checkpoint, updates = lesson.config, lesson.cluster, lesson.checkpoint, lesson.planned.updates
    schedule = polynomial_decay(config.incremental_lr if lesson.teacher else config.base_lr, updates)
    distiller = _make_distiller(lesson, schedule)
    state = [*distiller.student.weights, *distiller.optimizer.variables]
    with cluster.strategy.scope():
        saved = restore_checkpoint(checkpoint, state)
    cluster.require_agreement(saved)
    if saved:
        log.info("Resuming after update %d, from %s", saved, checkpoint)
    remaining = range(saved, updates)
    dataset = cluster.strategy.distribute_datasets_from_function(lambda part: lesson.batches(remaining, part))
    update = trace_update(distiller, cluster.strategy)

    def diverged(what: str, done: int) -> DivergedError:
        kept = (
            f"The checkpoint of update {saved} is kept in {checkpoint}." if saved else "Nothing of this step was saved."
        )
        return DivergedError(
            f"{checkpoint.parent.name}, update {done}: {what}. {kept} "
            "Lower the learning rate or --lambda_d, in a new --output_dir."
        )

    with deferred_signals() as received:
        for done, batch in zip(range(saved + 1, updates + 1), dataset, strict=False):
            logs = {name: float(value) for name, value in update(batch).items()}
            if broken := [f"{name} is {value}" for name, value in logs.items() if not math.isfinite(value)]:
                raise diverged(", ".join(broken), done)
            progress.update(done, logs, float(schedule(done - 1)))
            # A signal to one worker stops them all after the same update.
            stop = cluster.total(np.array(received[:1] or [0]))[0]
            if stop or done % config.checkpoint_every == 0 or done == updates:
                values = [variable.numpy() for variable in state]
                if name := _first_non_finite(state, values):
                    raise diverged(f"{name} is no longer finite", done)
                if cluster.is_chief:
                    save_checkpoint(checkpoint, values, done)
                saved = done
            if stop:
                message = (
                    f"Stopped and saved after update {done} of {checkpoint.parent.name}. The same command resumes."
                )
                raise StoppedError(message, received[0] if received else signal.SIGTERM)
    if received:  # It came while the last checkpoint was being written.
        raise StoppedError(f"Stopped and saved at the end of {checkpoint.parent.name}.", received[0])


def _first_non_finite(variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> str | None:
    return next((v.path for v, value in zip(variables, values, strict=True) if not np.isfinite(value).all()), None)
