"""What ridge needs of a model, and of a round's images."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.tiles import Tile

# An image's place in its round, its uint8 pixels, and its labels as the model's channels.
Example = tuple[int, np.ndarray, np.ndarray]


class Patches(NamedTuple):
    """One image, as the model's last linear layer sees it."""

    phi: np.ndarray
    """float64 [patches, width]: that layer's input in each patch. It ends in a 1."""
    targets: Callable[[np.ndarray], np.ndarray]
    """From labels [height, width] to t [patches, classes]: the pixels of each class that a patch feeds."""
    predicted: Callable[[], np.ndarray]
    """The teacher's class for each pixel."""


class LinearModel(Protocol):
    """Fixed features under one linear layer."""

    @property
    def class_names(self) -> list[str]: ...

    @property
    def linear_width(self) -> int: ...

    @property
    def ridge_constants(self) -> Any:
        """The `solve.Constants` that suit its features."""

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        """The parts in which it reads an image of that height and width."""

    def frozen_digest(self) -> str:
        """A fingerprint of all that decides phi."""

    def patch_reader(self, teacher: Any) -> Callable[[np.ndarray], Patches]:
        """A function from a uint8 image to its patches. `teacher` is None, or a model with the same features."""

    def set_linear(self, weights: np.ndarray) -> None:
        """Makes the logits `phi @ weights`."""


class Images(Protocol):
    """The labelled images of one round."""

    @property
    def unlabelled(self) -> list[int]:
        """The old classes that the round says nothing about. Their objects may be labelled background, or void."""

    @property
    def from_user(self) -> bool:
        """False in a benchmark's scenario. A user's earlier images may hold a new class without a label."""

    def __len__(self) -> int: ...

    def shows(self, name: str) -> bool:
        """Whether any image has a pixel of that class."""

    def pixels(self) -> Iterable[np.ndarray]:
        """Every image, in order."""

    def total(self, measure: Callable[[Iterable[Example]], Arrays]) -> Arrays:
        """Calls `measure` on each of `accumulate.groups`, and joins its results with `accumulate.added`."""
