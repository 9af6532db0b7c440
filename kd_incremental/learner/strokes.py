"""Telling strokes from the outlines of thin things. A crack differs from what lies beside it, and a stroke does not."""

import numpy as np

from kd_incremental.core.tiles import shrunk
from kd_incremental.learner.thickness import Thickness

_SIDE = 896
_THICKEST_BRUSH = 0.04
"""As a share of the photo's longer side."""
_BESIDE = 3
_LEAST_CONTRAST = 0.25
"""In standard deviations of what lies beside."""
_LEAST_PIXELS = 20


def classes_drawn_as_strokes(image: np.ndarray, labels: np.ndarray) -> list[int]:
    """Returns the labels that are narrow, and under which the image looks as it does just beside them."""
    import scipy.ndimage  # Slow to import.

    image, labels = shrunk(image, labels, _SIDE)
    thickness = Thickness()
    thickness.add(labels)
    narrow = [value for value, share in thickness.by_value().items() if share < _THICKEST_BRUSH]
    if not narrow:
        return []
    colours = image.astype(np.float32)
    detail = colours - scipy.ndimage.uniform_filter(colours, (25, 25, 1))  # Without the lighting.
    found = []
    for value in narrow:
        under = labels == value
        beside = scipy.ndimage.maximum_filter(under, 2 * _BESIDE + 1) & ~under
        if under.sum() >= _LEAST_PIXELS:
            difference = np.abs(detail[under].mean(axis=0) - detail[beside].mean(axis=0))
            if (difference < _LEAST_CONTRAST * (detail[beside].std(axis=0) + 1)).all():
                found.append(value)
    return found
