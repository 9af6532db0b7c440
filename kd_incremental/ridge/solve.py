"""From the sums to the weights W of the last linear layer."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import background_of, is_background
from kd_incremental.ridge.statistics import Statistics

_LEAST_MISSED = 0.25  # A smaller estimate may be chance, and matters little.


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


def solve(sums: Statistics, names: Sequence[str], constants: Constants) -> np.ndarray:
    weights = least_squares(sums, constants.penalty)
    if (background := background_of(names)) is not None:
        # Scores are linear in the labels, so labelling the missed pixels too is one small product.
        relabel = np.diag(1 + missed_share(weights, sums, background))
        relabel[:, background] -= relabel.diagonal() - 1
        weights = weights @ relabel
        sums = dataclasses.replace(sums, cross=sums.cross @ relabel)
    return as_logits(weights, sums, names, constants)


def missed_share(weights: np.ndarray, sums: Statistics, background: int) -> np.ndarray:
    """For each class, its pixels that earlier images call background, as a multiple of its labelled ones.

    Such pixels raise the class's mean score on that background, above its mean on the background where the class was
    looked for. The rise gives their number, as in learning from positive and unlabelled data (Elkan and Noto, 2008).
    """
    shares = np.zeros(weights.shape[1])
    asked = sums.cross[:, [background]] - sums.unverified
    for k in np.flatnonzero((sums.pixels > 0) & (sums.unverified[-1] > 0.5) & (asked[-1] > 0.5)):
        own, doubtful, clear = (
            weights[:, k] @ part[:, k] / part[-1, k] for part in (sums.cross, sums.unverified, asked)
        )
        if own > clear:
            shares[k] = np.clip((doubtful - clear) / (own - clear), 0, 0.9) * sums.unverified[-1, k] / sums.pixels[k]
    return np.where(shares > _LEAST_MISSED, shares, 0)


def least_squares(sums: Statistics, penalty: float) -> np.ndarray:
    """W of (G + lambda I) W = C."""
    import scipy.linalg  # Slow to import.

    matrix = sums.gram.copy()
    matrix[np.diag_indices_from(matrix)] += penalty * matrix.diagonal().mean() or 1.0
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), sums.cross)
    except np.linalg.LinAlgError:  # Labels were taken out of G with the features of a photo that was saved again.
        values, vectors = scipy.linalg.eigh(sums.gram, lower=False)
        values = np.maximum(values, 0)
        return vectors / (values + (penalty * values.mean() or 1.0)) @ (vectors.T @ sums.cross)


def balanced(weights: np.ndarray, sums: Statistics, frequency_power: float, score_power: float) -> np.ndarray:
    """Raises the scores of rare classes, which would never be predicted. A class with no pixel scores low."""
    pixels = sums.cross[-1]
    own = np.sum(weights * sums.cross, axis=0)
    present = (pixels > 0.5) & (own > 0)
    result = np.zeros_like(weights)
    share = pixels[present] / pixels[present].sum()
    score = own[present] / pixels[present]
    result[:, present] = weights[:, present] / (share**frequency_power * score**score_power)
    result[-1, ~present] = -1
    return result


def as_logits(weights: np.ndarray, sums: Statistics, names: Sequence[str], constants: Constants) -> np.ndarray:
    """Balances the scores, and scales them up to logits. They lie near 0 and 1, where a softmax is almost flat."""
    weights = balanced(weights, sums, constants.frequency_power, constants.score_power)
    weights[:, [*map(is_background, names)]] *= constants.background_factor
    score = np.sum(weights * sums.cross) / max(sums.cross[-1].sum(), 1)
    return weights * constants.true_logit / score if score > 0 else weights
