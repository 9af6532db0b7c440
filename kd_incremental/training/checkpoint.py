"""The state of a step in progress: the student's weights, the optimiser's, and the update's number."""

from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np

from kd_incremental.core.arrays import read_arrays, write_arrays
from kd_incremental.core.errors import InputError


def save_checkpoint(path: Path, values: Sequence[np.ndarray], updates_done: int) -> None:
    write_arrays(path, {"updates_done": updates_done, **{f"arr_{i}": value for i, value in enumerate(values)}})


def restore_checkpoint(path: Path, variables: Sequence[keras.Variable]) -> int:
    """Returns the number of updates done: 0 if there is no checkpoint."""
    if not path.exists():
        return 0
    advice = "Delete it to train this step from its start."
    stored = read_arrays(path, advice)
    try:
        if len(stored) != len(variables) + 1:
            raise ValueError(f"{len(stored) - 1} arrays for {len(variables)} variables")
        for number, variable in enumerate(variables):
            variable.assign(stored[f"arr_{number}"])
        return int(stored["updates_done"])
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). {advice}") from error
