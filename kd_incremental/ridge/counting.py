"""From images and labels to what they add to the sums."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.linalg.blas

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import VOID, is_background
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, one_large_image_at_a_time
from kd_incremental.ridge.protocols import Example, LinearModel
from kd_incremental.ridge.sums import Sums, packed

GROUP = 128
"""The images that are measured together. It is fixed, since it decides the order of the sums and so their last bits."""
_ROWS_AT_ONCE = 2048


class Counter:
    """Measures what images add to `sums`. `unlabelled` is as in `Images`, and needs the `teacher`."""

    def __init__(
        self, model: LinearModel, teacher: LinearModel | None, sums: Sums, unlabelled: Sequence[int] | None
    ) -> None:
        if not is_background(model.class_names[0]):
            unlabelled = None
        self._unlabelled = list(unlabelled or ())
        self._cells_of = model.cell_reader(teacher if self._unlabelled else None)
        self._tiles = model.tiles
        self.counted = set() if unlabelled is None else set(sums.images.tolist())
        self._old, self._classes, self._width = sums.cross.shape[1], len(model.class_names), model.linear_width

    def measure(self, examples: Iterable[Example], images_in_round: int) -> Arrays:
        """The examples' part of G and C, and each one's fingerprint at its place in the round (elsewhere 0)."""
        gram, cross = np.zeros((self._width,) * 2, order="F"), np.zeros((self._width, self._classes))
        images = np.zeros(images_in_round, np.int64)
        waiting: list[np.ndarray] = []

        def flush() -> None:  # dsyrk computes one triangle, in place: half the work of a plain product.
            scipy.linalg.blas.dsyrk(1.0, np.concatenate(waiting).T, 1.0, gram, overwrite_c=True)
            waiting.clear()

        for place, fingerprint, tiles in in_order(self._of_image, examples, IMAGES_AT_ONCE):
            images[place] = fingerprint
            for rows, product in tiles:
                cross += product
                waiting.append(rows)
                if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
                    flush()
        if sum(map(len, waiting)):
            flush()
        return {"gram": packed(gram), "cross": cross, "images": images}

    def _of_image(self, example: Example) -> tuple[int, int, Iterable[tuple[np.ndarray, np.ndarray]]]:
        place, image, labels = example
        digest = hashlib.sha256(repr(image.shape).encode() + image.tobytes() + (labels == VOID).tobytes())
        fingerprint = int.from_bytes(digest.digest()[:7])
        tiles = self._of_tiles(image, labels, fingerprint in self.counted)
        # A tiled image is left to the consumer, tile by tile, so that its cells are never all in memory.
        return place, fingerprint, list(tiles) if len(self._tiles(labels.shape)) == 1 else tiles

    def _of_tiles(self, image: np.ndarray, labels: np.ndarray, again: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each tile: rows whose products with themselves add to G, and what adds to C."""
        for seen, kept in self._tiles(labels.shape):
            tile = np.full_like(labels[seen], VOID)
            tile[kept] = labels[seen][kept]
            with one_large_image_at_a_time(tile.shape):
                cells = self._cells_of(image[seen])
                if self._unlabelled and not again:
                    # Old objects that are labelled background take the teacher's prediction (pseudo-labels).
                    predicted = cells.predicted()
                    tile = np.where((tile == 0) & np.isin(predicted, self._unlabelled), predicted, tile)
                targets = cells.targets(tile)
            weights = targets.sum(axis=1)
            if again:
                # Its cells are in G already, and its new objects were counted as background: move them.
                weights[:], targets[:, : self._old] = 0, 0
                targets[:, 0] = -targets.sum(axis=1)
            rows = cells.phi[weights > 0]
            rows *= np.sqrt(weights[weights > 0])[:, None]
            # Not `@`: NumPy has a BLAS of its own, whose waiting threads would take cores from SciPy's.
            yield rows, scipy.linalg.blas.dgemm(1.0, cells.phi.T, targets)
