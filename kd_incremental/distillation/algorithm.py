"""An algorithm is the code behind one value of `--loss`. With its settings and a freezing scheme, it is a method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.errors import InputError
from kd_incremental.distillation.context import StepContext
from kd_incremental.distillation.loss import Loss

Settings = Mapping[str, Any]


@dataclass(frozen=True)
class Setting:
    """A flag that a method brings. It takes values of its default's type; a tuple takes commas."""

    name: str
    default: Any
    """Unless the preset has a value. Runs of other methods hold it too, so that equal runs have equal configs."""
    help: str
    choices: tuple[str, ...] = ()
    valid: Callable[[Any], bool] = lambda value: True
    demand: str = ""
    """What `valid` asks for, to end the sentence "--NAME=VALUE must ..."."""
    changes_row: bool = False
    """Whether a table's row would need another label. If so, `reproduce` leaves it to the experiment."""

    def check(self, value: Any) -> None:
        if self.choices and value not in self.choices:
            raise InputError(f"--{self.name}={value} is not one of {', '.join(self.choices)}.")
        if not self.valid(value):
            raise InputError(f"--{self.name}={value} must {self.demand}.")


class Algorithm:
    """A subclass sets `name`, writes `losses`, and overrides what else differs from fine-tuning."""

    name: str
    weight = 1.0
    """lambda_D, unless the preset has a value."""
    settings: tuple[Setting, ...] = ()
    requires: Settings = MappingProxyType({})
    """The values that other flags must have. They become its defaults."""
    needs_background = False
    """Whether channel 0 must be a background. Such an algorithm also needs a new class in each step."""
    least_batch = 1
    stands_alone = False
    """Whether it refuses to be combined with other losses."""
    takes_updates = True
    """False for ridge alone, whose steps `training/ridge_step.py` takes."""
    acts_in_first_step = False
    """Whether it changes step 0 too. Otherwise step 0 is plain training, which methods share."""
    first_step: Settings = MappingProxyType({})
    """The flags by which its M_0 differs from the one that `reproduce` shares among the other methods."""
    decoders: tuple[str, ...] = ("v2", "v3", "linear")
    rule = "softmax"
    """How its model turns the classifier's outputs into a class; see `ModelSpec.rule`."""
    encoder_momentum: float | None = None
    """That of the encoder's stored statistics in its authors' program, in Keras's sense: 1 less PyTorch's."""
    freezes_norms = False
    """Whether the batch norms' statistics, scales and offsets stay fixed after step 0."""
    new_classifier_factor = 1.0
    """Under `--recipe=later`, after step 0: the new classes' rate, over the decoder's."""
    decays_only_new_classifier = False

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        """The terms that the steps after the first add to the cross-entropy."""
        raise NotImplementedError

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        """Override it in place of `losses` for a first step of its own, or a pass before the updates."""
        return self.losses(weight, context.settings) if context.teacher else []

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        """May change the student's head in place. Classes are on the last axis; from `old` on they are new."""

    def check(self, context: StepContext) -> None:
        """Raises InputError if the step cannot be taken. A run's first step is checked before anything is written."""

    def finish_step(self, context: StepContext) -> Arrays | None:
        """Runs after the updates, and may change the student. Its result is saved for the next step."""
        return None
