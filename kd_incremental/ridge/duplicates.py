"""Recognising a photo that comes back, perhaps compressed again, resized or stretched.

A sketch holds the brightness and colour on a coarse grid, each modulo 32 of the 256 levels. That is enough to see
whether every place is within a few levels of another photo's, and too little to show the photo.
"""

import hashlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from PIL import Image

_GRIDS = {0: 8, 128: 16, 256: 40}  # By the least mean side, so that a place spans at least six pixels.
_STEPS_PER_LEVEL = 8  # So a byte wraps around at 32 levels.
SKETCH = np.dtype([("digest", "<i8"), ("shape", "<i4", 2), ("grid", "u1"), ("mean", "<f4", 3), ("places", "u1", 2400)])
NEW = -1


class Recognised(NamedTuple):
    sketches: np.ndarray
    places: np.ndarray
    """For each image, its place among the known ones, or NEW."""


def digest_of(*parts: bytes) -> int:
    return int.from_bytes(hashlib.sha256(b"".join(parts)).digest()[:7])


def recognise(images: Iterable[np.ndarray], known: np.ndarray) -> Recognised:
    """Looks for the images among the `known` sketches. No two images get the same place."""
    sketches = []
    candidates = []
    by_grid = {grid: np.flatnonzero(known["grid"] == grid) for grid in np.unique(known["grid"]).tolist()}
    digests = np.ascontiguousarray(known["digest"])
    for number, image in enumerate(images):
        bands = [band.convert("F") for band in Image.fromarray(image).convert("YCbCr").split()]
        grid = max(grid for side, grid in _GRIDS.items() if image.shape[0] * image.shape[1] >= side * side)
        digest = digest_of(repr(image.shape).encode(), image.tobytes())
        sketches.append(np.array((digest, image.shape[:2], grid, *_sketch(bands, grid)), SKETCH))
        if (same := np.flatnonzero(digests == digest)).size:
            candidates += [(-1.0, number, place) for place in same.tolist()]
            continue
        for grid, places in by_grid.items():
            candidates += [(gap, number, place) for gap, place in _near(*_sketch(bands, grid), known, places, grid)]
    found = np.full(len(sketches), NEW)
    taken = set()
    for _, number, place in sorted(candidates):
        if found[number] == NEW and place not in taken:
            found[number] = place
            taken.add(place)
    return Recognised(np.array(sketches, SKETCH), found)


def _sketch(bands: list[Image.Image], grid: int) -> tuple[np.ndarray, np.ndarray]:
    sides = (grid, grid // 2, grid // 2)  # JPEG keeps colour less finely than brightness.
    small = [
        np.array(band.resize((n, n), Image.Resampling.BILINEAR)).ravel() for band, n in zip(bands, sides, strict=True)
    ]
    places = np.round(np.concatenate(small) * _STEPS_PER_LEVEL).astype(np.int64).astype(np.uint8)
    return np.array([band.mean() for band in small]), np.pad(places, (0, SKETCH["places"].shape[0] - len(places)))


def _near(
    mean: np.ndarray, ours: np.ndarray, known: np.ndarray, rows: np.ndarray, grid: int
) -> list[tuple[float, int]]:
    """The known photos that differ as saving again does: a little, and evenly. A moved part differs in one spot."""

    def gaps(theirs: np.ndarray, part: slice) -> np.ndarray:
        return np.abs((theirs - ours[part]).view(np.int8).astype(np.float32)) / _STEPS_PER_LEVEL

    used = slice(grid * grid * 3 // 2)
    sample = slice(0, grid * grid, 37)
    rows = rows[np.abs(known["mean"][rows] - mean).max(axis=1) <= 3]
    rows = rows[gaps(known["places"][rows, sample], sample).max(axis=1) <= 7]  # A quick look first.
    if not rows.size:
        return []
    every = gaps(known["places"][rows, used], used)
    largest = every.max(axis=1)
    usual = np.quantile(every, 0.9, axis=1)
    alike = (usual <= 1.75) & (largest <= np.minimum(2.5 + 4 * usual, 7))
    return list(zip(every.mean(axis=1)[alike].tolist(), rows[alike].tolist(), strict=True))
