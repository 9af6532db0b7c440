"""What a photo is recognised by: a hash of its pixels, hashes of its file's name, and a sketch.

A sketch holds the brightness and colour on a coarse grid, each modulo 32 of the 256 levels. That is enough to see
whether every place is within a few levels of another photo's, and too little to show the photo.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import PurePosixPath

import numpy as np
from PIL import Image

SKETCH = np.dtype([("digest", "<i8"), ("shape", "<i4", 2), ("grid", "u1"), ("mean", "<f4", 3), ("places", "u1", 2400)])
NAME = np.dtype([("file", "<i8"), ("stem", "<i8")])
"""Hashes of a file's name, and of what is left of it without an exporter's additions. Both are 0 if it has none."""
_GRID_BY_LEAST_SIDE = {0: 8, 128: 16, 256: 40}  # So that a place of the grid spans at least six pixels.
_STEPS_PER_LEVEL = 8  # So a byte wraps around at 32 levels.
_EXPORTERS_ADDITIONS = re.compile(
    r"^[0-9a-f]{8}-"  # Label Studio.
    r"|([_.](jpe?g|png|bmp|tiff?|webp))?\.rf\.\w+$"  # Roboflow.
    r"|[ _-]+(copy|resized|scaled|small|compressed|edited|min)$"
)


@dataclass(frozen=True)
class Fingerprint:
    """All that is needed to compare a photo with others, while its round lasts."""

    digest: int
    shape: tuple[int, int]
    file_name: str
    """Empty for an array from a program."""
    planes: dict[int, list[np.ndarray]]
    """For each size of grid, the brightness and the two colour planes, in levels."""

    @classmethod
    def of(cls, image: np.ndarray, file_name: str = "") -> "Fingerprint":
        """Returns the fingerprint of a uint8 image [height, width, 3]."""
        bands = [band.convert("F") for band in Image.fromarray(image).convert("YCbCr").split()]
        planes = {
            grid: [
                np.array(band.resize((side, side), Image.Resampling.BILINEAR))
                for band, side in zip(bands, sides_of(grid), strict=True)
            ]
            for grid in _GRID_BY_LEAST_SIDE.values()
        }
        return cls(digest_of(repr(image.shape).encode(), image.tobytes()), image.shape[:2], file_name, planes)

    @property
    def grid(self) -> int:
        """The side of the finest grid that suits this photo."""
        area = self.shape[0] * self.shape[1]
        return max(grid for side, grid in _GRID_BY_LEAST_SIDE.items() if area >= side * side)

    def mean(self, grid: int) -> np.ndarray:
        return np.array([plane.mean() for plane in self.planes[grid]])

    def places(self, grid: int) -> np.ndarray:
        """Returns the three planes on that grid as one row of bytes, modulo 32 levels."""
        levels = np.concatenate([plane.ravel() for plane in self.planes[grid]])
        return np.round(levels * _STEPS_PER_LEVEL).astype(np.int64).astype(np.uint8)

    def sketch(self) -> np.ndarray:
        """Returns what is stored of it: one SKETCH."""
        places = self.places(self.grid)
        padded = np.pad(places, (0, SKETCH["places"].shape[0] - len(places)))
        return np.array((self.digest, self.shape, self.grid, self.mean(self.grid), padded), SKETCH)

    def name(self) -> np.ndarray:
        """Returns what is stored of its file's name: one NAME."""
        if not self.file_name:
            return np.zeros((), NAME)
        path = PurePosixPath(self.file_name.casefold())
        stem = _EXPORTERS_ADDITIONS.sub("", path.stem)
        return np.array(tuple(digest_of(text.encode(errors="replace")) for text in (path.name, stem)), NAME)


def sides_of(grid: int) -> tuple[int, int, int]:
    """Returns the side of each plane. JPEG keeps colour less finely than brightness."""
    return grid, grid // 2, grid // 2


def differences(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Returns, in levels from -16 to 16, one row of a sketch's bytes less another, or less several."""
    return (ours - theirs).view(np.int8).astype(np.float32) / _STEPS_PER_LEVEL


def digest_of(*parts: bytes) -> int:
    """Returns a hash of the bytes that fits an int64."""
    return int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:7])
