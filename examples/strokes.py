"""The stroke loop of docs/own-data.md, on a drawn wall. It plays a user who draws wherever the model is wrong.

python examples/strokes.py strokes.png
"""

import sys
import tempfile
import time

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFilter

import kd_incremental as kd

WIDTH = 448
HEIGHT = 300
BACKGROUND = 0
CRACK = 1
NOT_DRAWN = 255
SITTINGS = 3


def cracked_wall() -> tuple[np.ndarray, np.ndarray]:
    """Returns a photo of a stained wall, and a bool mask of its cracks."""
    rng = np.random.default_rng(0)
    cracks = Image.new("L", (WIDTH, HEIGHT))
    for start in (60, 150, 240):
        rows = start + np.cumsum(rng.normal(0, 5, WIDTH // 8 + 1))
        ImageDraw.Draw(cracks).line([(8 * step, row) for step, row in enumerate(rows.tolist())], 255, 2)
    stains = Image.new("L", (WIDTH, HEIGHT))
    for centre in rng.uniform(0, (WIDTH, HEIGHT), (25, 2)).tolist():
        ImageDraw.Draw(stains).circle(centre, rng.uniform(3, 14), 255)
    shade = np.asarray(Image.fromarray(rng.integers(140, 200, (4, 6), np.uint8)).resize((WIDTH, HEIGHT)))
    grey = shade + rng.normal(0, 10, shade.shape)
    for marks in (cracks, stains):
        grey -= 0.2 * np.asarray(marks.filter(ImageFilter.GaussianBlur(0.7)))
    return (grey[..., None] * (1, 0.96, 0.9)).clip(0, 255).astype(np.uint8), np.asarray(cracks) > 0


def draw_where_wrong(strokes: np.ndarray, is_crack: np.ndarray, found: np.ndarray) -> None:
    """Traces the cracks in the square that has the most missed ones, and crosses the row with the most false alarms."""
    squares = [np.s_[top : top + 60, left : left + 60] for top in range(0, HEIGHT, 30) for left in range(0, WIDTH, 30)]
    square = max(squares, key=lambda square: np.sum((is_crack & ~found)[square]))
    strokes[square][is_crack[square]] = CRACK
    row = int((found & ~is_crack).sum(axis=1)[:-3].argmax())
    strokes[row : row + 3][~is_crack[row : row + 3]] = BACKGROUND


def painted(photo: np.ndarray, labels: np.ndarray) -> np.ndarray:
    picture = photo.copy()
    picture[labels == BACKGROUND] = (30, 90, 255)
    picture[labels == CRACK] = (255, 30, 30)
    return picture


def main(picture_file: str, folder: str) -> None:
    photo, is_crack = cracked_wall()
    strokes = np.full(is_crack.shape, NOT_DRAWN, np.uint8)
    found = np.zeros_like(is_crack)
    model = kd.Learner(folder)
    figure = Figure((10, 4.9), layout="constrained")
    for number, (above, below) in enumerate(figure.subplots(2, SITTINGS).T, 1):
        draw_where_wrong(strokes, is_crack, found)
        start = time.perf_counter()
        model.learn([(photo, strokes)], classes=["background", "crack"], strokes=True)
        found = model.predict(photo) == CRACK
        print(f"Sitting {number} took {time.perf_counter() - start:.1f} seconds.")

        iou = 100 * np.sum(found & is_crack) / np.sum(found | is_crack)
        above.imshow(painted(photo, strokes))
        above.set(title=f"Strokes after sitting {number}", xticks=[], yticks=[])
        below.imshow(painted(photo, np.where(found, CRACK, NOT_DRAWN)))
        below.set(title=f"Predicted: {iou:.0f} IoU", xticks=[], yticks=[])
    figure.savefig(picture_file, dpi=90)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    with tempfile.TemporaryDirectory() as scratch:
        main(sys.argv[1], scratch)
