"""A pass over a step's whole images, shared among the workers and saved as it goes."""

import itertools
import logging
import signal
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import Arrays, read_arrays, write_arrays
from kd_incremental.core.bars import Bar
from kd_incremental.core.errors import StoppedError
from kd_incremental.devices.cluster import Cluster
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.feeding.dataset import Split
from kd_incremental.feeding.pipeline import whole_images
from kd_incremental.methods.lesson import Example
from kd_incremental.training.signals import deferred_signals

log = logging.getLogger(__name__)

# Images between checkpoints. It is fixed because it decides the order of the sums, and so their last bits.
PART = 128


@dataclass(frozen=True)
class ImagePass:
    """The `Images` of `methods/lesson.py`."""

    split: Split
    table: np.ndarray
    hidden: list[int] | None
    checkpoint: Path
    cluster: Cluster

    def __len__(self) -> int:
        return len(self.split)

    def shows(self, name: str) -> bool:
        return self.split.shows(name)

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        cluster, step = self.cluster, self.checkpoint.parent.name
        total = read_arrays(self.checkpoint, "Delete it to start this pass again.") if self.checkpoint.exists() else {}
        done = int(total.pop("images_done", 0))
        cluster.require_agreement(done)
        if done:
            log.info("Resuming after image %d, from %s", done, self.checkpoint)
        with deferred_signals() as received, tensor_float_32(False), Bar("Counting", len(self), "images", done) as bar:
            while done < len(self):
                places = np.arange(done, min(done + PART, len(self)))[cluster.rank :: cluster.workers]
                pairs = whole_images(self.split.take(places), self.table).as_numpy_iterator()
                examples = ((place, *pair) for place, pair in zip(places, pairs, strict=True))
                part = measure(bar.over(itertools.takewhile(lambda _: not received, examples), cluster.workers))
                if cluster.total(np.array([len(received)]))[0]:
                    message = f"Stopped in {step}; its pass is saved up to image {done}. The same command resumes."
                    raise StoppedError(message, received[0] if received else signal.SIGTERM)
                total = {name: total.get(name, 0) + cluster.total(value) for name, value in part.items()}
                done = min(done + PART, len(self))
                if cluster.is_chief:
                    write_arrays(self.checkpoint, {**total, "images_done": done})
        if received:  # It came while the last checkpoint was being written.
            raise StoppedError(f"Stopped and saved at the end of the pass of {step}.", received[0])
        return total
