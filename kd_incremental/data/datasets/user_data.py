"""The user's own data, in any of the layouts of `data/formats/`."""

import re
import zlib
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats import recognise
from kd_incremental.data.formats.shared.meaning import interpret
from kd_incremental.data.formats.shared.unnamed import how_to_name, table_from_masks
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.samples import Pair, Sample, Source, is_held_out

# What Roboflow and augmenting scripts add to the name of a photo's copy.
_COPY = re.compile(r"\.rf\..*|(?:[_-](?:aug|augmented|[hv]?flip|flipped|mirror|rot|rotated?)[_-]?\d*)+$", re.IGNORECASE)


def classes(roots: Sequence[Path], config: DataConfig) -> tuple[Class, ...]:
    return source(roots, config).classes


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    name, title, contents = recognise(roots[0], config)
    splits = {
        split: sorted(contents.splits.get(split, ()), key=lambda sample: sample.id)
        for split in ("train", "val", "test", None)
    }
    if not any(splits.values()):
        raise InputError(" ".join([f"Found no labelled images in {roots[0]}, read as {title}.", *contents.warnings]))
    naming = ""
    if contents.table is None:
        masks = [path for found in splits.values() for pair in found if isinstance(pair, Pair) for path in pair.masks]
        if not masks:
            listed = few(sample.id for found in splits.values() for sample in found)
            raise InputError(f"{roots[0]}, read as {title}, has no mask for any of {listed}.")
        contents.table = table_from_masks(roots[0], masks, config)
        naming = how_to_name(contents.table)
        contents.notes.append(f"There is no class list, so the classes are named by what the masks hold. {naming}")
    found, rules = interpret(contents.table, config, drawn=contents.drawn, plain=name == "plain")

    train = splits["train"] + splits[None]
    val = splits["val"] or splits["test"]
    notes = list(contents.notes)
    warnings = list(contents.warnings)
    held_out = frozenset[str]()
    if splits["test"]:
        use = "not used" if splits["val"] else "scored on, as there is no other validation split"
        notes.append(f"The {len(splits['test'])} test images are {use}.")
    if name != "plain" and (shared := _pictures(train) & _pictures(val)):
        names = sorted({path.stem for path in shared})
        warnings.append(f"These images are both trained and scored on, which flatters the scores: {few(names)}.")
    if not train and name != "plain":
        warnings.append(
            "The names of its folders or files mark every image as val or test, so there is none to train on."
        )
    if train and (name != "plain" or not val):
        held_out = _held_out(train, config.uneven_fifth)
    val_is_held_out = bool(train) and not val and not config.holdout
    if val_is_held_out:
        val = [sample for sample in train if sample.id in held_out]
        if len(val) == len(train):
            warnings.append("There is only one photo, so it is both trained and scored on. The scores say nothing.")
        else:
            train = [sample for sample in train if sample.id not in held_out]
            notes.append(f"There is no validation split, so {len(val)} images are held out for scoring.")
    counts = f"{len(found)} classes, {len(train)} training and {len(val)} validation images"
    summary = f"Found {title} (--layout={name}): {counts}."
    return Source(
        found,
        train,
        val,
        rules,
        held_out,
        warnings=warnings,
        notes=[summary, *notes],
        val_is_held_out=val_is_held_out,
        how_to_name=naming,
    )


def _photo(sample: Sample) -> str:
    return _COPY.sub("", sample.id)


def _pictures(samples: Sequence[Sample]) -> set[Path]:
    return {path for sample in samples for path in sample.files if path.suffix.lower() in IMAGE_SUFFIXES}


def _held_out(samples: Sequence[Sample], uneven: bool) -> frozenset[str]:
    """A fifth of the photos, each with all its copies. They are chosen by name, so that adding photos moves few."""
    photos = sorted({*map(_photo, samples)}, key=lambda photo: zlib.crc32(photo.encode(errors="replace")))
    held = {*filter(is_held_out, photos)}
    fifth = len(photos) / 5
    if uneven and len(held) in (0, len(photos)):
        held = {photos[0]}
    elif not uneven and (not 0 < len(held) < len(photos) or abs(len(held) - fifth) > max(0.5, fifth / 10)):
        held = {*sorted(photos, key=lambda photo: photo not in held)[: max(round(fifth), 1)]}
    return frozenset(sample.id for sample in samples if _photo(sample) in held)
