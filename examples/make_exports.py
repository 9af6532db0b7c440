"""Draws the data of docs/own-data.md: two exports as labelme would write them, and some photos without labels.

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
    points = centre + np.concatenate([radius * turns, *[0.6 * radius * turns[::-1]] * (kind == "ring")])
    return [(point.real, point.imag) for point in points.tolist()]


def write(folder: Path, labelled: list[str], others: list[str], count: int, seed: int) -> None:
    """Each image shows one of `labelled` and two of `others`. Only the kinds in `labelled` get shapes."""
    rng = np.random.default_rng(seed)
    folder.mkdir()
    for number in range(count):
        image = Image.fromarray(rng.integers(90, 130, (4, 6, 3), np.uint8)).resize((336, 168))
        shapes = list[Any]()
        kinds = [str(rng.choice(labelled or others)), *rng.choice(others, 2, replace=False).tolist()]
        for place, kind in zip(rng.permutation(3), kinds, strict=True):
            centre = complex(56 + 112 * place + rng.integers(-8, 9), rng.integers(50, 119))
            points = outline(kind, centre, int(rng.integers(30, 47)))
            ImageDraw.Draw(image).polygon(points, tuple(int(value + rng.integers(-25, 26)) for value in COLORS[kind]))
            if kind in labelled:
                shapes.append({"label": kind, "points": points, "shape_type": "polygon"})
        image.save(folder / f"{number:03}.png")
        if labelled:
            (folder / f"{number:03}.json").write_text(json.dumps({"shapes": shapes, "imagePath": f"{number:03}.png"}))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    if taken := [name for name in ("monday", "friday", "photos") if Path(name).exists()]:
        raise SystemExit(f"{taken[0]}/ exists here already. Run this in an empty folder.")
    known = ["circle", "square", "triangle"]
    write(Path("monday"), known, known, count=20, seed=0)
    write(Path("friday"), ["ring"], known, count=20, seed=1)
    write(Path("photos"), [], [*known, "ring"], count=6, seed=2)
