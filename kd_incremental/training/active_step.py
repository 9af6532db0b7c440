"""The step that is being trained, with everything that its training needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import is_background
from kd_incremental.core.scenario import Step, label_table
from kd_incremental.data.pipeline.batches import training_batches
from kd_incremental.devices.cluster import Cluster
from kd_incremental.models.network import Network
from kd_incremental.settings.config import Config
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.plan import PlannedStep

# Keeps the draws of losses and dropout apart from the step's other random draws, which use the same seed.
_RANDOM_STREAM = 3


@dataclass
class ActiveStep:
    """A step with its student, its teacher and its run's folder. Methods see it as a `StepContext`."""

    config: Config
    planned: PlannedStep
    student: Network
    teacher: Network | None
    """None in step 0."""
    cluster: Cluster
    folder: RunFolder
    teacher_file: Path | None
    """Where the teacher is stored: the model of the previous step, or `--base`."""
    updates_done: Any = None
    """The optimiser's variable that counts the updates. `make_distiller` sets it."""

    @property
    def step(self) -> Step:
        return self.planned.step

    @property
    def checkpoint(self) -> Path:
        """Returns the file in which the updates save their progress."""
        return self.folder.checkpoint_file(self.step.index)

    @property
    def updates(self) -> int:
        """Returns how many updates the whole step takes."""
        return self.planned.updates

    @property
    def settings(self) -> dict[str, Any]:
        """Returns every setting by its flag's name, with the output stride that the student really has."""
        return self.config.flat() | {"output_stride": self.student.encoder.stride}

    @property
    def epoch_length(self) -> int:
        """Returns the number of whole batches that the step's images make, and at least 1."""
        return max(len(self.planned.train) // self.config.batch_size, 1)

    def epoch(self, model: Network, feature: str) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """Runs `model` over this worker's part of one epoch, and yields each batch's named feature and its labels."""
        compute_feature = tf.function(lambda images: model.features(images)[feature], autograph=False)
        cluster = self.cluster
        # Batches of one device's size, so that this fits in memory wherever an update does.
        this_worker = tf.distribute.InputContext(cluster.workers, cluster.rank, cluster.replicas)
        count = self.epoch_length * cluster.replicas // cluster.workers
        with Bar("Measuring", count, "batches") as bar:
            for images, labels in bar.over(self.batches(range(self.epoch_length), this_worker)):
                yield compute_feature(images), labels

    def total(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum of one array from each worker. Every worker must call it."""
        return self.cluster.total(values)

    def seed(self) -> tf.Tensor:
        """Returns int32 [2]: a seed for random draws that depends only on the run's seed, the step and the update."""
        rng = np.random.default_rng([self.config.seed, self.step.index, _RANDOM_STREAM])
        of_step = int(rng.integers(2**31))
        return tf.stack([of_step, tf.cast(self.updates_done, tf.int32)])

    def teacher_state(self, name: str) -> SavedState:
        """Returns the arrays that the algorithm of that name saved beside the teacher."""
        assert self.teacher_file is not None
        return SavedState.beside(self.teacher_file, name)

    def batches(self, updates: range, context: tf.distribute.InputContext | None = None) -> tf.data.Dataset:
        """Returns the augmented crops and labels of the given updates; with a `context`, one worker's part of them."""
        images = self.planned.train
        return training_batches(
            images,
            label_table(images.class_names, self.step, self.config.protocol),
            updates=updates,
            batch_size=self.config.batch_size,
            crop_size=self.config.crop_size,
            fill=self.student.encoder.style.rgb_mean,
            seed=(self.config.seed, self.step.index),
            recipe=self.config.recipe,
            mirror=self.config.mirror,
            object_crops=self.config.object_crops,
            background=is_background(self.step.seen[0]),
            context=context,
        )
