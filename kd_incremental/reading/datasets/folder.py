"""The user's own data, in any of the layouts of `reading/layouts/`."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError
from kd_incremental.reading.layouts import recognise
from kd_incremental.reading.layouts.export import few
from kd_incremental.reading.layouts.meaning import interpret, missing_list
from kd_incremental.reading.samples import Pair, Sample, Source, is_held_out
from kd_incremental.settings.config import DataConfig

# What Roboflow and augmenting scripts add to the name of a photo's copy.
_COPY = re.compile(r"\.rf\..*|(?:[_-](?:aug|augmented|[hv]?flip|flipped|mirror|rot|rotated?)[_-]?\d*)+$", re.IGNORECASE)


def classes(roots: Sequence[Path], config: DataConfig) -> tuple[Class, ...]:
    return source(roots, config).classes


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    tree, name, layout = recognise(roots[0], config)
    export = layout.read(tree, config)
    splits = {
        split: sorted(export.splits.get(split, ()), key=lambda sample: sample.id)
        for split in ("train", "val", "test", None)
    }
    if not any(splits.values()):
        raise InputError(
            " ".join([f"Found no labelled images in {roots[0]}, read as {layout.TITLE}.", *export.warnings])
        )
    if export.table is None:
        masks = [path for found in splits.values() for pair in found if isinstance(pair, Pair) for path in pair.masks]
        raise missing_list(roots[0], masks)
    found, rules = interpret(export.table, config, drawn=export.drawn, plain=name == "plain")

    train, val = splits["train"] + splits[None], splits["val"] or splits["test"]
    notes, warnings, held_out = [], list(export.warnings), frozenset[str]()
    if splits["test"]:
        use = "not used" if splits["val"] else "scored on, as there is no other validation split"
        notes.append(f"The {len(splits['test'])} test images are {use}.")
    if name != "plain" and (shared := {*map(_photo, train)} & {*map(_photo, val)}) and _same_files(train, val):
        warnings.append(
            f"These images are both trained and scored on, which flatters the scores: {few(sorted(shared))}."
        )
    if train and (name != "plain" or not val):
        held_out = _held_out(train)
    if train and not val and not config.holdout:
        val = [sample for sample in train if sample.id in held_out]
        if len(val) == len(train):
            warnings.append("There is only one photo, so it is both trained and scored on. The scores say nothing.")
        else:
            train = [sample for sample in train if sample.id not in held_out]
            notes.append(
                f"There is no validation split, so {len(val)} images are held out for scoring, as --holdout does."
            )
    counts = f"{len(found)} classes, {len(train)} training and {len(val)} validation images"
    summary = f"Found {layout.TITLE} (--layout={name}): {counts}."
    return Source(found, train, val, rules, held_out, warnings=warnings, notes=[summary, *notes])


def _photo(sample: Sample) -> str:
    return _COPY.sub("", sample.id)


def _same_files(train: Sequence[Sample], val: Sequence[Sample]) -> bool:
    return bool({tuple(sample.files) for sample in train} & {tuple(sample.files) for sample in val})


def _held_out(samples: Sequence[Sample]) -> frozenset[str]:
    """About a fifth of the photos, each with all its copies. A few photos still give at least one to each side."""
    photos = sorted({*map(_photo, samples)}, key=lambda photo: zlib.crc32(photo.encode(errors="replace")))
    held = {*filter(is_held_out, photos)}
    if len(held) in (0, len(photos)):
        held = {photos[0]}
    return frozenset(sample.id for sample in samples if _photo(sample) in held)
