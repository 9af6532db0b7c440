"""What the figures that show masks have in common."""

from collections.abc import Iterable, Sequence

import numpy as np

from kd_incremental.core.classes import VOID_COLOR, Class


def palette_of(classes: Sequence[Class]) -> np.ndarray:
    """Returns uint8 [256, 3], so that `palette[mask]` colours a mask whose values index `classes` or are void."""
    palette = np.full((256, 3), VOID_COLOR, np.uint8)
    palette[: len(classes)] = [item.color for item in classes]
    return palette


def values_in(masks: Iterable[np.ndarray]) -> list[int]:
    """Returns the values that occur in any of the masks, in ascending order."""
    return sorted({int(value) for mask in masks for value in np.unique(mask)})


def median_aspect(pictures: Iterable[np.ndarray]) -> float:
    """Returns the median of the pictures' height divided by their width."""
    return float(np.median([picture.shape[0] / picture.shape[1] for picture in pictures]))
