"""Starting values for the new channels of a head."""

import math
from collections.abc import Callable

import numpy as np

# Changes a head's kernel and bias in place, given the number of old classes.
Start = Callable[[np.ndarray, np.ndarray, int], None]


def start_from_background(kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
    """In place: the background's probability is shared evenly with the new classes.

    Classes are on the last axis, and those from `old` on are new. `bias` is [classes], or
    [branches, classes] for branches that are summed; then the total bias takes the shift.
    """
    branches = bias.size // bias.shape[-1]
    bias[..., 0] -= math.log(bias.shape[-1] - old + 1) / branches
    bias[..., old:] = bias[..., :1]
    kernel[..., old:] = kernel[..., :1]
