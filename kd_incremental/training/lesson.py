"""One step in progress."""

from dataclasses import dataclass
from pathlib import Path

import tensorflow as tf

from kd_incremental.core.scenario import Step, label_table
from kd_incremental.devices.cluster import Cluster
from kd_incremental.feeding.pipeline import training_batches
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.settings.config import Config
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.plan import PlannedStep
from kd_incremental.training.progress import Progress


@dataclass
class Lesson:
    """Who learns what from whom, on which devices, and where that is written."""

    config: Config
    planned: PlannedStep
    student: DeepLab
    teacher: DeepLab | None
    cluster: Cluster
    folder: RunFolder
    progress: Progress

    @property
    def step(self) -> Step:
        return self.planned.step

    @property
    def checkpoint(self) -> Path:
        return self.folder.checkpoint_file(self.step.index)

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
            context=context,
        )
