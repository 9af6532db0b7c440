"""How unsure a model is of a photo, for choosing the photos to label next."""

import numpy as np

_POINTS_ALONG_A_TILE = 256
_LEAST_DOUBT = 0.05
"""Least squares leaves a little doubt in every pixel. Over a whole background, that would outweigh a faint crack."""
_NEGLIGIBLE_SHARE = 1e-3
"""Of the photo. It keeps a few doubtful pixels from making an empty photo the most uncertain."""


class Uncertainty:
    """The doubtful area of a photo, as a share of the doubtful and the surely marked area together.

    So a large object with a doubtful edge is certain, and a faint crack that the mask misses altogether is uncertain.
    """

    def __init__(self, background: int | None) -> None:
        self._background = background
        self._points = 0
        self._doubtful = 0.0
        self._marked = 0.0

    def add(self, logits: np.ndarray) -> None:
        """Takes in a tile's logits [rows, columns, channels], in which no faint class has been suppressed."""
        step = max(max(logits.shape[:2]) // _POINTS_ALONG_A_TILE, 1)
        # With the channels first, each reduction runs along whole rows, which is several times as fast.
        planes = np.moveaxis(logits[::step, ::step], -1, 0).copy().reshape(logits.shape[-1], -1)
        planes -= planes.max(axis=0)
        is_object = np.full(planes.shape[1], True) if self._background is None else planes[self._background] < 0
        highest = 1 / np.exp(planes, out=planes).sum(axis=0)  # The softmax of the highest logit, which is now 0.
        self._points += len(highest)
        self._doubtful += float(np.maximum(1 - highest - _LEAST_DOUBT, 0).sum())
        self._marked += float(highest[is_object].sum())

    @property
    def value(self) -> float:
        """From 0 to 1."""
        return self._doubtful / (self._doubtful + self._marked + _NEGLIGIBLE_SHARE * self._points)
