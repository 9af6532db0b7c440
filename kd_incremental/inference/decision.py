"""How a model's logits become a class for each pixel. By default the highest wins; a user may shift that."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from kd_incremental.core.classes import background_of, lookup
from kd_incremental.core.errors import InputError

_TOUCHING = np.ones((3, 3), bool)  # Pixels that share only a corner belong to one object, as along a thin crack.


@dataclass(frozen=True)
class Decision:
    """A user's rules for turning logits into a mask."""

    thresholds: Mapping[int, float] = field(default_factory=dict)
    """By channel: the class is predicted just where its probability reaches this."""
    least_area: int = 0
    """Objects of fewer pixels are removed."""
    background: int | None = None

    @classmethod
    def of(cls, names: Sequence[str], thresholds: Mapping[str, float] | None, least_area: int | None) -> "Decision":
        """Returns the decision that a user asks for, of a model with those classes. Raises InputError if unfit."""
        thresholds = thresholds or {}
        known = lookup(thresholds, names, "--threshold")
        for name, value in thresholds.items():
            if not isinstance(value, int | float) or not 0 < value < 1:
                raise InputError(f"The threshold of {name} is a probability between 0 and 1; received {value!r}.")
        if least_area is not None and (not isinstance(least_area, int) or least_area < 0):
            raise InputError(f"--least_area is a number of pixels; received {least_area!r}.")
        by_channel = {names.index(name): value for name, value in zip(known, thresholds.values(), strict=True)}
        return cls(by_channel, least_area or 0, background_of(names))

    def channels(self, logits: np.ndarray) -> np.ndarray:
        """Returns the channel of each pixel, from logits [..., channels].

        Of the classes that reach their thresholds, the likeliest wins. If none does, the likeliest other class wins.
        """
        if not self.thresholds:
            return logits.argmax(axis=-1)
        scores = softmax(logits)
        for channel, threshold in self.thresholds.items():
            scores[..., channel] += np.where(scores[..., channel] >= threshold, 1, -1)
        return scores.argmax(axis=-1)

    def without_small_objects(self, channels: np.ndarray) -> np.ndarray:
        """Returns channels [height, width] in which each small object has become background.

        A model without a background gives such pixels the class of the nearest pixel that stays.
        """
        if self.least_area < 2:
            return channels
        import scipy.ndimage  # Slow to import.

        is_small = np.zeros(channels.shape, bool)
        for channel in np.flatnonzero(np.bincount(channels.ravel())):
            if channel != self.background:
                numbers, _ = objects_in(channels == channel)
                is_small |= (np.bincount(numbers.ravel()) < self.least_area)[numbers] & (numbers > 0)
        if self.background is not None:
            return np.where(is_small, self.background, channels)
        if is_small.all() or not is_small.any():
            return channels
        nearest = scipy.ndimage.distance_transform_edt(is_small, return_distances=False, return_indices=True)
        return channels[tuple(nearest)]


def objects_in(is_class: np.ndarray) -> tuple[np.ndarray, int]:
    """Numbers the connected objects of a bool mask from 1. Returns each pixel's number, and how many there are."""
    import scipy.ndimage  # Slow to import.

    numbers, count = scipy.ndimage.label(is_class, _TOUCHING)
    return numbers, count


def softmax(logits: np.ndarray) -> np.ndarray:
    values = logits - logits.max(axis=-1, keepdims=True)
    np.exp(values, out=values)
    values /= values.sum(axis=-1, keepdims=True)
    return values
