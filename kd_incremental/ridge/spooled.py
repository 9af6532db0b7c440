"""A round's images in a temporary file, since ridge reads them more than once and they may not fit in memory."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.ridge import counting
from kd_incremental.ridge.protocols import Example


class SpooledImages:
    """The `Images` of `protocols.py`. Labels count through `names`. One reader at a time."""

    from_user = True

    def __init__(self, names: Sequence[str], file: IO[bytes]) -> None:
        self.unlabelled: list[int] = []
        self.shown: set[str] = set()
        self._names, self._file, self._count = names, file, 0

    def append(self, image: np.ndarray, labels: np.ndarray) -> None:
        np.save(self._file, image)
        np.save(self._file, labels.astype(np.uint8))
        self._count += 1
        self.shown |= {self._names[value] for value in np.flatnonzero(np.bincount(labels.ravel())[:VOID]).tolist()}

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        self._file.seek(0)
        return ((np.load(self._file), np.load(self._file).astype(np.int32)) for _ in range(self._count))

    def shows(self, name: str) -> bool:
        return name in self.shown

    def pixels(self) -> Iterable[np.ndarray]:
        return (image for image, _ in self)

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        total: Arrays = {}
        with Bar("Learning", len(self), "images") as bar:
            examples = ((place, *pair) for place, pair in enumerate(bar.over(self)))
            for places in counting.groups(len(self)):
                total = counting.added(total, measure(itertools.islice(examples, len(places))))
        return total


def checked_pair(number: int, image: np.ndarray, labels: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """An example that a program gave, with its labels as uint8."""
    if image.dtype != np.uint8 or labels.ndim != 2 or image.shape != (*labels.shape, 3) or not labels.size:
        raise InputError(
            f"Example {number} must be a uint8 image [height, width, 3] and labels [height, width]; received "
            f"{image.dtype} {image.shape} and {labels.shape}."
        )
    if (wrong := labels[~np.isin(labels, [*range(classes), VOID])]).size:
        raise InputError(
            f"Example {number} has the label {wrong[0]}; the classes are 0 to {classes - 1}, and 255 is void."
        )
    return image, labels.astype(np.uint8)
