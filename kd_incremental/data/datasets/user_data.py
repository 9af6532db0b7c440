"""The user's own data, in any of the layouts of `data/formats/`."""

import contextlib
import dataclasses
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError, few
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets.scientific import each_slice, window_for
from kd_incremental.data.formats import recognise
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.meaning import interpret
from kd_incremental.data.formats.shared.unnamed import how_to_name, table_from_masks
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.masks import undrawn_label
from kd_incremental.data.samples import Pair, Reading, Sample, Source, is_held_out

# What Roboflow and augmenting scripts add to the name of a photo's copy.
_COPY_SUFFIX = re.compile(
    r"\.rf\..*|(?:[_-](?:aug|augmented|[hv]?flip|flipped|mirror|rot|rotated?)[_-]?\d*)+$", re.IGNORECASE
)
_MASKS_LOOKED_AT = 8


class _Splits(NamedTuple):
    """The samples to train and to score on. The other fields are those of `Source`."""

    train: list[Sample]
    val: list[Sample]
    held_out: frozenset[str]
    val_is_held_out: bool


def classes(roots: Sequence[Path], config: DataConfig) -> tuple[Class, ...]:
    """Returns the classes to learn. Finding them takes reading the layout, and without a class list all the masks."""
    return source(roots, config).classes


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Recognises the layout of the user's folder, and returns its classes and its training and validation samples."""
    root = roots[0]
    layout, title, contents = recognise(root, config)
    contents.splits = {split: each_slice(samples) for split, samples in contents.splits.items()}
    samples = [sample for split in ("train", "val", "test", None) for sample in _sorted_by_id(contents, split)]
    if not samples:
        raise InputError(" ".join([f"Found no labelled images in {root}, read as {title}.", *contents.warnings]))
    naming_advice = ""
    if contents.table is None:
        masks = list(dict.fromkeys(path for sample in samples if isinstance(sample, Pair) for path in sample.masks))
        if not masks:
            raise InputError(f"{root}, read as {title}, has no mask for any of {few(sample.id for sample in samples)}.")
        contents.table, warnings = table_from_masks(root, masks, config)
        contents.warnings += warnings
        naming_advice = how_to_name(contents.table)
        contents.notes.append(
            f"There is no class list, so the classes are named by what the masks hold. {naming_advice}"
        )
    plain = layout == "plain"
    if config.strokes and not contents.drawn:
        config = _with_canvas_void(contents, config, plain)
    all_classes, rules = interpret(contents.table, config, drawn=contents.drawn, plain=plain)
    splits = _choose_splits(contents, config, plain)
    counts = f"{len(all_classes)} classes, {len(splits.train)} training and {len(splits.val)} validation images"
    return Source(
        all_classes,
        splits.train,
        splits.val,
        rules,
        held_out=splits.held_out,
        warnings=contents.warnings,
        notes=[f"Found {title} (--layout={layout}): {counts}.", *contents.notes],
        val_is_held_out=splits.val_is_held_out,
        how_to_name=naming_advice,
        **window_for(splits.train or splits.val, config)._asdict(),
    )


def _with_canvas_void(contents: Contents, config: DataConfig, plain: bool) -> DataConfig:
    """Returns the settings under which what masks of strokes were drawn on is void, if it is not void already."""
    assert contents.table is not None
    classes, rules = interpret(contents.table, dataclasses.replace(config, background=None), drawn=False, plain=plain)
    reading = Reading(rules, config.mask_encoding, config.mask_orientation)
    masks = []
    for sample in evenly_spaced(_sorted_by_id(contents, "train") + _sorted_by_id(contents, None), _MASKS_LOOKED_AT):
        with contextlib.suppress(InputError):  # It is reported when all the samples are read.
            masks.append(sample.decode(reading).mask)
    canvas = undrawn_label(masks)
    if canvas is None:
        return config
    contents.notes.append(f"{classes[canvas].name!r} fills most of the masks, so it is taken for what was not drawn.")
    return dataclasses.replace(config, void=(*config.void, classes[canvas].name))


def _choose_splits(contents: Contents, config: DataConfig, plain: bool) -> _Splits:
    """Returns what to train and to score on, and adds notes and warnings about that choice to `contents`.

    Scoring takes the validation split, or else the test split, or else a fifth of the training photos.
    """
    train = _sorted_by_id(contents, "train") + _sorted_by_id(contents, None)
    val = _sorted_by_id(contents, "val")
    test = _sorted_by_id(contents, "test")
    if test:
        use = "not used" if val else "scored on, as there is no other validation split"
        contents.notes.append(f"The {len(test)} test images are {use}.")
    val = val or test
    if not plain:
        contents.warnings += _split_warnings(train, val)
    held_out = frozenset[str]()
    if train and not (plain and val):
        held_out = _held_out(train, config.uneven_fifth)
    val_is_held_out = bool(train) and not val and not config.holdout
    if val_is_held_out:
        val = [sample for sample in train if sample.id in held_out]
        if len(val) == len(train):
            contents.warnings.append(
                "There is only one photo, so it is both trained and scored on. The scores say nothing."
            )
        else:
            train = [sample for sample in train if sample.id not in held_out]
            contents.notes.append(held_out_note(len(val)))
    return _Splits(train, val, held_out, val_is_held_out)


def held_out_note(images: int) -> str:
    """Returns the note for data without a validation split, of which that many images are held out."""
    return f"There is no validation split, so {images} images are held out for scoring."


def _split_warnings(train: Sequence[Sample], val: Sequence[Sample]) -> list[str]:
    """Returns a warning if there is nothing to train on, or if an image file is in both splits."""
    if not train:
        return ["The names of its folders or files mark every image as val or test, so there is none to train on."]
    if shared := _image_files(train) & _image_files(val):
        names = sorted({path.stem for path in shared})
        return [f"These images are both trained and scored on, which flatters the scores: {few(names)}."]
    return []


def _sorted_by_id(contents: Contents, split: str | None) -> list[Sample]:
    return sorted(contents.splits.get(split, ()), key=lambda sample: sample.id)


def _original_id(sample: Sample) -> str:
    """Returns the id of the photo that a sample is an augmented copy of, or else the sample's own id."""
    return _COPY_SUFFIX.sub("", sample.id)


def _image_files(samples: Sequence[Sample]) -> set[Path]:
    return {path for sample in samples for path in sample.files if path.suffix.lower() in IMAGE_SUFFIXES}


def _held_out(samples: Sequence[Sample], uneven: bool) -> frozenset[str]:
    """Returns the sample ids of about a fifth of the photos, each with its augmented copies, and whole stacks.

    They are chosen by a hash of the name, so that adding photos moves few. If that gives a share far from a fifth, the
    choice is trimmed or filled up, unless `uneven` is set. At least one photo is always held out.
    """
    stacks = {sample.images[0] for sample in samples if isinstance(sample, Pair) and sample.slice is not None}

    def photo_of(sample: Sample) -> str:
        is_slice = isinstance(sample, Pair) and sample.slice is not None
        return sample.id.rpartition("_slice_")[0] if is_slice and len(stacks) > 2 else _original_id(sample)

    photos = sorted({*map(photo_of, samples)}, key=lambda photo: zlib.crc32(photo.encode(errors="replace")))
    held = [photo for photo in photos if is_held_out(photo)]
    others = [photo for photo in photos if not is_held_out(photo)]
    one_side_is_empty = not held or not others
    fifth = len(photos) / 5
    far_from_a_fifth = abs(len(held) - fifth) > max(0.5, fifth / 10)
    if uneven:
        if one_side_is_empty:
            held = photos[:1]
    elif one_side_is_empty or far_from_a_fifth:
        held = (held + others)[: max(round(fifth), 1)]
    held_photos = set(held)
    return frozenset(sample.id for sample in samples if photo_of(sample) in held_photos)
