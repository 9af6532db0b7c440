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
    """A command-line flag that belongs to an algorithm.

    Attributes:
        name: The flag's name, without dashes.
        default: Its value unless the preset has one. The flag takes values of this type, and a tuple as a list with
            commas. Runs of other algorithms hold the default, so that equal runs have equal configs.
        help: Its line in `--help`.
        choices: The values that it may take. Empty allows any.
        valid: Returns whether a value is allowed.
        demand: What `valid` asks for, in words that end the sentence "--NAME=VALUE must ...".
        changes_row: Whether another value would make a table's row need another label. If so, only an experiment's
            file may set it, and `reproduce` does not take it as a flag.
    """

    name: str
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    valid: Callable[[Any], bool] = lambda value: True
    demand: str = ""
    changes_row: bool = False

    def check(self, value: Any) -> None:
        """Raises InputError if the flag may not take this value."""
        if self.choices and value not in self.choices:
            raise InputError(f"--{self.name}={value} is not one of {', '.join(self.choices)}.")
        if not self.valid(value):
            raise InputError(f"--{self.name}={value} must {self.demand}.")


class Algorithm:
    """The code behind one value of `--loss`.

    A subclass sets `name`, writes `losses`, and overrides whatever else differs from fine-tuning.
    """

    name: str
    """Its value of `--loss`."""
    weight = 1.0
    """lambda_D, unless the preset has a value."""
    settings: tuple[Setting, ...] = ()
    """The flags that it reads."""

    # What it asks of a run.
    requires: Settings = MappingProxyType({})
    """The values that other flags must have. They become those flags' defaults."""
    decoders: tuple[str, ...] = ("v2", "v3", "linear")
    """The decoders that it works on."""
    needs_background = False
    """Whether channel 0 must be a background. Such an algorithm also needs a new class in each step."""
    least_batch = 1
    """The smallest batch size that it works with."""
    stands_alone = False
    """Whether it refuses to be combined with other losses."""

    # How it treats step 0.
    acts_in_first_step = False
    """Whether it changes step 0 too. Otherwise step 0 is plain training, which methods share."""
    first_step: Settings = MappingProxyType({})
    """The flags by which its M_0 differs from the one that `reproduce` shares among the other methods."""

    # How its model trains and predicts.
    takes_updates = True
    """Whether it trains by gradient descent. Only ridge does not: `training/ridge_step.py` takes its steps."""
    rule = "softmax"
    """How its model turns the classifier's outputs into a class; see `ModelSpec.rule`."""
    encoder_momentum: float | None = None
    """The momentum of the encoder's batch norms in its authors' program, in Keras's sense: 1 less PyTorch's."""
    freezes_norms = False
    """Whether the batch norms' statistics, scales and offsets stay fixed after step 0."""
    new_classifier_factor = 1.0
    """Under `--recipe=later`, after step 0: the learning rate of the new classes' weights, over the decoder's."""
    decays_only_new_classifier = False
    """Under `--recipe=later`, after step 0: whether weight decay applies to the new classes' weights alone."""

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        """Builds the terms that each step after the first adds to the cross-entropy.

        Args:
            weight: lambda_D.
            settings: Every setting of the run, under its flag's name.

        Returns:
            The losses to give to `Distiller`.
        """
        raise NotImplementedError

    def losses_for(self, context: StepContext, weight: float) -> list[Loss]:
        """Builds the losses of one step. By default step 0 has none, and a later step has those of `losses`.

        Override it in place of `losses` to change step 0 too, or to pass over the images before the updates.

        Args:
            context: The step that is about to be trained.
            weight: lambda_D.

        Returns:
            The losses to give to `Distiller`.
        """
        return self.losses(weight, context.settings) if context.teacher else []

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        """Sets the starting weights of the new classes, in place. By default they are left as they are.

        Args:
            kernel: The kernel of the student's last layer, [..., classes].
            bias: Its bias, [..., classes].
            old: The number of old classes, which come first.
        """

    def check(self, context: StepContext) -> None:
        """Raises InputError if the step cannot be taken. A run's first step is checked before anything is written."""

    def finish_step(self, context: StepContext) -> Arrays | None:
        """Runs after a step's last update, and may change the student.

        Args:
            context: The step that has just been trained.

        Returns:
            Arrays to save beside the student, or None. The next step gets them from `StepContext.teacher_state`.
        """
        return None
