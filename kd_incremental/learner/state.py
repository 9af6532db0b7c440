"""All that a round or an edit changes: the classes, statistics, weights and history. It needs no TensorFlow."""

import datetime
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import Class, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.statistics import Constants, Statistics


@dataclass(frozen=True)
class State:
    """A model at one point of its history, without its encoder."""

    classes: tuple[Class, ...]
    """In the order of the channels. Their mask values are 0, 1, 2 and so on, without gaps."""
    statistics: Statistics
    weights: np.ndarray
    """W, solved from the statistics."""
    history: tuple[str, ...] = ()
    """A line for each change."""

    @property
    def names(self) -> tuple[str, ...]:
        return names_of(self.classes)

    def changed(self, classes: Sequence[Class], statistics: Statistics, line: str) -> "State":
        """Returns the next state, with its weights solved, its mask values closed up, and `line` in its history."""
        values = sorted(item.id for item in classes)
        classes = tuple(item._replace(id=values.index(item.id)) for item in classes)
        history = (*self.history, f"{datetime.date.today()}  {line}")
        return State(classes, statistics, solve(statistics, names_of(classes)), history)

    def arrays(self) -> Arrays:
        """Returns what a state file holds."""
        words = json.dumps({"classes": self.classes, "history": self.history})
        return self.statistics.arrays() | {"weights": self.weights, "words": np.frombuffer(words.encode(), np.uint8)}

    @classmethod
    def from_arrays(cls, arrays: Arrays, usual: Constants, file: Path) -> "State":
        """Returns what `arrays()` gave. Format 3 stored no constants, and had the `usual` ones."""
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
        statistics = Statistics.from_arrays(arrays, width, names_of(classes), usual, file)
        return cls(classes, statistics, weights, history)
