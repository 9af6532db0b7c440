"""The sums of one image's pixel features, as ridge needs them. A strip at a time, so the features stay in the cache."""

from collections.abc import Iterator

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.models.probe.pixel_stage import RESPONSES, STEPS, WIDTH

_STRIP_PIXELS = 4096


class PixelSums:
    """The `PixelFeatures` of `ridge/protocols.py`.

    A row of the least-squares problem is a pixel with one of the four patches that it reads: the pixel's features and
    that patch's, weighted by how much it reads from it.

    Args:
        responses: The image's `filter_responses`, [height, width, RESPONSES].
        random_layer: The pixel stage's projection and offset.
        phi: The patch features, [rows, columns, patch features].
        classes: How many the model has.
    """

    def __init__(self, responses: np.ndarray, random_layer: list[np.ndarray], phi: np.ndarray, classes: int) -> None:
        self._responses = np.round(responses * STEPS) / STEPS
        self._projection, self._offset = random_layer
        self._phi = phi
        self._classes = classes

    def sums(self, labels: np.ndarray, with_gram: bool) -> tuple[np.ndarray, np.ndarray | float]:
        """Returns what an image with labels [height, width] adds to the pixel features' rows of the two matrices.

        Returns:
            Those of the cross matrix, [WIDTH, classes]. And those of the Gram matrix, [WIDTH, WIDTH + patch features],
            or 0 unless `with_gram`.
        """
        rows, columns, _ = self._phi.shape
        down = _upsampling(labels.shape[0], rows)
        across = _upsampling(labels.shape[1], columns)
        cross = np.zeros((self._classes, WIDTH))
        with_pixels = np.zeros((WIDTH, WIDTH))
        by_column = np.zeros((len(labels), columns, WIDTH), np.float32) if with_gram else np.zeros(0)
        for strip, features in self._strips(labels):
            values = labels[strip].ravel()
            shown = np.flatnonzero(np.bincount(values)[:VOID])
            cross[shown] += (values == shown[:, None]).astype(np.float32) @ features
            if with_gram:
                with_pixels += features.T @ features
                by_column[strip] = across.T @ features.reshape(-1, labels.shape[1], WIDTH)
        if not with_gram:
            return cross.T, 0.0
        by_patch = (down.T @ by_column.reshape(len(labels), -1)).reshape(rows * columns, WIDTH)
        with_patches = by_patch.T @ self._phi.reshape(rows * columns, -1)
        return cross.T, np.hstack([with_pixels, with_patches])

    def _strips(self, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yields a few rows that have labels, and their features [pixels, WIDTH], which are zero on void."""
        is_void = labels == VOID
        rows = np.flatnonzero(~is_void.all(axis=1))
        step = max(_STRIP_PIXELS // labels.shape[1], 1)
        # One product gives the responses themselves and the ReLUs' inputs. Its last row is their offset.
        matrix = np.eye(RESPONSES + 1, WIDTH, dtype=np.float32)
        matrix[:, RESPONSES:] = np.vstack([self._projection, self._offset])
        least = np.where(np.arange(WIDTH) < RESPONSES, -np.inf, 0).astype(np.float32)
        for start in range(0, len(rows), step):
            strip = rows[start : start + step]
            responses = self._responses[strip].reshape(-1, RESPONSES)
            inputs = np.hstack([responses, np.ones_like(responses[:, :1])])
            inputs[is_void[strip].ravel()] = 0
            features = inputs @ matrix
            np.maximum(features, least, out=features)
            yield strip, features


def _upsampling(pixels: int, patches: int) -> np.ndarray:
    """Returns [pixels, patches]: the weights of a bilinear resize along one axis."""
    places = np.clip((np.arange(pixels) + 0.5) * patches / pixels - 0.5, 0, patches - 1)
    return np.maximum(1 - np.abs(places[:, None] - np.arange(patches)), 0).astype(np.float32)
