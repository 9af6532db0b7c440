"""The user's own data: `classes.txt` and `{train,val}/{images,masks}/`."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Class
from kd_incremental.reading.images import IMAGE_SUFFIXES, skipped_in
from kd_incremental.reading.lists import read_classes
from kd_incremental.reading.samples import Source, color_rules, pair_up, require
from kd_incremental.reading.stored_pixels import MASK_SUFFIXES

_LAYOUT = "--dataset=folder needs classes.txt and {train,val}/{images,masks}/ in --data_dir."


def _root(roots: Sequence[Path]) -> Path:
    return require(roots, (".",), "classes.txt", _LAYOUT)


def classes(roots: Sequence[Path]) -> tuple[Class, ...]:
    return read_classes(_root(roots) / "classes.txt")[0]


def source(roots: Sequence[Path], cache: Path) -> Source:
    root = _root(roots)
    found, colored = read_classes(root / "classes.txt")
    train, val = (pair_up(root / split / "images", root / split / "masks") for split in ("train", "val"))
    skipped = [
        warning
        for split in ("train", "val")
        for kind, suffixes in (("images", IMAGE_SUFFIXES), ("masks", MASK_SUFFIXES))
        for warning in skipped_in(root / split / kind, suffixes)
    ]
    return Source(found, train, val, color_rules(found, colored), warnings=skipped)
