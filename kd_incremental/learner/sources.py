"""Labelled images for a round or a test, from an export or from a program. They are read directly, without a cache."""

import functools
import itertools
import logging
import operator
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.classes import (
    VOID,
    Class,
    checked_name,
    in_spelling,
    is_background,
    may_be_background,
    name_key,
    names_of,
    numbered,
)
from kd_incremental.core.errors import InputError
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import READING_FLAGS, DataConfig
from kd_incremental.data.datasets import find_source
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Embedded, pixels_of, read_image
from kd_incremental.data.io.masks import read_mask, undrawn_label
from kd_incremental.data.samples import Decoded, Sample, color_rules, open_source
from kd_incremental.data.survey import Survey, shift_warnings
from kd_incremental.learner import scale
from kd_incremental.ridge.spooled import checked_pair

log = logging.getLogger(__name__)

Pair = tuple[np.ndarray, np.ndarray]
LEARN = "learn"
SCORE = "score"
BOTH = "score, then learn"
_GLIMPSE = 24
_GLIMPSE_OF_PAIRS = 8
_THREADS = 4


class Item(NamedTuple):
    """One labelled photo."""

    use: str
    """LEARN, SCORE or BOTH."""
    name: str
    """Its file's name. Empty for an array from a program."""
    image: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Labelled:
    title: str
    classes: tuple[Class, ...]
    """Labels count through these, with 255 for void."""
    count: int | None
    has_val: bool
    survey: Callable[[], scale.Survey]
    """Returns what a few of the photos to learn say about the scale."""
    read: Callable[[Sequence[str]], Iterator[Item]]
    """Yields the photos that have one of the given uses."""

    def label_table(self, names: Sequence[str]) -> np.ndarray:
        """Returns the channel of each label in a model with those classes. A class that the model lacks is void."""
        channels = [names.index(item.name) if item.name in names else VOID for item in self.classes]
        return np.array([*channels, *[VOID] * (256 - len(channels))], np.uint8)


def open_labelled(
    data: Any,
    classes: Sequence[str] | None,
    known: Sequence[str],
    options: dict[str, Any],
    strokes: bool,
    learning: bool,
) -> Labelled:
    """Opens the `data` that `Learner.learn` or `Learner.evaluate` was given, with its other arguments.

    `known` are the model's classes by mask value. The data's names follow their spelling.
    """
    if unknown := set(options) - set(READING_FLAGS):
        raise InputError(f"{min(unknown)}= is not known. An export is read with: {', '.join(READING_FLAGS)}.")
    if data is None or isinstance(data, str | os.PathLike):
        if classes is not None:
            raise InputError("classes= is for (image, mask) pairs. An export's classes come from it, or class_list=.")
        return _from_export(data, known, options | {"strokes": strokes}, learning)
    if options:
        raise InputError(f"{min(options)}= is for an export, and these are (image, mask) pairs.")
    return _from_pairs(data, known if classes is None else classes, known, strokes)


def _spelled(names: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """Returns the names as the model spells them. A new model's `bg` becomes its background, and not an object."""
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

    names = _spelled(names_of(source.classes), known)
    classes = tuple(item._replace(name=name) for item, name in zip(source.classes, names, strict=True))

    def glimpse() -> Iterator[Pair]:
        some = evenly_spaced([sample for use, sample in uses if use != SCORE], _GLIMPSE)
        return ((image, decoded.mask) for _, decoded, image in Survey(reading).checked(some, decode, _THREADS))

    def read(wanted: Sequence[str]) -> Iterator[Item]:
        survey = Survey(reading)
        holds = np.zeros((1, len(source.classes)), bool)
        use_of = {id(sample): use for use, sample in uses}
        chosen = [sample for use, sample in uses if use in wanted]
        for sample, decoded, image in survey.checked(chosen, decode, _THREADS):
            holds |= np.bincount(decoded.mask.ravel(), minlength=256)[: holds.shape[1]] > 0
            yield Item(use_of[id(sample)], _file_name(sample), image, decoded.mask)
        for warning in survey.verdict() + shift_warnings(source.classes, holds):
            log.warning(warning)

    survey = _surveying(glimpse, names, "--strokes, or --void=0 for masks,")
    return Labelled(Path(path).name if path else config.dataset, classes, len(uses), has_val, survey, read)


def _file_name(sample: Sample) -> str:
    return next((path.name for path in sample.files if path.suffix.lower() in IMAGE_SUFFIXES), Path(sample.id).name)


def _surveying(glimpse: Callable[[], Iterable[Pair]], names: Sequence[str], flag: str) -> Callable[[], scale.Survey]:
    """Returns `Labelled.survey`, which looks at the photos once. It also warns of strokes, and names the `flag`."""

    @functools.cache
    def survey() -> scale.Survey:
        found = scale.Survey.of(glimpse(), names)
        if found.look_like_strokes:
            log.warning(
                "The masks look like strokes, and all that was not drawn is learned as %r. If it is unknown, take this "
                "round back, and give it again with %s to leave that out.",
                names[0],
                flag,
            )
        return found

    return survey


def _from_pairs(pairs: Any, names: Sequence[str], known: Sequence[str], strokes: bool) -> Labelled:
    if isinstance(names, str) or not len(names) or len({*map(name_key, map(checked_name, names))}) < len(names):
        raise InputError(f"Give classes=, a list of distinct names for the mask values 0, 1, ...; received {names!r}.")
    if not isinstance(pairs, Iterable):
        raise InputError(f"Give an export's path, or (image, mask) pairs; received {type(pairs).__name__}.")
    each = (_item(number, pair, len(names)) for number, pair in enumerate(pairs))
    first = list(itertools.islice(each, _GLIMPSE_OF_PAIRS))
    spelled = list(_spelled(tuple(map(checked_name, names)), known))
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

    survey = _surveying(lambda: [(item.image, table[item.labels]) for item in first], spelled, "strokes=True")
    return Labelled("pairs from a program", numbered(spelled), operator.length_hint(pairs) or None, False, survey, read)


def _item(number: int, pair: Any, classes: int) -> Item:
    """Returns a program's pair, checked. Every fifth is held out at first."""
    if not isinstance(pair, Sequence) or isinstance(pair, str) or len(pair) != 2:
        raise InputError(f"Example {number} must be a pair (image, mask); received {type(pair).__name__}.")
    image, mask = pair
    if isinstance(mask, str | os.PathLike):
        mask = read_mask(Path(mask), color_rules(numbered(map(str, range(classes))))).values
    name = Path(image).name if isinstance(image, str | os.PathLike) else ""
    use = BOTH if number % 5 == 4 else LEARN
    return Item(use, name, *checked_pair(number, pixels_of(image), np.asarray(mask), classes))
