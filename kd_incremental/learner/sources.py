"""Labelled images for a round or a test, from an export or from a program. They are read directly, without a cache."""

import itertools
import logging
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import (
    VOID,
    Class,
    checked_name,
    in_spelling,
    may_be_background,
    name_key,
    names_of,
    numbered,
)
from kd_incremental.core.errors import InputError
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.io.images import Embedded, pixels_of, read_image
from kd_incremental.data.io.masks import read_mask
from kd_incremental.data.samples import Decoded, Sample, color_rules, open_source
from kd_incremental.data.survey import Survey, shift_warnings
from kd_incremental.ridge.spooled import checked_pair

log = logging.getLogger(__name__)

Pair = tuple[np.ndarray, np.ndarray]
LEARN = "learn"
SCORE = "score"
BOTH = "score, then learn"
_GLIMPSE = 24
_THREADS = 4


@dataclass(frozen=True)
class Labelled:
    title: str
    classes: tuple[Class, ...]
    """Labels count through these, with 255 for void."""
    count: int | None
    has_val: bool
    glimpse: Callable[[], Iterable[np.ndarray]]
    """The labels of a few images."""
    read: Callable[[Sequence[str]], Iterator[tuple[str, np.ndarray, np.ndarray]]]
    """Yields the use, the image and the labels of those that have one of the given uses."""


def open_labelled(
    data: Any, classes: Sequence[str] | None, known: Sequence[str], options: dict[str, Any], learning: bool
) -> Labelled:
    """`known` are the model's classes by mask value. The data's names follow their spelling."""
    if unknown := set(options) - set(READING_FLAGS):
        raise InputError(f"{min(unknown)}= is not known. An export is read with: {', '.join(READING_FLAGS)}.")
    if data is None or isinstance(data, str | os.PathLike):
        if classes is not None:
            raise InputError("classes= is for (image, mask) pairs. An export's classes come from it, or class_list=.")
        return _from_export(data, known, options, learning)
    if options:
        raise InputError(f"{min(options)}= is for an export, and these are (image, mask) pairs.")
    return _from_pairs(data, known if classes is None else classes, known)


def _spelled(names: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """A new model's `bg` becomes its background, or later rounds would take it for an object."""
    return in_spelling(names, known if known or not any(map(may_be_background, names)) else ["background"])


def _from_export(path: Any, known: Sequence[str], options: dict[str, Any], learning: bool) -> Labelled:
    if isinstance(void := options.get("void", ()), str | int):
        void = [void]
    options = {"dataset": "folder", **options, "void": tuple(map(str, void))}
    config = DataConfig(data_dir=path and os.path.abspath(os.path.expanduser(path)), **options)
    source, reading = open_source(find_source(config), config)
    if learning:
        source.check_unnamed(known)
    has_val = bool(source.val) and not source.val_is_held_out
    uses = [(LEARN, sample) for sample in source.train]
    if has_val or source.val != source.train:  # A single photo is in both.
        uses += [(SCORE if has_val else BOTH, sample) for sample in source.val]

    def decode(sample: Sample) -> tuple[Decoded, np.ndarray]:
        decoded = sample.decode(reading)
        return decoded, read_image(Embedded(sample.id, decoded.image)).pixels

    def glimpse() -> Iterator[np.ndarray]:
        some = evenly_spaced([sample for _, sample in uses], _GLIMPSE)
        return (decoded.mask for _, decoded, _ in Survey(reading).checked(some, decode, _THREADS))

    def read(wanted: Sequence[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        survey = Survey(reading)
        holds = np.zeros((1, len(source.classes)), bool)
        use_of = {id(sample): use for use, sample in uses}
        chosen = [sample for use, sample in uses if use in wanted]
        for sample, decoded, image in survey.checked(chosen, decode, _THREADS):
            holds |= np.bincount(decoded.mask.ravel(), minlength=256)[: holds.shape[1]] > 0
            yield use_of[id(sample)], image, decoded.mask
        for warning in survey.verdict() + shift_warnings(source.classes, holds):
            log.warning(warning)

    names = _spelled(names_of(source.classes), known)
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))
    return Labelled(Path(path).name if path else config.dataset, classes, len(uses), has_val, glimpse, read)


def _from_pairs(pairs: Any, names: Sequence[str], known: Sequence[str]) -> Labelled:
    if isinstance(names, str) or not len(names) or len({*map(name_key, map(checked_name, names))}) < len(names):
        raise InputError(f"Give classes=, a list of distinct names for the mask values 0, 1, ...; received {names!r}.")
    if not isinstance(pairs, Iterable):
        raise InputError(f"Give an export's path, or (image, mask) pairs; received {type(pairs).__name__}.")
    each = (_pair(number, pair, len(names)) for number, pair in enumerate(pairs))
    first = list(itertools.islice(each, 8))

    def read(wanted: Sequence[str]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        values = set[int]()
        for number, pair in enumerate(itertools.chain(first, each)):
            values |= {*np.flatnonzero(np.bincount(pair[1].ravel())).tolist()}
            yield BOTH if number % 5 == 4 else LEARN, *pair
        if values == {0, VOID} and may_be_background(names[0]):
            raise InputError(
                "The masks hold only 0 and 255, and 255 is void. If it marks an object, use its class's value."
            )

    classes = numbered(_spelled(tuple(map(checked_name, names)), known))
    count = operator.length_hint(pairs) or None
    return Labelled("pairs from a program", classes, count, False, lambda: [labels for _, labels in first], read)


def _pair(number: int, pair: Any, classes: int) -> Pair:
    if not isinstance(pair, Sequence) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(f"Example {number} must be a pair (image, mask); received {type(pair).__name__}.")
    image, mask = pair
    if isinstance(mask, str | os.PathLike):
        mask = read_mask(Path(mask), color_rules(numbered(map(str, range(classes))))).values
    return checked_pair(number, pixels_of(image), np.asarray(mask), classes)
