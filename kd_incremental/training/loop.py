"""The updates of one step: checkpoints, signals, and the guard against divergence."""

import collections
import logging
import math
import signal
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import DivergedError, StoppedError
from kd_incremental.distillation.update import STOP, trace_update
from kd_incremental.training.active_step import ActiveStep
from kd_incremental.training.checkpoint import restore_checkpoint, save_checkpoint
from kd_incremental.training.progress import Progress
from kd_incremental.training.recipes import make_distiller, schedule_of
from kd_incremental.training.signals import deferred_signals

log = logging.getLogger(__name__)


# The losses are read this many updates late, so that a GPU always has work queued.
LAG = 3


def run_updates(active: ActiveStep, progress: Progress) -> None:
    """Trains the student, from the checkpoint if there is one."""
    config = active.config
    cluster = active.cluster
    checkpoint = active.checkpoint
    updates = active.planned.updates
    schedule = schedule_of(active)
    distiller = make_distiller(active)
    state = [*distiller.student.weights, *distiller.optimizer.variables]
    with cluster.strategy.scope():
        saved = restore_checkpoint(checkpoint, state)
    cluster.require_agreement(saved)
    if saved:
        log.info("Resuming after update %d, from %s", saved, checkpoint)
    remaining = range(saved, updates)
    dataset = cluster.strategy.distribute_datasets_from_function(lambda part: active.batches(remaining, part))
    update = trace_update(distiller, cluster.strategy)

    def diverged(what: str, done: int) -> DivergedError:
        kept = (
            f"The checkpoint of update {saved} is kept in {checkpoint}." if saved else "Nothing of this step was saved."
        )
        return DivergedError(
            f"{checkpoint.parent.name}, update {done}: {what}. {kept} "
            "Lower the learning rate or --lambda_d, in a new --output_dir."
        )

    def read(done: int, tensors: dict[str, tf.Tensor]) -> bool:
        """Checks and shows one update's losses. Returns whether a worker had a signal."""
        logs = {name: float(value) for name, value in tensors.items()}
        signalled = logs.pop(STOP) > 0
        if broken := [f"{name} is {value}" for name, value in logs.items() if not math.isfinite(value)]:
            raise diverged(", ".join(broken), done)
        progress.update(done, logs, schedule)
        return signalled

    unread: collections.deque[tuple[int, dict[str, tf.Tensor]]] = collections.deque()
    flags = tf.constant(0.0), tf.constant(1.0)
    with deferred_signals() as received:
        for done, batch in zip(range(saved + 1, updates + 1), dataset, strict=False):
            unread.append((done, update(batch, flags[bool(received)])))
            # Every worker reads the same flag after the same update, so they all stop together.
            stop = len(unread) > LAG and read(*unread.popleft())
            stop |= cluster.workers == 1 and bool(received)
            if stop or done % config.checkpoint_every == 0 or done == updates:
                while unread:  # Nothing is saved before every loss up to it is known to be finite.
                    stop |= read(*unread.popleft())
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
    if cluster.total(np.array([len(received)]))[0]:  # It came too late for the last update's flag.
        number = received[0] if received else signal.SIGTERM
        raise StoppedError(f"Stopped and saved at the end of {checkpoint.parent.name}.", number)


def _first_non_finite(variables: Sequence[keras.Variable], values: Sequence[np.ndarray]) -> str | None:
    return next((v.path for v, value in zip(variables, values, strict=True) if not np.isfinite(value).all()), None)
