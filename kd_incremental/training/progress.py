"""Progress on standard error and in TensorBoard."""

import logging
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tensorflow as tf

from kd_incremental.core.bars import SECONDS_BETWEEN_LINES, Bar
from kd_incremental.training.estimate import duration

log = logging.getLogger(__name__)

_UPDATES_BETWEEN_SUMMARIES = 10
_SECONDS_TO_FIRST_LINE = 2


class Progress:
    """Shows the progress of one step.

    Args:
        step: The step's number.
        updates: How many updates it takes.
        updates_to_come: How many the steps after it take, which count towards the time left.
        logdir: The folder for TensorBoard's files, or None to write none.
    """

    def __init__(self, step: int, updates: int, updates_to_come: int, logdir: Path | None) -> None:
        self._step = step
        self._updates = updates
        self._updates_to_come = updates_to_come
        self._writer = tf.summary.create_file_writer(str(logdir)) if logdir else tf.summary.create_noop_writer()
        # The first update includes tracing, so the clock and the bar start after it.
        self._bar: Bar | None = None
        self._start_time = 0.0
        self._done_at_start = 0
        self._next_line_time = 0.0

    def update(self, done: int, logs: dict[str, float], schedule: Callable[[int], float]) -> None:
        """Reports the losses `logs` of update number `done`, from 1. `schedule` gives the learning rate, from 0."""

        def learning_rate() -> float:
            with tf.device("CPU"):  # On a GPU it would wait for the queued updates.
                return float(schedule(done - 1))

        now = time.monotonic()
        is_last = done == self._updates
        if done == 1 or is_last or done % _UPDATES_BETWEEN_SUMMARIES == 0:
            self._write({**logs, "learning_rate": learning_rate()}, done)
        if self._bar is None:
            self._start_time = now
            self._done_at_start = done
            self._next_line_time = now + _SECONDS_TO_FIRST_LINE
            self._bar = Bar(f"Step {self._step}", self._updates, "updates", done - 1)
        # The total is mostly weight decay in some networks, so it goes to TensorBoard alone.
        terms = "  ".join(f"{name} {value:.4g}" for name, value in logs.items() if name != "loss")
        if self._bar.is_drawn:
            self._bar.advance(note=terms)
            if not is_last:
                return
            self._bar.close()  # The last line below takes its place.
        if is_last or now >= self._next_line_time:
            self._next_line_time = now + SECONDS_BETWEEN_LINES
            rate = learning_rate()
            left = duration(self._seconds_left(done, now))
            log.info(f"step {self._step}  update {done}/{self._updates}  {terms}  rate {rate:.2e}  left {left}")

    def scores(self, metrics: dict[str, Any]) -> None:
        """Writes the step's mean scores to TensorBoard."""
        means = {name: metrics[name] for name in ("miou", "miou_old", "miou_new", "mpa", "mca")}
        self._write({f"eval/{name}": value for name, value in means.items() if value is not None}, self._updates)

    def close(self) -> None:
        if self._bar:
            self._bar.close()
        self._writer.close()

    def _seconds_left(self, done: int, now: float) -> float:
        """Returns the time that the rest of the run's updates will take at this step's pace so far."""
        seconds_per_update = (now - self._start_time) / max(done - self._done_at_start, 1)
        return seconds_per_update * (self._updates - done + self._updates_to_come)

    def _write(self, values: dict[str, float], update: int) -> None:
        """Writes scalars to TensorBoard."""
        with tf.device("CPU"), self._writer.as_default(step=update):
            for name, value in values.items():
                tf.summary.scalar(name, value)
