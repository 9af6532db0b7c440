"""All of a taught model that changes: its classes, its sums and weights, and its history. It needs no TensorFlow."""

import dataclasses
import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import Class, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.solve import Constants, solve
from kd_incremental.ridge.statistics import Statistics


@dataclass(frozen=True)
class State:
    classes: tuple[Class, ...]
    """In the order of the channels. Their mask values are 0, 1, 2 and so on, without gaps."""
    sums: Statistics
    weights: np.ndarray
    """W, solved from the sums."""
    history: tuple[str, ...] = ()
    """A line for each change."""

    @property
    def names(self) -> tuple[str, ...]:
        return names_of(self.classes)

    def changed(self, classes: Sequence[Class], sums: Statistics, constants: Constants, line: str) -> "State":
        values = sorted(item.id for item in classes)
        classes = tuple(item._replace(id=values.index(item.id)) for item in classes)
        history = (*self.history, f"{datetime.date.today()}  {line}")
        return dataclasses.replace(
            self, classes=classes, sums=sums, weights=solve(sums, names_of(classes), constants), history=history
        )

    def arrays(self) -> Arrays:
        words = json.dumps({"classes": self.classes, "history": self.history})
        return self.sums.arrays() | {"weights": self.weights, "words": np.frombuffer(words.encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, file: Path) -> "State":
        try:
            words = json.loads(arrays["words"].tobytes())
            weights = arrays["weights"]
            classes = tuple(Class(name, value, tuple(color)) for name, value, color in words["classes"])
            width = len(weights)
            history = tuple(words["history"])
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged ({error!r}).") from error
        if weights.shape != (width, len(classes)) or not np.isfinite(weights).all():
            raise InputError(f"{file} is damaged: its weights do not fit its classes.")
        return cls(classes, Statistics.from_arrays(arrays, width, len(classes), file), weights, history)
