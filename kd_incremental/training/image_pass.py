"""A pass of ridge over a step's images, which the workers share and which resumes."""

import itertools
import logging
import signal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import read_arrays, write_arrays
from kd_incremental.core.bars import Bar
from kd_incremental.core.errors import StoppedError
from kd_incremental.data.pipeline.batches import whole_images
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.devices.cluster import Cluster
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.ridge.increment import Increment, groups
from kd_incremental.ridge.protocols import Example, Measure
from kd_incremental.ridge.sketches import Fingerprint
from kd_incremental.training.signals import deferred_signals

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ImagePass:
    """The `Images` of `ridge/protocols.py`, from a cached split. There is a checkpoint after each group."""

    split: Split
    table: np.ndarray
    """From the data's labels to the model's channels."""
    from_user: bool
    checkpoint: Path
    cluster: Cluster

    def __len__(self) -> int:
        return len(self.split)

    def shows(self, name: str) -> bool:
        return self.split.shows(name)

    def fingerprints(self) -> list[Fingerprint]:
        """The cache has no file names, only ids. Those of Roboflow's copies still tell which photo each was."""
        examples = self.read(range(len(self)))
        return [Fingerprint.of(each.image, f"{name}.png") for name, each in zip(self.split.ids, examples, strict=True)]

    def read(self, places: Sequence[int]) -> Iterator[Example]:
        pairs = whole_images(self.split.take(np.array(places, np.int64)), self.table).as_numpy_iterator()
        return (Example(place, image, labels) for place, (image, labels) in zip(places, pairs, strict=True))

    def accumulate(self, places: Sequence[int], measure: Measure) -> Increment:
        cluster = self.cluster
        step = self.checkpoint.parent.name
        total, done = self._resumed()
        with deferred_signals() as received, tensor_float_32(False), Bar("Fitting", len(places), "images", done) as bar:
            for group in groups(places[done:]):
                ours = itertools.takewhile(lambda _: not received, self.read(group[cluster.rank :: cluster.workers]))
                part = measure(bar.over(ours, cluster.workers))
                if cluster.total(np.array([len(received)]))[0]:
                    message = f"Stopped in {step}; its pass is saved up to image {done}. The same command resumes."
                    raise StoppedError(message, received[0] if received else signal.SIGTERM)
                total += part.across_workers(group, cluster.total)
                done += len(group)
                if cluster.is_chief:
                    write_arrays(self.checkpoint, {**total.arrays(), "images_done": done})
        if received:  # It came while the last checkpoint was being written.
            raise StoppedError(f"Stopped and saved at the end of the pass of {step}.", received[0])
        return total

    def _resumed(self) -> tuple[Increment, int]:
        """Returns the checkpoint's sum and its number of images. A pass that an earlier format began starts again."""
        stored = read_arrays(self.checkpoint, "Delete it to start this pass again.") if self.checkpoint.exists() else {}
        done = int(stored.pop("images_done")) if "entries" in stored else 0
        self.cluster.require_agreement(done)
        if not done:
            return Increment(), 0
        log.info("Resuming after image %d, from %s", done, self.checkpoint)
        return Increment.from_arrays(stored), done
