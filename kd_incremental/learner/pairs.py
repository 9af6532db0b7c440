"""Labelled photos that a program gives as pairs of an image and its mask."""

import itertools
import logging
import operator
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import (
    VOID,
    checked_name,
    is_background,
    may_be_background,
    name_key,
    numbered,
)
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging, choose_window
from kd_incremental.data.io.images import MISFIT, Bands, bands_of, picture_of
from kd_incremental.data.io.masks import read_mask, undrawn_label
from kd_incremental.data.samples import color_rules, with_window
from kd_incremental.learner.labelled import BOTH, LEARN, Item, Labelled, spelled_as, surveying
from kd_incremental.ridge.spooled import checked_pair

log = logging.getLogger(__name__)

_GLIMPSE = 8


def from_pairs(pairs: Any, names: Sequence[str], known: Sequence[str], imaging: Imaging, strokes: bool) -> Labelled:
    """Returns pairs whose mask values have those `names`. They are read once, so they may come from a generator."""
    if isinstance(names, str) or not len(names) or len({*map(name_key, map(checked_name, names))}) < len(names):
        raise InputError(f"Give classes=, a list of distinct names for the mask values 0, 1, ...; received {names!r}.")
    if not isinstance(pairs, Iterable):
        raise InputError(f"Give an export's path, or (image, mask) pairs; received {type(pairs).__name__}.")
    opened = (_opened(number, pair) for number, pair in enumerate(pairs))
    head = list(itertools.islice(opened, _GLIMPSE))
    if imaging.intensity is None:
        window = choose_window(imaging.chosen_bands(bands.values, name or "The image") for name, bands, _ in head)
        imaging = with_window(imaging, window) if window else imaging
    misfits = [imaging.misfits(imaging.chosen_bands(bands.values, name or "The image")) for name, bands, _ in head]
    if 2 * sum(misfits) > len(misfits):
        raise InputError(f"The images have {MISFIT}, as intensity=(LOW, HIGH) does in Python.")
    each = (_item(number, *pair, imaging, len(names)) for number, pair in enumerate(itertools.chain(head, opened)))
    first = list(itertools.islice(each, _GLIMPSE))
    spelled = list(spelled_as(tuple(map(checked_name, names)), known))
    table = np.arange(256, dtype=np.uint8)
    canvas = undrawn_label([item.labels for item in first]) if strokes else None
    if canvas is not None:
        table[canvas] = VOID
        if spelled[canvas] not in known and not is_background(spelled[canvas]):
            del spelled[canvas]
            table[canvas + 1 : VOID] -= 1

    def read(wanted: Sequence[str]) -> Iterator[Item]:
        values = set[int]()
        for item in itertools.chain(first, each):
            values |= {*np.flatnonzero(np.bincount(item.labels.ravel())).tolist()}
            yield item._replace(labels=table[item.labels])
        if values == {0, VOID} and may_be_background(names[0]) and not strokes:
            raise InputError(
                "The masks hold only 0 and 255, and 255 is void. If it marks an object, use its class's value. If "
                "they are strokes on the background, pass strokes=True."
            )

    survey = surveying(lambda: [(item.image, table[item.labels]) for item in first], spelled, "strokes=True")
    return Labelled(
        "pairs from a program", numbered(spelled), operator.length_hint(pairs) or None, False, survey, read, imaging
    )


def _opened(number: int, pair: Any) -> tuple[str, Bands, Any]:
    """Returns the name of a pair's image file, if it has one, what the image holds, and the mask as it was given."""
    if not isinstance(pair, Sequence) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(f"Example {number} must be a pair (image, mask); received {type(pair).__name__}.")
    image, mask = pair
    return Path(image).name if isinstance(image, str | os.PathLike) else "", bands_of(image), mask


def _item(number: int, name: str, bands: Bands, mask: Any, imaging: Imaging, classes: int) -> Item:
    """Returns a program's pair, checked. Every fifth is held out at first."""
    picture = picture_of(bands, imaging, name or f"Example {number}")
    if MISFIT in picture.losses:
        log.warning("Example %d has %s.", number, MISFIT)
    if isinstance(mask, str | os.PathLike):
        mask = read_mask(Path(mask), color_rules(numbered(map(str, range(classes))))).values
    use = BOTH if number % 5 == 4 else LEARN
    return Item(use, name, *checked_pair(number, picture.pixels, np.asarray(mask), classes))
