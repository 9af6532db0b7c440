"""The sums that stand in for a model's old images, and how `ridge.npz` holds them."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.image_records import ImageRecords
from kd_incremental.ridge.protocols import LinearModel

STATE_NAME = "ridge"


@dataclass(frozen=True)
class Statistics:
    gram: np.ndarray
    """The Gram matrix G: the sum of w phi phi^T over the patches. Only its upper triangle is filled."""
    cross: np.ndarray
    """C: the sum of phi t^T. As phi ends in a 1, the last row counts each class's pixels."""
    unverified: np.ndarray
    """For each class, the part of C's background from images that nobody has looked at for that class."""
    memory: ImageRecords
    format_2_images: np.ndarray
    """A fingerprint of each image that format 2 counted. Their labels are not remembered."""

    @classmethod
    def empty(cls, width: int) -> "Statistics":
        none = np.zeros((width, 0))
        return cls(np.zeros((width, width)), none, none, ImageRecords.empty(), np.zeros(0, np.int64))

    @property
    def pixels(self) -> np.ndarray:
        """Those of each class. Taking labels out leaves rounding errors, which count as none."""
        return np.where(self.cross[-1] > 0.5, self.cross[-1], 0)

    def with_classes(self, count: int) -> "Statistics":
        """The first `count` classes, with empty ones added if there are fewer."""
        room = [(0, 0), (0, max(count - self.cross.shape[1], 0))]
        cross, unverified = (np.pad(matrix, room)[:, :count] for matrix in (self.cross, self.unverified))
        return dataclasses.replace(self, cross=cross, unverified=unverified)

    def regrouped(self, targets: Sequence[int], background: int | None) -> "Statistics":
        """These sums as if each class had always been labelled as its target. That is how classes merge."""
        count = max(targets) + 1
        records = self.memory.records.copy()
        unverified = self.unverified.copy()
        for part, target in enumerate(targets if background is not None else ()):
            if part != background and target == targets[background or 0]:
                # A forgotten class's pixels are background that nobody has looked at, by the share of such images.
                holders = records["unasked"][(records["channels"] == part).any(axis=1), : len(targets)]
                unverified += self.cross[:, [part]] * holders.sum(axis=0) / max(len(holders), 1)
        table = np.array([*targets, *[VOID] * (256 - len(targets))], np.uint8)
        records["channels"] = table[records["channels"]]
        # A merged class has been looked for wherever one of its parts has.
        parts = [np.flatnonzero(table == target) for target in range(count)]
        first = [min(each, key=lambda part: (not self.pixels[part], self.unverified[-1, part])) for each in parts]
        records["unasked"] = np.pad(records["unasked"][:, first], [(0, 0), (0, VOID - count)])
        cross = self.cross @ np.eye(count)[list(targets)]
        memory = ImageRecords(records, self.memory.labels)
        return dataclasses.replace(self, cross=cross, unverified=unverified[:, first], memory=memory)

    def arrays(self) -> Arrays:
        own = {
            "gram": packed(self.gram),
            "cross": self.cross,
            "unasked": self.unverified,
            "images": self.format_2_images,
        }
        return own | self.memory.stored()

    @classmethod
    def from_arrays(cls, arrays: Arrays, width: int, classes: int, file: Path) -> "Statistics":
        if "records" not in arrays and "labels" not in arrays:  # Format 2.
            arrays = {"unasked": np.zeros((width, classes)), **ImageRecords.empty().stored(), **arrays}
        if missing := {"gram", "cross", "images", "unasked", "records", "labels"} - set(arrays):
            raise InputError(f"{file} is damaged: it lacks {', '.join(sorted(missing))}.")
        shapes = {"gram": (width * (width + 1) // 2,), "cross": (width, classes), "unasked": (width, classes)}
        for name, shape in shapes.items():
            if arrays[name].shape != shape or arrays[name].dtype != np.float64 or not np.isfinite(arrays[name]).all():
                raise InputError(f"{file} is damaged: its {name} is not {shape} finite numbers.")
        try:
            memory = ImageRecords.read(arrays)
        except ValueError as error:
            raise InputError(f"{file} is damaged: {error}.") from error
        return cls(unpacked(arrays["gram"], width), arrays["cross"], arrays["unasked"], memory, arrays["images"])

    def stored(self, model: LinearModel) -> Arrays:
        return self.arrays() | {"classes": np.array(model.class_names), "encoder": np.array(model.frozen_digest())}

    @classmethod
    def read(cls, saved: SavedState, model: LinearModel) -> "Statistics":
        """Raises InputError unless the file is whole and belongs to `model`."""
        arrays = saved.arrays or {}
        if missing := {"classes", "encoder"} - set(arrays):
            raise InputError(f"{saved.file} is damaged: it lacks {', '.join(sorted(missing))}.")
        if arrays["encoder"].tolist() != model.frozen_digest() or arrays["classes"].tolist() != model.class_names:
            raise InputError(
                f"{saved.file} holds the sums of another model: its encoder or its classes are not those of the "
                "model beside it. Keep each step's files together."
            )
        return cls.from_arrays(arrays, model.linear_width, len(model.class_names), saved.file)


def packed(gram: np.ndarray) -> np.ndarray:
    """The upper triangle, row by row."""
    return gram[~np.tri(len(gram), k=-1, dtype=bool)]


def unpacked(values: np.ndarray, width: int) -> np.ndarray:
    gram = np.zeros((width, width))
    gram[~np.tri(width, k=-1, dtype=bool)] = values
    return gram
