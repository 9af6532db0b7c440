"""What a method is: all that stands behind one value of `--loss`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from kd_incremental.core.errors import InputError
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


class Method:
    """A subclass sets `name`, writes `losses`, and overrides what else differs from fine-tuning."""

    name: str
    weight = 1.0
    """lambda_D, unless the preset has a value."""
    settings: tuple[Setting, ...] = ()
    needs_background = False
    needs_growing_head = False
    least_batch = 1

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        """The terms that the steps after the first add to the cross-entropy."""
        raise NotImplementedError

    def start_new_classes(self, kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
        """May change the student's head in place. Classes are on the last axis; from `old` on they are new."""
