"""Choosing the size at which DINOv2 sees a user's photos."""

from collections.abc import Iterable

import numpy as np

from kd_incremental.core.classes import VOID

SIZES = (448, 672, 896)
_LEAST_THICKNESS = 7  # Half a patch.


def choose_working_size(masks: Iterable[np.ndarray]) -> tuple[int, str]:
    """The least size at which the thinnest class spans half a patch, if the photos are that large; and the reason."""
    areas = np.zeros(256)
    outlines = np.zeros(256)
    sides = []
    for mask in masks:
        sides.append(max(mask.shape))
        areas += np.bincount(mask.ravel(), minlength=256) / sides[-1] ** 2
        for a, b in ((mask[1:], mask[:-1]), (mask[:, 1:], mask[:, :-1])):
            outlines += np.bincount(np.concatenate([a[a != b], b[a != b]]), minlength=256) / sides[-1]
    outlined = np.flatnonzero(outlines[:VOID])
    # A strip's thickness is twice its area over its outline. Here it is a share of the photo's longer side.
    thinnest = min(2 * areas[outlined] / outlines[outlined], default=1.0)
    possible = [size for size in SIZES if size == SIZES[0] or size <= 1.1 * np.median(sides or [0])]
    size = next((size for size in possible if thinnest * size >= _LEAST_THICKNESS), possible[-1])
    if size > SIZES[0]:
        return size, f"the thinnest class would be {thinnest * SIZES[0]:.1f} pixels thick at {SIZES[0]}"
    return size, "no class is too thin for it" if len(possible) > 1 else "the photos are not much larger"
