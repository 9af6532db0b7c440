"""One step in progress."""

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


@dataclass
class ActiveStep:
    """A step with its student, its teacher and its folder. Methods see it as a `StepContext`."""

    config: Config
    planned: PlannedStep
    student: Network
    teacher: Network | None
    cluster: Cluster
    folder: RunFolder
    teacher_file: Path | None
    updates_done: Any = None
    """The optimiser's count, once there is one."""

    @property
    def step(self) -> Step:
        return self.planned.step

    @property
    def checkpoint(self) -> Path:
        return self.folder.checkpoint_file(self.step.index)

    @property
    def updates(self) -> int:
        return self.planned.updates

    @property
    def settings(self) -> dict[str, Any]:
        return self.config.flat() | {"output_stride": self.student.encoder.stride}

    @property
    def epoch_length(self) -> int:
        return max(len(self.planned.train) // self.config.batch_size, 1)

    def epoch(self, model: Network, feature: str) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        read = tf.function(lambda images: model.features(images)[feature], autograph=False)
        # Batches of one device's size, so that a pass fits wherever an update does.
        part = tf.distribute.InputContext(self.cluster.workers, self.cluster.rank, self.cluster.replicas)
        count = self.epoch_length * self.cluster.replicas // self.cluster.workers
        with Bar("Measuring", count, "batches") as bar:
            for images, labels in bar.over(self.batches(range(self.epoch_length), part)):
                yield read(images), labels

    def total(self, values: np.ndarray) -> np.ndarray:
        return self.cluster.total(values)

    def seed(self) -> tf.Tensor:
        first = np.random.default_rng([self.config.seed, self.step.index, 3]).integers(2**31)
        return tf.stack([int(first), tf.cast(self.updates_done, tf.int32)])

    def teacher_state(self, name: str) -> SavedState:
        assert self.teacher_file is not None
        return SavedState.beside(self.teacher_file, name)

    def batches(self, updates: range, context: tf.distribute.InputContext | None = None) -> tf.data.Dataset:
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
