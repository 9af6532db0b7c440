"""The base class of the writers behind `predict --format`."""

import io
from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
from PIL import Image

from kd_incremental.core.classes import Class, background_of, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic

UNCERTAINTY = "uncertainty.csv"
AREAS = "areas.csv"
"""The tables that `predict` writes in every format."""


class Photo(NamedTuple):
    """A photo whose prediction is to be written."""

    name: PurePosixPath
    """Its path under the folder of images."""
    pixels: np.ndarray
    """Upright uint8 RGB [height, width, 3]."""
    original: Path | None
    """Its file, if every tool would show that as these pixels. Otherwise a copy must be encoded anew."""


class Writer:
    """Writes predictions into `folder`. Call `start`, then `add` for each photo, and then `finish`.

    A prediction holds channels, which are indices in `classes` and not mask values.
    """

    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        self.folder = folder
        self.classes = classes
        self.background = background_of(names_of(classes))
        """The background's channel, or None."""
        channels_by_value = np.argsort([item.id for item in classes]).tolist()
        self.objects = [channel for channel in channels_by_value if channel != self.background]
        """The channels that get outlines, in the order of their mask values."""

    def names_for(self, photo: PurePosixPath) -> list[str]:
        """Returns the output names that a photo takes up. Two photos that share one would overwrite each other."""
        return [str(photo.with_suffix(""))]

    def start(self, names: set[str]) -> None:
        """Raises InputError if writing the files `names`, given in folded case, could destroy a user's files.

        People correct the written labels in place, so by default the folder must be empty.
        """
        if self.folder.exists() and (not self.folder.is_dir() or any(self.folder.iterdir())):
            raise InputError(
                f"--output_dir={self.folder} is not empty, and may hold corrected labels. Choose a new one."
            )

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        """Writes or collects a photo's prediction, `channels` [height, width]. Returns the file to show to the user."""
        raise NotImplementedError

    def finish(self) -> None:
        """Writes the files that cover all the photos, if the format has any."""

    def copy_photo(self, photo: Photo, place: str) -> PurePosixPath:
        """Copies a photo into the subfolder `place`, and returns its name there.

        One without an `original`, as with an EXIF rotation or an unusual format, is saved as a PNG.
        """
        if photo.original:
            name = photo.name
            content = photo.original.read_bytes()
        else:
            name = photo.name.with_suffix(".png")
            buffer = io.BytesIO()
            Image.fromarray(photo.pixels).save(buffer, "PNG", compress_level=3)
            content = buffer.getvalue()
        with atomic(self.folder / place / name) as scratch:
            scratch.write_bytes(content)
        return name
