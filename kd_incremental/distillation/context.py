"""What a method's hooks may see of the step that is being trained. `training/active_step.py` provides it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.lazy import tf
from kd_incremental.core.scenario import Step

if TYPE_CHECKING:
    from kd_incremental.models.network import Network


class StepContext(Protocol):
    student: Network
    teacher: Network | None

    @property
    def step(self) -> Step: ...

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting of the run, under its flag's name."""

    @property
    def epoch_length(self) -> int:
        """The number of whole batches that the step's images make."""

    def epoch(self, model: Network, feature: str) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """Runs `model` over this worker's part of one epoch, and yields each batch's feature and labels."""

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over the workers."""

    def seed(self) -> tf.Tensor:
        """A seed for random draws inside a loss. It depends only on the run's seed, the step and the update."""

    def teacher_state(self, name: str) -> SavedState:
        """What the algorithm of that name saved beside the teacher. Call it only if there is a teacher."""
