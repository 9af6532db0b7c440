"""Writes two small folder data sets for docs/own-data.md: `old/` has three shapes, and `new/` has rings.

python examples/make_folders.py
"""

import argparse
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

COLORS = {"circle": (220, 60, 50), "square": (60, 90, 220), "triangle": (60, 190, 80), "ring": (230, 200, 40)}


def draw(kinds: list[str], classes: list[str], rng: np.random.Generator) -> tuple[Image.Image, Image.Image]:
    image, mask = Image.fromarray(rng.integers(70, 150, (64, 96, 3), np.uint8)), Image.new("L", (96, 64))
    for place, kind in zip(rng.permutation(2), kinds, strict=False):
        circle = (int(24 + 48 * place + rng.integers(-6, 7)), int(rng.integers(18, 46)), int(rng.integers(11, 18)))
        color = tuple(int(value + rng.integers(-25, 26)) for value in COLORS[kind])
        for canvas, ink in ((ImageDraw.Draw(image), color), (ImageDraw.Draw(mask), classes.index(kind))):
            if kind == "ring":
                canvas.circle(circle[:2], circle[2], outline=ink, width=7)
            else:
                canvas.regular_polygon(circle, {"circle": 32, "square": 4, "triangle": 3}[kind], fill=ink)
    return image, mask


def write(folder: Path, subjects: list[str], others: list[str], count: int, seed: int) -> None:
    """Each image shows one of `subjects`, and every second one also one of `others`."""
    classes, rng = list(dict.fromkeys(["background", *subjects, *others])), np.random.default_rng(seed)
    for split, size in (("train", count), ("val", count // 4)):
        for number in range(size):
            kinds = [str(rng.choice(subjects)), str(rng.choice(others))][: 1 + number % 2]
            for kind, picture in zip(("images", "masks"), draw(kinds, classes, rng), strict=True):
                (folder / split / kind).mkdir(parents=True, exist_ok=True)
                picture.save(folder / split / kind / f"{number:03}.png")
    (folder / "classes.txt").write_text("".join(f"{name}\n" for name in classes))


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    if Path("old").exists() or Path("new").exists():
        raise SystemExit("old/ or new/ exists here already. Run this in an empty folder.")
    shapes = ["circle", "square", "triangle"]
    write(Path("old"), shapes, shapes, count=120, seed=0)
    write(Path("new"), ["ring"], shapes[:2], count=80, seed=1)
