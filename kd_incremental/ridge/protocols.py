"""What ridge needs of a model, and of a round's images."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from kd_incremental.core.tiles import Tile

if TYPE_CHECKING:
    from kd_incremental.ridge.increment import Increment
    from kd_incremental.ridge.sketches import Fingerprint
    from kd_incremental.ridge.statistics import Constants


class Example(NamedTuple):
    """One labelled image of a round."""

    place: int
    """Its number among the round's images."""
    image: np.ndarray
    """uint8 [height, width, 3]."""
    labels: np.ndarray
    """[height, width]: the model's channels, with 255 for void."""


class PixelFeatures(Protocol):
    """One image's features that differ from pixel to pixel. They are the first entries of phi."""

    def sums(self, labels: np.ndarray, with_gram: bool) -> tuple[np.ndarray, np.ndarray | float]:
        """Returns their rows of the cross matrix, and of the Gram matrix or else 0, for labels [height, width]."""


class Patches(NamedTuple):
    """One image, as the model's last linear layer sees it."""

    phi: np.ndarray
    """float64 [patches, patch features]: that layer's input in each patch. It ends in a 1."""
    targets: Callable[[np.ndarray], np.ndarray]
    """From labels [height, width] to [patches, classes]: how many pixels of each class a patch feeds."""
    predicted: Callable[[], np.ndarray]
    """Returns the teacher's class for each pixel."""
    pixels: PixelFeatures | None = None


class LinearModel(Protocol):
    """Fixed features under one linear layer."""

    @property
    def class_names(self) -> list[str]: ...

    @property
    def linear_width(self) -> int:
        """The length of phi, pixel features included."""

    @property
    def ridge_constants(self) -> Constants:
        """Those that suit its features, for statistics that bring none of their own."""

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        """Returns the parts in which it reads an image of that height and width."""

    def frozen_digest(self) -> str:
        """Returns a fingerprint of all that decides phi."""

    def patch_reader(self, teacher: Any) -> Callable[[np.ndarray], Patches]:
        """Returns a function from a uint8 image to its patches. `teacher` is None, or has the same features."""

    def set_linear(self, weights: np.ndarray) -> None:
        """Makes the logits `phi @ weights`."""


Measure = Callable[[Iterable[Example]], "Increment"]


class Images(Protocol):
    """The labelled images of one round."""

    @property
    def from_user(self) -> bool:
        """False in a benchmark's scenario. A user's photos may return saved again, or show a class without a label."""

    def __len__(self) -> int: ...

    def shows(self, name: str) -> bool:
        """Returns whether any mask, as it was given, has a pixel of that class."""

    def fingerprints(self) -> Sequence[Fingerprint]:
        """Returns what each image is recognised by."""

    def read(self, places: Sequence[int]) -> Iterator[Example]:
        """Yields the images at those places."""

    def accumulate(self, places: Sequence[int], measure: Measure) -> Increment:
        """Calls `measure` on each of `increment.groups(places)`, and returns the sum of its results."""
