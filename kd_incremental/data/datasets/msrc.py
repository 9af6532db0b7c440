"""MSRC-v2 (Microsoft Research Cambridge), with TextonBoost's split (Shotton et al., 2006)."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import VOID, Class, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.lists import read_ids
from kd_incremental.data.io.masks import MaskRules
from kd_incremental.data.io.stored_pixels import unpack_color
from kd_incremental.data.samples import Source, pair_up, require_folder

# In the paper's order, which is by frequency.
_COLORS = {
    "grass": 0x008000, "building": 0x800000, "sky": 0x808080, "road": 0x804080, "tree": 0x808000,
    "water": 0x408000, "book": 0x804000, "car": 0x400080, "cow": 0x000080, "bicycle": 0xC00080,
    "flower": 0x408080, "body": 0x404000, "sheep": 0x008080, "sign": 0xC08080, "face": 0xC08000,
    "cat": 0x00C080, "chair": 0x00C000, "aeroplane": 0xC00000, "dog": 0x80C080, "bird": 0x004000,
    "boat": 0xC04000,
}  # fmt: skip
_VOID_COLORS = (0x000000, 0x800080, 0x400000)  # Unlabelled; horse and mountain, which are too rare.
_FOLDER = "MSRC_ObjCategImageDatabase_v2"


CLASSES = tuple(Class(name, value, unpack_color(color)) for value, (name, color) in enumerate(_COLORS.items()))
BY_FREQUENCY = names_of(CLASSES)
RULES = MaskRules(
    len(CLASSES),
    colors={item.color: item.id for item in CLASSES} | {unpack_color(color): VOID for color in _VOID_COLORS},
    colors_declared=True,
)


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Returns MSRC with Train and Validation to train on, and Test to score on. `--holdout` scores on Validation."""
    folder = require_folder(
        roots,
        (".", _FOLDER, f"{_FOLDER.lower()}/{_FOLDER}"),
        "GroundTruth",
        f"--data_dir must be {_FOLDER} or the folder above it.",
    )
    lists = require_folder(
        [*roots, folder, folder.parent],
        ("TextonBoostSplits", "."),
        "Test.txt",
        "Unpack TextonBoostSplits.zip, from http://jamie.shotton.org/work/data/, into --data_dir.",
    )
    train, validation, test = (set(read_ids(lists / f"{name}.txt")) for name in ("Train", "Validation", "Test"))
    if shared := (train | validation) & test:
        raise InputError(f"{lists}: Test.txt lists images that are also for training: {', '.join(sorted(shared))}.")
    training_pairs = pair_up(folder / "Images", folder / "GroundTruth", train | validation, mask_suffix="_GT")
    test_pairs = pair_up(folder / "Images", folder / "GroundTruth", test, mask_suffix="_GT")
    return Source(CLASSES, training_pairs, test_pairs, RULES, held_out=frozenset(validation))
