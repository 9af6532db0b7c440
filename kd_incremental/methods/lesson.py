"""What a method's hooks may see of a step. `training/lesson.py` provides it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from kd_incremental.core.arrays import Arrays, read_arrays
from kd_incremental.core.scenario import Step

if TYPE_CHECKING:
    import tensorflow as tf

    from kd_incremental.models.deeplab import DeepLab

# An image's place in its step, its uint8 pixels, and its labels as the student's channels.
Example = tuple[int, np.ndarray, np.ndarray]


class Handed(NamedTuple):
    """The arrays that a method stored beside a model."""

    file: Path
    arrays: Arrays | None

    @staticmethod
    def file_beside(model_file: Path, method: str) -> Path:
        return model_file.with_name(f"{method}.npz")

    @classmethod
    def beside(cls, model_file: Path, method: str) -> Handed:
        file = cls.file_beside(model_file, method)
        return cls(file, read_arrays(file, "Restore it from a backup.") if file.exists() else None)


class Images(Protocol):
    """A step's whole training images."""

    def __len__(self) -> int: ...

    def shows(self, name: str) -> bool: ...

    @property
    def hidden(self) -> list[int] | None:
        """The old channels whose objects may be labelled background. None if every object has its own label."""

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        """The sum of `measure` over parts of the images. It is shared among the workers, and it resumes."""


class Lesson(Protocol):
    @property
    def step(self) -> Step: ...

    @property
    def student(self) -> DeepLab: ...

    @property
    def teacher(self) -> DeepLab | None: ...

    @property
    def updates(self) -> int: ...

    @property
    def own_data(self) -> bool:
        """Whether the images are a user's, which may be gone by the next step."""

    @property
    def images(self) -> Images: ...

    @property
    def base_images(self) -> Images | None:
        """Those of step 0, if the teacher is a `--base` that stands for this scenario's step 0."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting of the run, under its flag's name."""

    @property
    def epoch_length(self) -> int:
        """The whole batches that the step's images make."""

    def epoch(self, model: DeepLab, feature: str) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """This worker's part of one epoch's augmented batches: a feature in inference mode, and the labels."""

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over the workers."""

    def seed(self) -> tf.Tensor:
        """Inside a loss: two numbers that depend only on the run's seed, the step and the update."""

    def received(self, method: str) -> Handed:
        """What the teacher's step handed on. Only for a lesson that has a teacher."""
