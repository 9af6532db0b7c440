"""Labelled photos that a program gives as pairs of an image and its mask."""

import itertools
import logging
import operator
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, checked_name, is_background, may_be_background, name_key, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging, choose_window
from kd_incremental.data.io.images import MISFIT, Bands, bands_of, picture_of
from kd_incremental.data.io.masks import read_mask, undrawn_label
from kd_incremental.data.samples import color_rules, with_window
from kd_incremental.learner.labelled import BOTH, LEARN, Item, Labelled, spelled_as, surveying
from kd_incremental.ridge.spooled import checked_pair

log = logging.getLogger(__name__)

_LOOKED_AT = 8
"""How many of the first pairs decide the intensity window, the scale, and what strokes were drawn on."""


class _Opened(NamedTuple):
    """A pair whose image has been read."""

    name: str
    """The name of the image's file, or "" for an array."""
    bands: Bands
    mask: Any
    """As it was given."""


def from_pairs(pairs: Any, names: Sequence[str], known: Sequence[str], imaging: Imaging, strokes: bool) -> Labelled:
    """Opens pairs of an image and its mask. They are read once, so they may come from a generator.

    Args:
        pairs: As `Learner.learn` takes them.
        names: The names of their mask values.
        known: The model's classes, whose spelling wins.
        imaging: What the model or the user says about images of more than 8 bits or three bands.
        strokes: Whether what was not drawn is unknown.
    """
    if isinstance(names, str) or not len(names) or _has_repeats(names):
        raise InputError(f"Give classes=, a list of distinct names for the mask values 0, 1, ...; received {names!r}.")
    if not isinstance(pairs, Iterable):
        raise InputError(f"Give an export's path, or (image, mask) pairs; received {type(pairs).__name__}.")
    opened = (_opened(number, pair) for number, pair in enumerate(pairs))
    first_opened = list(itertools.islice(opened, _LOOKED_AT))
    imaging = _with_suitable_window(imaging, first_opened)
    first_items = [_item(number, pair, imaging, len(names)) for number, pair in enumerate(first_opened)]
    other_items = (_item(number, pair, imaging, len(names)) for number, pair in enumerate(opened, len(first_items)))

    spelled = spelled_as(tuple(map(checked_name, names)), known)
    canvas = undrawn_label([item.labels for item in first_items]) if strokes else None
    classes, table = _with_canvas_void(spelled, canvas, known)

    def read(wanted: Sequence[str]) -> Iterator[Item]:
        """Yields every pair, since pairs have no validation split."""
        values = set[int]()
        for item in itertools.chain(first_items, other_items):
            values.update(np.flatnonzero(np.bincount(item.labels.ravel())).tolist())
            yield item._replace(labels=table[item.labels])
        if values == {0, VOID} and may_be_background(names[0]) and not strokes:
            raise InputError(
                "The masks hold only 0 and 255, and 255 is void. If it marks an object, use its class's value. If "
                "they are strokes on the background, pass strokes=True."
            )

    survey = surveying(lambda: [(item.image, table[item.labels]) for item in first_items], classes, "strokes=True")
    count = operator.length_hint(pairs) or None
    return Labelled("pairs from a program", numbered(classes), count, False, survey, read, imaging)


def _has_repeats(names: Sequence[str]) -> bool:
    return len({name_key(checked_name(name)) for name in names}) < len(names)


def _with_suitable_window(imaging: Imaging, pairs: Sequence[_Opened]) -> Imaging:
    """Returns the imaging, with a window for those images if it has none. Raises InputError if its own loses them."""
    images = [imaging.chosen_bands(pair.bands.values, pair.name or "The image") for pair in pairs]
    if imaging.intensity is None and (window := choose_window(images)):
        imaging = with_window(imaging, window)
    if sum(map(imaging.misfits, images)) > len(images) / 2:
        raise InputError(f"The images have {MISFIT}, as intensity=(LOW, HIGH) does in Python.")
    return imaging


def _with_canvas_void(names: Sequence[str], canvas: int | None, known: Sequence[str]) -> tuple[list[str], np.ndarray]:
    """Returns the classes, and a table from each mask value to its class, in which the value `canvas` is void.

    That value's name is dropped, unless it is the background or one of the model's classes.
    """
    classes = list(names)
    table = np.arange(256, dtype=np.uint8)
    if canvas is not None:
        table[canvas] = VOID
        if classes[canvas] not in known and not is_background(classes[canvas]):
            del classes[canvas]
            table[canvas + 1 : VOID] -= 1
    return classes, table


def _opened(number: int, pair: Any) -> _Opened:
    if not isinstance(pair, Sequence) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(f"Example {number} must be a pair (image, mask); received {type(pair).__name__}.")
    image, mask = pair
    name = Path(image).name if isinstance(image, str | os.PathLike) else ""
    return _Opened(name, bands_of(image), mask)


def _item(number: int, pair: _Opened, imaging: Imaging, classes: int) -> Item:
    """Returns a program's pair, checked. Every fifth is held out at first."""
    picture = picture_of(pair.bands, imaging, pair.name or f"Example {number}")
    if MISFIT in picture.losses:
        log.warning("Example %d has %s.", number, MISFIT)
    mask = pair.mask
    if isinstance(mask, str | os.PathLike):
        rules = color_rules(numbered(map(str, range(classes))))
        mask = read_mask(Path(mask), rules).values
    use = BOTH if number % 5 == 4 else LEARN
    return Item(use, pair.name, *checked_pair(number, picture.pixels, np.asarray(mask), classes))
