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
    """The step that is being trained, as the hooks of an `Algorithm` get it."""

    student: Network
    """M_k."""
    teacher: Network | None
    """M_(k-1), or None in step 0."""

    @property
    def step(self) -> Step:
        """The step's number, and the names of its old and new classes."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting of the run, under its flag's name."""

    @property
    def epoch_length(self) -> int:
        """The number of whole batches that the step's images make, and at least 1."""

    def epoch(self, model: Network, feature: str) -> Iterator[tuple[tf.Tensor, tf.Tensor]]:
        """Runs a model over this worker's part of one epoch of training crops, in inference mode.

        Args:
            model: The student or the teacher.
            feature: The name of the feature to read.

        Yields:
            Each batch's feature [batch, rows, columns, channels] and labels [batch, height, width].
        """

    def total(self, values: np.ndarray) -> np.ndarray:
        """Returns the sum of every worker's `values`. Every worker must call it."""

    def seed(self) -> tf.Tensor:
        """Returns an int32 [2] seed for stateless random draws inside a loss.

        It depends only on the run's seed, the step and the update, so a resumed run draws the same numbers.
        """

    def teacher_state(self, name: str) -> SavedState:
        """Returns what the algorithm `name` saved beside the teacher, from `finish_step`. It needs a teacher."""
