"""The updates of one step: checkpoints, signals, and the guard against divergence."""

import collections
import logging
import math
import signal
from collections.abc import Callable, Sequence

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
    """Trains the student through the step's updates, from its checkpoint if there is one.

    Raises:
        DivergedError: If a loss or a variable is no longer finite. The last good checkpoint is kept.
        StoppedError: After SIGINT or SIGTERM, once a checkpoint is saved.
    """
    cluster = active.cluster
    distiller = make_distiller(active)
    checkpointer = _Checkpointer(active, [*distiller.student.weights, *distiller.optimizer.variables])
    remaining = range(checkpointer.restore(), active.updates)
    dataset = cluster.strategy.distribute_datasets_from_function(lambda worker: active.batches(remaining, worker))
    update = trace_update(distiller, cluster.strategy)
    losses = _UnreadLosses(progress, schedule_of(active), checkpointer)
    # An update carries one of these flags to every worker, so that they all stop after the same update.
    go_on = tf.constant(0.0)
    please_stop = tf.constant(1.0)
    step_name = active.checkpoint.parent.name

    with deferred_signals() as received:
        for index, batch in zip(remaining, dataset, strict=False):
            done = index + 1
            losses.add(done, update(batch, please_stop if received else go_on))
            must_stop = losses.read(all_but=LAG)
            if received and cluster.workers == 1:  # A lone worker need not wait for its own flag.
                must_stop = True
            if must_stop or done % active.config.checkpoint_every == 0 or done == active.updates:
                must_stop |= losses.read(all_but=0)  # Nothing is saved until every loss so far is known to be finite.
                checkpointer.save(done)
            if must_stop:
                message = f"Stopped and saved after update {done} of {step_name}. The same command resumes."
                raise StoppedError(message, _signal_number(received))

    # A signal may have come too late for the last update's flag.
    (late_signals,) = cluster.total(np.array([len(received)]))
    if late_signals:
        raise StoppedError(f"Stopped and saved at the end of {step_name}.", _signal_number(received))


def _signal_number(received: Sequence[int]) -> int:
    """Returns the signal that this process received, or SIGTERM if it stops for another worker's."""
    return received[0] if received else signal.SIGTERM


class _Checkpointer:
    """Saves and restores a step's variables, and never saves any that are not finite."""

    def __init__(self, active: ActiveStep, variables: Sequence[keras.Variable]) -> None:
        self._file = active.checkpoint
        self._cluster = active.cluster
        self._variables = variables
        self._updates_saved = 0

    def restore(self) -> int:
        """Loads the checkpoint if there is one, and returns the number of updates done."""
        with self._cluster.strategy.scope():
            self._updates_saved = restore_checkpoint(self._file, self._variables)
        self._cluster.require_agreement(self._updates_saved)
        if self._updates_saved:
            log.info("Resuming after update %d, from %s", self._updates_saved, self._file)
        return self._updates_saved

    def save(self, done: int) -> None:
        """Saves the state after `done` updates. Raises DivergedError instead if a variable is not finite."""
        values = [variable.numpy() for variable in self._variables]
        for variable, value in zip(self._variables, values, strict=True):
            if not np.isfinite(value).all():
                raise self.divergence(f"{variable.path} is no longer finite", done)
        if self._cluster.is_chief:
            save_checkpoint(self._file, values, done)
        self._updates_saved = done

    def divergence(self, symptom: str, done: int) -> DivergedError:
        """Returns the error for a step that diverged at update `done`. It says which checkpoint is left."""
        if self._updates_saved:
            kept = f"The checkpoint of update {self._updates_saved} is kept in {self._file}."
        else:
            kept = "Nothing of this step was saved."
        return DivergedError(
            f"{self._file.parent.name}, update {done}: {symptom}. {kept} "
            "Lower the learning rate or --lambda_d, in a new --output_dir."
        )


class _UnreadLosses:
    """Queues what the updates return. Reading a tensor waits for its update, so the newest are best left unread."""

    def __init__(self, progress: Progress, schedule: Callable[[int], float], checkpointer: _Checkpointer) -> None:
        self._progress = progress
        self._schedule = schedule
        self._checkpointer = checkpointer
        self._queue: collections.deque[tuple[int, dict[str, tf.Tensor]]] = collections.deque()

    def add(self, done: int, tensors: dict[str, tf.Tensor]) -> None:
        self._queue.append((done, tensors))

    def read(self, all_but: int) -> bool:
        """Checks and shows the losses of all but the newest `all_but` updates.

        Returns:
            Whether a worker asked to stop in one of those updates.

        Raises:
            DivergedError: If a loss is not finite.
        """
        is_asked_to_stop = False
        while len(self._queue) > all_but:
            done, tensors = self._queue.popleft()
            logs = {name: float(value) for name, value in tensors.items()}
            is_asked_to_stop |= logs.pop(STOP) > 0
            not_finite = [f"{name} is {value}" for name, value in logs.items() if not math.isfinite(value)]
            if not_finite:
                raise self._checkpointer.divergence(", ".join(not_finite), done)
            self._progress.update(done, logs, self._schedule)
        return is_asked_to_stop
