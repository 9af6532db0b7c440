"""Drawn photos of the kinds that engineers bring: a fixed camera, a plain texture, thin and tiny things."""

import numpy as np
from PIL import Image, ImageDraw

from kd_incremental.learner.folder import ModelFolder


def state_of(model):
    return ModelFolder(model.path).read()


def blurred_noise(rng, size, low=90, high=140):
    """A smooth scene of that width and height."""
    return Image.fromarray(rng.integers(low, high, (8, 8, 3), np.uint8)).resize(size, Image.Resampling.BICUBIC)


def with_noise(rng, pixels, deviation):
    return np.clip(pixels + rng.normal(0, deviation, np.shape(pixels)), 0, 255).astype(np.uint8)


def plate_frames(seed, spotted):
    """Frames of one plate with fresh sensor noise. Each true entry of `spotted` gives one with a spot of rust."""
    rng = np.random.default_rng(seed)
    plate = Image.new("RGB", (140, 140), (70, 75, 80))
    ImageDraw.Draw(plate).rectangle([10, 10, 130, 130], (170, 170, 175))
    pairs = []
    for has_spot in spotted:
        mask = Image.new("L", plate.size)
        if has_spot:
            x, y = rng.integers(15, 110, 2).tolist()
            ImageDraw.Draw(mask).ellipse([x, y, x + 11, y + 11], 1)
        mask = np.array(mask)
        pairs.append((with_noise(rng, np.array(plate) + mask[..., None] * [20, -8, -25], 2), mask))
    return pairs


def grain_tiles(seed, cracked):
    """Tiles of fine grain. Each true entry of `cracked` gives one with a crack, 2 pixels wide."""
    rng = np.random.default_rng(seed)
    pairs = []
    for has_crack in cracked:
        mask = Image.new("L", (112, 112))
        if has_crack:
            ImageDraw.Draw(mask).line([int(rng.integers(112)), 0, int(rng.integers(112)), 111], 1, 2)
        mask = np.array(mask)
        pairs.append((with_noise(rng, 140 - 20.0 * mask, 5), mask))
    return pairs


def boards(seed, count, size=(1200, 600)):
    """Photos of a large plate (1), small screws (2), a thin wire (3), and a pinhole of one pixel (4)."""
    rng = np.random.default_rng(seed)
    width, height = size
    pairs = []
    for _ in range(count):
        image, mask = blurred_noise(rng, size), Image.new("L", size)
        left, top = int(rng.integers(width // 2)), int(rng.integers(height // 3))
        shapes = [("rectangle", [left, top, left + width // 3, top + height // 2], (60, 90, 200), 1)]
        for x, y in rng.integers(20, [width - 40, height - 40], (6, 2)).tolist():
            shapes.append(("ellipse", [x, y, x + 17, y + 17], (250, 230, 40), 2))
        row = int(rng.integers(20, height - 20))
        shapes += [("rectangle", [0, row, width, row + 2], (250, 30, 30), 3), ("point", [0, 0], (0, 0, 0), 4)]
        for shape, box, colour, value in shapes:
            getattr(ImageDraw.Draw(image), shape)(box, colour)
            getattr(ImageDraw.Draw(mask), shape)(box, value)
        pairs.append((np.array(image), np.array(mask)))
    return pairs


def only(pairs, *values):
    """Returns the pairs with those values as 1, 2, ..., and the other objects as background."""
    table = np.zeros(256, np.uint8)
    table[[*values, 255]] = [*range(1, len(values) + 1), 255]
    return [(image, table[mask]) for image, mask in pairs]


def unlearnable(seed, count):
    """Photos whose labels have nothing to do with them, so that they can be remembered and not learned."""
    rng = np.random.default_rng(seed)
    return [
        (np.array(blurred_noise(rng, (70, 70), 0, 255)), np.uint8(np.array(blurred_noise(rng, (70, 70)))[..., 0] > 125))
        for _ in range(count)
    ]
