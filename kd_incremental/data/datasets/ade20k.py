"""ADE20K's scene parsing challenge (Zhou et al., 2017): 150 classes, with 0 as background."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Class, name_key, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.masks import MaskRules
from kd_incremental.data.io.text import read_lines
from kd_incremental.data.samples import Source, pair_up, require_folder

_INFO = "objectInfo150.txt"


def _root(roots: Sequence[Path]) -> Path:
    subfolders = (".", "ADEChallengeData2016")
    return require_folder(roots, subfolders, _INFO, "--data_dir must be ADEChallengeData2016 or the folder above it.")


def classes(roots: Sequence[Path], config: DataConfig) -> tuple[Class, ...]:
    """Returns the classes, each named by its first synonym alone, since flags separate names by commas.

    A class whose name is taken gets its number after the name.
    """
    path = _root(roots) / _INFO
    rows = [line.split("\t") for _, line in read_lines(path) if line[0].isdigit()]
    numbers = [row[0].strip() for row in rows]
    if numbers != [str(value) for value in range(1, 151)] or any(len(row) < 2 for row in rows):
        raise InputError(f"{path} must have tab-separated rows numbered 1 to 150, each ending in the class's name.")
    names = ["background"]
    for number, row in zip(numbers, rows, strict=True):
        synonyms = row[-1].strip('" ').split(",")
        name = synonyms[0].strip()
        is_taken = name_key(name) in map(name_key, names)
        names.append(f"{name} {number}" if is_taken else name)
    return numbered(names)


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Returns the challenge's own training and validation splits."""
    root = _root(roots)
    all_classes = classes(roots, config)
    train = pair_up(root / "images/training", root / "annotations/training")
    val = pair_up(root / "images/validation", root / "annotations/validation")
    return Source(all_classes, train, val, MaskRules(len(all_classes)))
