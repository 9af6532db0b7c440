"""Writes two small exports as labelme would, for docs/own-data.md: `old/` has three shapes, and `new/` has rings.

python examples/make_exports.py
"""

import argparse
import json
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw

COLORS = {"circle": (220, 60, 50), "square": (60, 90, 220), "triangle": (60, 190, 80), "ring": (230, 200, 40)}


def outline(kind: str, centre: complex, radius: float) -> list[tuple[float, float]]:
    """A ring is one polygon too: around the outside, and back around the hole."""
    corners = {"square": 4, "triangle": 3}.get(kind, 24)
    turns = np.exp(2j * np.pi * (np.arange(corners + 1) + 0.5) / corners)
    points = centre + np.concatenate([radius * turns, *[(radius - 7) * turns[::-1]] * (kind == "ring")])
    return [(point.real, point.imag) for point in points.tolist()]


def write(folder: Path, labelled: list[str], others: list[str], count: int, seed: int) -> None:
    """Each image shows one of `labelled`, and every second one also one of `others`."""
    rng = np.random.default_rng(seed)
    folder.mkdir()
    for number in range(count):
        image, shapes = Image.fromarray(rng.integers(70, 150, (64, 96, 3), np.uint8)), list[dict[str, Any]]()
        kinds = [str(rng.choice(labelled)), str(rng.choice(others))][: 1 + number % 2]
        for place, kind in zip(rng.permutation(2), kinds, strict=False):
            centre = complex(24 + 48 * place + rng.integers(-6, 7), rng.integers(18, 46))
            points = outline(kind, centre, int(rng.integers(11, 18)))
            ImageDraw.Draw(image).polygon(points, tuple(int(value + rng.integers(-25, 26)) for value in COLORS[kind]))
            shapes += [{"label": kind, "points": points, "shape_type": "polygon"}] * (kind in labelled)
        image.save(folder / f"{number:03}.png")
        (folder / f"{number:03}.json").write_text(json.dumps({"shapes": shapes, "imagePath": f"{number:03}.png"}))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    if Path("old").exists() or Path("new").exists():
        raise SystemExit("old/ or new/ exists here already. Run this in an empty folder.")
    known = ["circle", "square", "triangle"]
    write(Path("old"), known, known, count=150, seed=0)
    write(Path("new"), ["ring"], known[:2], count=100, seed=1)
