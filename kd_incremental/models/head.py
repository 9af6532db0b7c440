"""Starting values for the new channels of a head."""

import math
from collections.abc import Callable

import numpy as np

# Changes a head's kernel and bias in place, given the number of old classes.
Start = Callable[[np.ndarray, np.ndarray, int], None]


def start_from_background(kernel: np.ndarray, bias: np.ndarray, old: int) -> None:
    """Starts the new classes as copies of the background, which shares its probability evenly with them (as in MiB).

    Args:
        kernel: The head's kernel, [..., classes]. It is changed in place.
        bias: The head's bias, [classes]; or [branches, classes] for branches that are summed. It is changed in place.
        old: The number of old classes. They come first, with the background at 0.
    """
    classes = bias.shape[-1]
    branches = bias.size // classes
    sharers = classes - old + 1  # The new classes and the background.
    # Taking log(n) from a logit divides its probability by n. Summed branches each take their part of that.
    bias[..., 0] -= math.log(sharers) / branches
    bias[..., old:] = bias[..., :1]
    kernel[..., old:] = kernel[..., :1]
