"""From the statistics to the weights W of the last linear layer."""

from collections.abc import Sequence

import numpy as np

from kd_incremental.core.classes import background_of
from kd_incremental.ridge.statistics import Constants, Statistics

_LEAST_MISSED = 0.25  # A smaller estimate may be chance, and matters little.


def solve(statistics: Statistics, names: Sequence[str]) -> np.ndarray:
    """Returns W, [width, classes], for which phi @ W are the logits of the classes with those names."""
    weights = least_squares(statistics)
    cross = statistics.cross
    background = background_of(names)
    if background is not None:
        # Scores are linear in the labels, so labelling the missed pixels too is one small product.
        relabel = np.diag(1 + missed_share(weights, statistics, background))
        relabel[:, background] -= relabel.diagonal() - 1
        weights = weights @ relabel
        cross = cross @ relabel
    return as_logits(weights, cross, background, _allowing_for_strokes(statistics))


def _allowing_for_strokes(statistics: Statistics) -> Constants:
    """Returns the constants, with a background factor that grows as less of the photos is labelled.

    People draw on a crack and beside it, so strokes overstate how common the crack is.
    """
    constants = statistics.constants
    area = statistics.records.rows["sketch"]["shape"].prod(axis=1, dtype=np.int64).sum()
    sparsity = max(area / max(statistics.pixels.sum(), 1), 1)
    return constants._replace(background_factor=constants.background_factor * sparsity**constants.sparsity_power)


def least_squares(statistics: Statistics) -> np.ndarray:
    """Returns the W that solves (G + lambda I) W = C. Its scores lie near 1 for a pixel's class, and 0 for the rest."""
    import scipy.linalg  # Slow to import.

    penalties = np.diag(_penalties(statistics))
    try:
        return scipy.linalg.cho_solve(scipy.linalg.cho_factor(statistics.gram + penalties), statistics.cross)
    except np.linalg.LinAlgError:  # Labels were taken out of G with the features of a photo that was saved again.
        values, vectors = scipy.linalg.eigh(statistics.gram, lower=False)
        nearest_valid_gram = vectors * np.maximum(values, 0) @ vectors.T
        return scipy.linalg.solve(nearest_valid_gram + penalties, statistics.cross, assume_a="sym")


def _penalties(statistics: Statistics) -> np.ndarray:
    """Returns lambda for each entry of phi."""
    constants = statistics.constants
    diagonal = statistics.gram.diagonal()
    labelled_pixels = max(diagonal[-1], 1)
    share = constants.penalty + constants.prior / labelled_pixels
    penalties = np.full(len(diagonal), max(share * diagonal[constants.pixel_features :].mean(), 0) or 1.0)
    penalties[: constants.pixel_features] = constants.pixel_penalty * labelled_pixels + constants.pixel_prior
    return penalties


def missed_share(weights: np.ndarray, statistics: Statistics, background: int) -> np.ndarray:
    """Returns for each class its pixels that earlier images call background, as a multiple of its labelled ones.

    Such pixels raise the class's mean score on the unverified background, above its mean on the verified one. The rise
    gives their number, as in learning from positive and unlabelled data (Elkan and Noto, 2008).
    """
    unverified = statistics.unverified
    verified = statistics.cross[:, [background]] - unverified
    shares = np.zeros(weights.shape[1])
    for k in np.flatnonzero((statistics.pixels > 0) & (unverified[-1] > 0.5) & (verified[-1] > 0.5)):
        on_own, on_unverified, on_verified = (
            weights[:, k] @ sums[:, k] / sums[-1, k] for sums in (statistics.cross, unverified, verified)
        )
        if on_own > on_verified:
            share_of_unverified = np.clip((on_unverified - on_verified) / (on_own - on_verified), 0, 0.9)
            shares[k] = share_of_unverified * unverified[-1, k] / statistics.pixels[k]
    return np.where(shares > _LEAST_MISSED, shares, 0)


def as_logits(weights: np.ndarray, cross: np.ndarray, background: int | None, constants: Constants) -> np.ndarray:
    """Returns the weights balanced, and scaled up to logits. Scores lie near 0 and 1, where a softmax is flat."""
    weights = _balanced(weights, cross, constants)
    if background is not None:
        weights[:, background] *= constants.background_factor
    mean_true_score = np.sum(weights * cross) / max(cross[-1].sum(), 1)
    return weights * constants.true_logit / mean_true_score if mean_true_score > 0 else weights


def _balanced(weights: np.ndarray, cross: np.ndarray, constants: Constants) -> np.ndarray:
    """Returns weights that raise the scores of rare classes, which would never be predicted otherwise."""
    pixels = cross[-1]
    summed_score = np.sum(weights * cross, axis=0)
    present = (pixels > 0.5) & (summed_score > 0)
    share = pixels[present] / pixels[present].sum()
    mean_score = summed_score[present] / pixels[present]
    result = np.zeros_like(weights)
    result[:, present] = weights[:, present] / (share**constants.frequency_power * mean_score**constants.score_power)
    result[-1, ~present] = -1  # A class with no pixel always scores low.
    return result
