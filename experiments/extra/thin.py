"""Scores `learn` on thin things, through the commands and with no flag. docs/results.md has the scores.

    python experiments/extra/thin.py OUTPUT_DIR DATA [DATA ...]

Each DATA has one object class, in the layout {train,val}/{images,masks}/. Its model and overlays go to OUTPUT_DIR.
"""

import csv
import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image

VOID = 255
FIRST = 10
"""How many photos someone might label next."""


def run(*words: str) -> None:
    subprocess.run([sys.executable, "-m", "kd_incremental", *words], check=True)


def overlaps(predictions: Path, data: Path) -> np.ndarray:
    """Returns [photos, 2]: the object's intersection and union in each test photo, least certain first."""
    with (predictions / "uncertainty.csv").open(encoding="utf-8") as file:
        stems = [Path(row["photo"]).stem for row in csv.DictReader(file)]
    counts = []
    for stem in stems:
        truth = np.asarray(Image.open(data / f"val/masks/{stem}.png"))
        predicted = (np.asarray(Image.open(predictions / f"{stem}.png")) == 1) & (truth != VOID)
        counts.append([np.sum(predicted & (truth == 1)), np.sum(predicted | (truth == 1))])
    return np.array(counts)


def measure(data: Path, output: Path) -> None:
    model = output / "model"
    run("learn", f"--model={model}", f"--data_dir={data}")
    run("predict", f"--model={model}", f"--images={data}/val/images", f"--output_dir={output}/predictions")
    intersection, union = overlaps(output / "predictions", data).T
    by_photo = 100 * intersection / union
    print(f"{data.name}: IoU {100 * intersection.sum() / union.sum():.1f}; missed in {np.sum(by_photo == 0)} photos.")

    rng = np.random.default_rng(0)
    at_random = [rng.permutation(by_photo)[:FIRST].mean() for _ in range(1000)]
    print(
        f"The mean IoU of the first {FIRST} photos: {by_photo[:FIRST].mean():.1f} by uncertainty, and "
        f"{np.mean(at_random):.1f} ± {np.std(at_random):.1f} in a random order."
    )


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for folder in map(Path, sys.argv[2:]):
        measure(folder, Path(sys.argv[1], folder.name))
