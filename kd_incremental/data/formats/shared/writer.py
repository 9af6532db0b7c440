"""What the formats of `predict` share."""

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


class Photo(NamedTuple):
    name: PurePosixPath
    """Its path under the folder of images."""
    pixels: np.ndarray
    original: Path | None
    """Its file, if every tool would show that as these pixels."""


class Writer:
    """Writes predictions into `folder`. They come as channels, which index `classes`."""

    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        self.folder = folder
        self.classes = classes
        self.background = background_of(names_of(classes))
        self.objects = [k for k in np.argsort([item.id for item in classes]).tolist() if k != self.background]
        """The channels that get outlines, in the order of their mask values."""

    def names_for(self, photo: PurePosixPath) -> list[str]:
        """What must differ between two photos, or their files would collide."""
        return [str(photo.with_suffix(""))]

    def start(self, names: set[str]) -> None:
        """Raises InputError if a user's files could be lost. People correct these labels in place."""
        if self.folder.exists() and (not self.folder.is_dir() or any(self.folder.iterdir())):
            raise InputError(
                f"--output_dir={self.folder} is not empty, and may hold corrected labels. Choose a new one."
            )

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        """Returns the file to show to the user."""
        raise NotImplementedError

    def finish(self) -> None:
        """Writes what lists all the photos."""

    def copy_photo(self, photo: Photo, place: str) -> PurePosixPath:
        """Returns its name under `place`. One with an EXIF rotation, or of an unusual kind, becomes a PNG."""
        name = photo.name if photo.original else photo.name.with_suffix(".png")
        buffer = io.BytesIO()
        if not photo.original:
            Image.fromarray(photo.pixels).save(buffer, "PNG", compress_level=3)
        with atomic(self.folder / place / name) as scratch:
            scratch.write_bytes(photo.original.read_bytes() if photo.original else buffer.getvalue())
        return name
