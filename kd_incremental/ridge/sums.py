"""The sums that stand in for a model's old images, and how `ridge.npz` holds them."""

from dataclasses import dataclass

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.protocols import LinearModel

STATE_NAME = "ridge"


@dataclass(frozen=True)
class Sums:
    gram: np.ndarray
    """The Gram matrix G: the sum of w phi phi^T over the cells. Only its upper triangle is filled."""
    cross: np.ndarray
    """C: the sum of phi t^T. As phi ends in a 1, the last row counts each class's pixels."""
    images: np.ndarray
    """A fingerprint of each image that is counted."""

    @classmethod
    def empty(cls, width: int) -> "Sums":
        return cls(np.zeros((width, width)), np.zeros((width, 0)), np.zeros(0, np.int64))

    def plus(self, more: Arrays) -> "Sums":
        """These sums with what `Counter.measure` found, which may have more classes."""
        cross = more["cross"].copy()
        cross[:, : self.cross.shape[1]] += self.cross
        images = np.union1d(self.images, more["images"][more["images"] != 0])
        return Sums(self.gram + _unpacked(more["gram"], len(cross)), cross, images)

    def stored(self, model: LinearModel) -> Arrays:
        owner = {"classes": np.array(model.class_names), "encoder": np.array(model.frozen_digest())}
        return {"gram": packed(self.gram), "cross": self.cross, "images": self.images, **owner}

    @classmethod
    def read(cls, saved: SavedState, model: LinearModel) -> "Sums":
        """Raises InputError unless the file is whole and belongs to `model`."""
        arrays, width, names = saved.arrays or {}, model.linear_width, model.class_names
        if missing := {"gram", "cross", "images", "classes", "encoder"} - set(arrays):
            raise InputError(f"{saved.file} is damaged: it lacks {', '.join(sorted(missing))}.")
        if arrays["encoder"].tolist() != model.frozen_digest() or arrays["classes"].tolist() != names:
            raise InputError(
                f"{saved.file} holds the sums of another model: its encoder or its classes are not those of the "
                "model beside it. Keep each step's files together."
            )
        for name, shape in (("gram", (width * (width + 1) // 2,)), ("cross", (width, len(names)))):
            if arrays[name].shape != shape or arrays[name].dtype != np.float64 or not np.isfinite(arrays[name]).all():
                raise InputError(f"{saved.file} is damaged: its {name} is not {shape} finite numbers.")
        return cls(_unpacked(arrays["gram"], width), arrays["cross"], arrays["images"])


def packed(gram: np.ndarray) -> np.ndarray:
    """The upper triangle, row by row."""
    return gram[~np.tri(len(gram), k=-1, dtype=bool)]


def _unpacked(values: np.ndarray, width: int) -> np.ndarray:
    gram = np.zeros((width, width))
    gram[~np.tri(width, k=-1, dtype=bool)] = values
    return gram
