"""ADE20K's scene parsing challenge (Zhou et al., 2017): 150 classes, with 0 as background."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Class, name_key, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.masks import MaskRules
from kd_incremental.data.io.text import read_lines
from kd_incremental.data.samples import Source, pair_up, require

_INFO = "objectInfo150.txt"


def _root(roots: Sequence[Path]) -> Path:
    places = (".", "ADEChallengeData2016")
    return require(roots, places, _INFO, "--data_dir must be ADEChallengeData2016 or the folder above it.")


def classes(roots: Sequence[Path], config: DataConfig) -> tuple[Class, ...]:
    """The classes, each named by its first synonym, since flags separate names by commas."""
    path = _root(roots) / _INFO
    rows = [line.split("\t") for _, line in read_lines(path) if line[0].isdigit()]
    if [row[0].strip() for row in rows] != [str(value) for value in range(1, 151)] or min(map(len, rows)) < 2:
        raise InputError(f"{path} must have tab-separated rows numbered 1 to 150, each ending in the class's name.")
    names = ["background"]
    for row in rows:
        name = row[-1].strip('" ').split(",")[0].strip()
        names.append(f"{name} {row[0].strip()}" if name_key(name) in map(name_key, names) else name)
    return numbered(names)


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    root = _root(roots)
    found = classes(roots, config)
    train, val = (
        pair_up(root / "images" / split, root / "annotations" / split) for split in ("training", "validation")
    )
    return Source(found, train, val, MaskRules(len(found)))
