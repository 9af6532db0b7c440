"""From the sums to the weights W of the last linear layer."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import is_background
from kd_incremental.ridge.sums import Sums


class Constants(NamedTuple):
    """Chosen on held-out images, once for each kind of encoder. The defaults are those of the convolutional ones."""

    penalty: float = 0.03
    """lambda, as a share of the Gram matrix's mean diagonal."""
    frequency_power: float = 0.15
    score_power: float = 0.5
    """A class's scores are divided by its share of the pixels, and by its mean score on them, to these two powers."""
    background_factor: float = 1.0
    """The background's scores are then multiplied by this."""
    true_logit: float = 6.75
    """The mean logit of a training pixel's own class, at which held-out pixels were likeliest."""


def solve(sums: Sums, names: Sequence[str], constants: Constants) -> np.ndarray:
    return as_logits(least_squares(sums, constants.penalty), sums, names, constants)


def least_squares(sums: Sums, penalty: float) -> np.ndarray:
    """W of (G + lambda I) W = C."""
    import scipy.linalg  # Slow to import.

    matrix = sums.gram.copy()
    matrix[np.diag_indices_from(matrix)] += penalty * matrix.diagonal().mean() or 1.0
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix, overwrite_a=True), sums.cross)


def balanced(weights: np.ndarray, sums: Sums, frequency_power: float, score_power: float) -> np.ndarray:
    """Raises the scores of rare classes, which would never be predicted. A class with no pixel scores low."""
    pixels, own = sums.cross[-1], np.sum(weights * sums.cross, axis=0)
    present = (pixels > 0.5) & (own > 0)
    result = np.zeros_like(weights)
    share, score = pixels[present] / pixels[present].sum(), own[present] / pixels[present]
    result[:, present] = weights[:, present] / (share**frequency_power * score**score_power)
    result[-1, ~present] = -1
    return result


def as_logits(weights: np.ndarray, sums: Sums, names: Sequence[str], constants: Constants) -> np.ndarray:
    """Balances the scores, and scales them up to logits. They lie near 0 and 1, where a softmax is almost flat."""
    weights = balanced(weights, sums, constants.frequency_power, constants.score_power)
    weights[:, [*map(is_background, names)]] *= constants.background_factor
    score = np.sum(weights * sums.cross) / max(sums.cross[-1].sum(), 1)
    return weights * constants.true_logit / score if score > 0 else weights
