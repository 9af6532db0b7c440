"""Scoring a model on a user's labelled photos. `learn` and `evaluate` both do it here, so they agree."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from kd_incremental.core.classes import background_of
from kd_incremental.core.metrics import summarize
from kd_incremental.inference.predictor import Predictor, confusion_of


def score(
    predictor: Predictor,
    pairs: Iterable[tuple[np.ndarray, np.ndarray]],
    count: int | None,
    names: Sequence[str],
    unlisted: Sequence[int],
) -> dict[str, Any]:
    """Returns `metrics.summarize` at the size of the masks. A class that no mask shows gets no IoU.

    Args:
        predictor: The model's.
        pairs: Each image, which may be the predictor's `shrunk` one, and its labels as the model's channels.
        count: How many there are, if that is known.
        names: The name of each channel.
        unlisted: The channels that the data knows nothing of. Finding one on its background is no mistake.
    """
    confusion = confusion_of(predictor, pairs, count, len(names))
    background = background_of(names)
    if background is not None:
        forgiven = [channel for channel in unlisted if channel != background]
        confusion[background, background] += confusion[background, forgiven].sum()
        confusion[background, forgiven] = 0
    absent = [name for name, pixels in zip(names, confusion.sum(axis=1), strict=True) if not pixels]
    return summarize(confusion, names, len(names), absent)
