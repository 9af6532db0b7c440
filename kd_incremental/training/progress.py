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


class Progress:
    """Follows one step. `updates_to_come` belong to the steps after it; without a `logdir` nothing is written."""

    def __init__(self, step: int, updates: int, updates_to_come: int, logdir: Path | None) -> None:
        self._step = step
        self._updates = updates
        self._to_come = updates_to_come
        self._writer = tf.summary.create_file_writer(str(logdir)) if logdir else tf.summary.create_noop_writer()
        self._first: tuple[int, float] | None = None
        self._next_line = 0.0
        self._bar: Bar | None = None

    def update(self, done: int, logs: dict[str, float], schedule: Callable[[int], float]) -> None:
        def rate() -> float:
            with tf.device("CPU"):  # On a GPU it would wait for the queued updates.
                return float(schedule(done - 1))

        now = time.monotonic()
        if done % _UPDATES_BETWEEN_SUMMARIES == 0 or done in (1, self._updates):
            self._write({**logs, "learning_rate": rate()}, done)
        if self._first is None:  # The first update includes tracing, so the clock starts after it.
            self._first = (done, now)
            self._next_line = now + 2
            self._bar = Bar(f"Step {self._step}", self._updates, "updates", done - 1)
        # The total is mostly weight decay in some networks, so it goes to TensorBoard alone.
        terms = "  ".join(f"{name} {value:.4g}" for name, value in logs.items() if name != "loss")
        if self._bar and self._bar.is_drawn:
            self._bar.advance(note=terms)
            if done < self._updates:
                return
            self._bar.close()
        if now >= self._next_line or done == self._updates:
            self._next_line = now + SECONDS_BETWEEN_LINES
            pace = (now - self._first[1]) / max(done - self._first[0], 1)
            left = duration(pace * (self._updates - done + self._to_come))
            log.info(f"step {self._step}  update {done}/{self._updates}  {terms}  rate {rate():.2e}  left {left}")

    def scores(self, metrics: dict[str, Any]) -> None:
        means = {name: metrics[name] for name in ("miou", "miou_old", "miou_new", "mpa", "mca")}
        self._write({f"eval/{name}": value for name, value in means.items() if value is not None}, self._updates)

    def close(self) -> None:
        if self._bar:
            self._bar.close()
        self._writer.close()

    def _write(self, values: dict[str, float], update: int) -> None:
        with tf.device("CPU"), self._writer.as_default(step=update):
            for name, value in values.items():
                tf.summary.scalar(name, value)
