"""Writes MSRC-v2 as a folder data set in which the six "stuff" classes are one background.

python experiments/data/make_msrc_background.py OUTPUT_FOLDER [MSRC_FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.samples import Reading

STUFF = ("grass", "building", "sky", "road", "tree", "water")


def write_folder(output: Path, data_dir: str | None = None) -> None:
    source = find_source(DataConfig(dataset="msrc", data_dir=data_dir))
    things = [item for item in source.classes if item.name not in STUFF]
    table = np.zeros(256, np.uint8)
    table[[VOID, *(item.id for item in things)]] = [VOID, *range(1, len(things) + 1)]
    for split, samples in (("train", source.train), ("val", source.val)):
        for kind in ("images", "masks"):
            (output / split / kind).mkdir(parents=True, exist_ok=True)
        for sample in samples:
            decoded = sample.decode(Reading(source.rules))
            (output / split / "images" / f"{sample.id}.png").write_bytes(decoded.image)
            Image.fromarray(table[decoded.mask]).save(output / split / "masks" / f"{sample.id}.png")
    (output / "classes.txt").write_text("".join(f"{name}\n" for name in ["background", *(c.name for c in things)]))


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    try:
        write_folder(Path(sys.argv[1]), *sys.argv[2:])
    except InputError as error:
        sys.exit(f"Error: {error}")
