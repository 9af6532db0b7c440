"""Reading the statistics of formats 2 and 3.

Format 2 kept only a hash of each image, and no labels. Format 3 kept the labels of an intricate mask at every second or
fourth pixel, and no file names.
"""

import math
from collections.abc import Sequence

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.ridge.sketches import SKETCH, digest_of

_FORMAT_3_RECORD = np.dtype([("sketch", SKETCH), ("size", "<i4"), ("channels", "u1", 256), ("unasked", "?", VOID)])


def upgraded_records(rows: np.ndarray, record: np.dtype) -> np.ndarray:
    """Returns format 3's image records with the fields of today's `record`. Any others are returned as they are."""
    if rows.dtype != _FORMAT_3_RECORD:
        return rows
    upgraded = np.zeros(rows.shape, record)
    for name in ("sketch", "size", "channels"):
        upgraded[name] = rows[name]
    upgraded["unverified"] = rows["unasked"]
    upgraded["latest_digest"] = rows["sketch"]["digest"]
    return upgraded


def enlarged_labels(values: np.ndarray, halvings: int, shape: Sequence[int]) -> np.ndarray:
    """Returns coarse labels of format 3 at their image's size. That is just how its statistics hold them."""
    step = 2**halvings
    coarse = values.reshape(math.ceil(shape[0] / step), -1)
    return coarse.repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]]


def format_2_hash(image: np.ndarray, labels: np.ndarray) -> int:
    return digest_of(repr(image.shape).encode(), image.tobytes(), (labels == VOID).tobytes())


def format_2_change(labels: np.ndarray, new_classes: np.ndarray, background: int | None) -> tuple[np.ndarray, ...]:
    """Returns the labels to take out and to put in for an image of format 2 that returns.

    Its earlier labels are unknown, so all that is safe is to move the new classes out of the background.
    """
    is_new = np.isin(labels, new_classes) & (background is not None)
    return np.where(is_new, background or 0, VOID), np.where(is_new, labels, VOID)
