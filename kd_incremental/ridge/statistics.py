"""The statistics that stand in for a model's old images, and how a file holds them."""

import dataclasses
import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import VOID, background_of
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.image_records import ImageRecords
from kd_incremental.ridge.protocols import LinearModel

STATE_NAME = "ridge"
"""A step keeps its statistics in ridge.npz."""


class Constants(NamedTuple):
    """How the statistics are solved. The defaults are those of the convolutional encoders.

    They are stored with the statistics, so a model keeps the ones that it was made with.
    """

    penalty: float = 0.03
    """lambda for the patch features, as a share of their mean diagonal in the Gram matrix."""
    frequency_power: float = 0.15
    score_power: float = 0.5
    """A class's scores are divided by its share of the pixels, and by its mean score on them, to these two powers."""
    background_factor: float = 1.0
    """The background's scores are then multiplied by this."""
    true_logit: float = 6.75
    """The mean logit of a training pixel's own class, at which held-out pixels were likeliest."""
    pixel_features: int = 0
    """How many of phi's first entries are pixel features."""
    pixel_penalty: float = 0.0
    """lambda for those, for each labelled pixel."""
    prior: float = 0.0
    pixel_prior: float = 0.0
    """The two penalties grow by these over the number of labelled pixels, so a few strokes are not learned by rote."""
    sparsity_power: float = 0.0
    """The background's scores are multiplied by the photos' area over the labelled area, to this power."""


@dataclass(frozen=True)
class Statistics:
    """All that ridge keeps of the images that it has learned."""

    gram: np.ndarray
    """G, [width, width]: the sum of phi phi^T over the labelled pixels. Only its upper triangle is filled."""
    cross: np.ndarray
    """C, [width, classes]: the sum of phi over each class's pixels. As phi ends in a 1, the last row counts them."""
    unverified: np.ndarray
    """[width, classes]: the part of C's background that is in images where nobody has looked for the class."""
    undrawn: np.ndarray
    """[width]: the part of C's background that no stroke drew. It is what a new class starts with as unverified."""
    records: ImageRecords
    format_2_images: np.ndarray
    """A hash of each image that format 2 learned. Their labels are not remembered."""
    constants: Constants

    @classmethod
    def empty(cls, width: int, constants: Constants) -> "Statistics":
        no_classes = np.zeros((width, 0))
        gram = np.zeros((width, width))
        return cls(
            gram, no_classes, no_classes, np.zeros(width), ImageRecords.empty(), np.zeros(0, np.int64), constants
        )

    @property
    def pixels(self) -> np.ndarray:
        """The labelled pixels of each class. Taking labels out leaves rounding errors, which count as none."""
        return np.where(self.cross[-1] > 0.5, self.cross[-1], 0)

    def with_classes(self, count: int) -> "Statistics":
        """Returns the statistics of the first `count` classes, with empty ones added if there are fewer."""
        room = [(0, 0), (0, max(count - self.cross.shape[1], 0))]
        cross = np.pad(self.cross, room)[:, :count]
        return dataclasses.replace(self, cross=cross, unverified=np.pad(self.unverified, room)[:, :count])

    def with_unverified(self, classes: np.ndarray) -> "Statistics":
        """Returns these statistics, noting that nobody has looked for those new classes in any image so far."""
        unverified = self.unverified.copy()
        unverified[:, classes] = self.undrawn[:, None]
        rows = self.records.rows.copy()
        rows["unverified"][:, classes] = ~rows["is_strokes"][:, None]
        return dataclasses.replace(self, unverified=unverified, records=ImageRecords(rows, self.records.labels))

    def regrouped(self, targets: Sequence[int], background: int | None) -> "Statistics":
        """Returns the statistics as if each class had always been labelled as its target. That is how classes merge."""
        count = max(targets) + 1
        rows = self.records.rows.copy()
        unverified = self.unverified.copy()
        undrawn = self.undrawn.copy()
        for part, target in enumerate(targets):
            if background is not None and part != background and target == targets[background]:
                # A forgotten class's pixels join the unverified background, by the share of such images.
                holders = rows[(rows["channels"] == part).any(axis=1)]
                pixels_of_one = self.cross[:, part] / max(len(holders), 1)
                unverified += np.outer(pixels_of_one, holders["unverified"][:, : len(targets)].sum(axis=0))
                undrawn += pixels_of_one * np.sum(~holders["is_strokes"])
        table = np.array([*targets, *[VOID] * (256 - len(targets))], np.uint8)
        rows["channels"] = table[rows["channels"]]

        # A merged class has been looked for wherever its best known part has.
        def least_known(part: int) -> tuple[bool, float]:
            return not self.pixels[part], self.unverified[-1, part]

        best_known = [min(np.flatnonzero(table == target).tolist(), key=least_known) for target in range(count)]
        for field in ("unverified", "guessed"):
            rows[field] = np.pad(rows[field][:, best_known], [(0, 0), (0, VOID - count)])
        return dataclasses.replace(
            self,
            cross=self.cross @ np.eye(count)[list(targets)],
            unverified=unverified[:, best_known],
            undrawn=undrawn,
            records=ImageRecords(rows, self.records.labels),
        )

    def arrays(self) -> Arrays:
        """Returns what a file holds. Two keys have the names that format 3 gave them."""
        return {
            "gram": packed(self.gram),
            "cross": self.cross,
            "unasked": self.unverified,
            "undrawn": self.undrawn,
            "images": self.format_2_images,
            "constants": np.array(json.dumps(self.constants._asdict())),
            **self.records.arrays(),
        }

    @classmethod
    def from_arrays(
        cls, arrays: Arrays, width: int, names: Sequence[str], usual: Constants, file: Path
    ) -> "Statistics":
        """Returns what `arrays()` gave, in any format. Before format 4, the constants were the `usual` ones.

        Raises InputError, naming the `file`, unless the arrays are whole and fit that width and those classes.
        """
        if "records" not in arrays and "labels" not in arrays:  # Format 2.
            arrays = {"unasked": np.zeros((width, len(names))), **ImageRecords.empty().arrays(), **arrays}
        if missing := {"gram", "cross", "images", "unasked", "records", "labels"} - set(arrays):
            raise InputError(f"{file} is damaged: it lacks {', '.join(sorted(missing))}.")
        shapes = {"gram": (width * (width + 1) // 2,), "cross": (width, len(names)), "unasked": (width, len(names))}
        for name, shape in (shapes | ({"undrawn": (width,)} if "undrawn" in arrays else {})).items():
            if arrays[name].shape != shape or arrays[name].dtype != np.float64 or not np.isfinite(arrays[name]).all():
                raise InputError(f"{file} is damaged: its {name} is not {shape} finite numbers.")
        try:
            records = ImageRecords.from_arrays(arrays)
            constants = Constants(**json.loads(str(arrays["constants"]))) if "constants" in arrays else usual
        except (TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: {error}.") from error
        background = background_of(names)
        all_background = np.zeros(width) if background is None else arrays["cross"][:, background]
        undrawn = arrays.get("undrawn", all_background)
        gram = unpacked(arrays["gram"], width)
        return cls(gram, arrays["cross"], arrays["unasked"], undrawn, records, arrays["images"], constants)

    def stored_beside(self, model: LinearModel) -> Arrays:
        """Returns the arrays of a step's ridge.npz, which also say which model they belong to."""
        return self.arrays() | {"classes": np.array(model.class_names), "encoder": np.array(model.frozen_digest())}

    @classmethod
    def read_beside(cls, saved: SavedState, model: LinearModel) -> "Statistics":
        """Returns what a step's ridge.npz holds. Raises InputError unless it is whole and belongs to `model`."""
        arrays = saved.arrays or {}
        if missing := {"classes", "encoder"} - set(arrays):
            raise InputError(f"{saved.file} is damaged: it lacks {', '.join(sorted(missing))}.")
        if arrays["encoder"].tolist() != model.frozen_digest() or arrays["classes"].tolist() != model.class_names:
            raise InputError(
                f"{saved.file} holds the sums of another model: its encoder or its classes are not those of the "
                "model beside it. Keep each step's files together."
            )
        return cls.from_arrays(arrays, model.linear_width, model.class_names, model.ridge_constants, saved.file)


def packed(gram: np.ndarray) -> np.ndarray:
    """Returns the upper triangle of a square matrix, row by row."""
    return gram[~np.tri(len(gram), k=-1, dtype=bool)]


def unpacked(values: np.ndarray, width: int) -> np.ndarray:
    """Returns the square matrix with that upper triangle, and zeros below it."""
    gram = np.zeros((width, width))
    gram[~np.tri(width, k=-1, dtype=bool)] = values
    return gram
