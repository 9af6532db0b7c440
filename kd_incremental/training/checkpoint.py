"""The state of a step in progress: the student's weights, the optimiser's, and the update's number."""

from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np

from kd_incremental.core.arrays import read_arrays, write_arrays
from kd_incremental.core.errors import InputError


def save_checkpoint(path: Path, values: Sequence[np.ndarray], updates_done: int) -> None:
    """Replaces the checkpoint atomically. The values are stored by position, so they must be restored in this order."""
    arrays = {f"arr_{number}": value for number, value in enumerate(values)}
    write_arrays(path, {"updates_done": updates_done, **arrays})


def restore_checkpoint(path: Path, variables: Sequence[keras.Variable]) -> int:
    """Assigns the stored values to `variables`, and returns the number of updates done: 0 without a checkpoint."""
    if not path.exists():
        return 0
    advice = "Delete it to train this step from its start."
    stored = read_arrays(path, advice)
    try:
        stored_values = len(stored) - 1  # All but `updates_done`.
        if stored_values != len(variables):
            raise ValueError(f"{stored_values} arrays for {len(variables)} variables")
        for number, variable in enumerate(variables):
            variable.assign(stored[f"arr_{number}"])
        return int(stored["updates_done"])
    except (KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). {advice}") from error
