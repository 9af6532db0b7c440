"""One round of ridge: take the earlier sums, add the round's images, and solve. Every caller comes through here."""

import dataclasses
import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import background_of, is_background, objects
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.accumulate import Counter
from kd_incremental.ridge.duplicates import Recognised, recognise
from kd_incremental.ridge.image_records import ImageRecords
from kd_incremental.ridge.protocols import Images, LinearModel
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.statistics import Statistics

log = logging.getLogger(__name__)


class Base(NamedTuple):
    """The model that a round starts from. The last two fields matter only if it has no sums yet."""

    teacher: LinearModel
    saved: SavedState
    images: Images | None = None
    """Its training images, if they are at hand beside the round's."""
    trained_on: int | None = None
    """The number of images that it was trained on, if that was in one step."""


class Round(NamedTuple):
    """The sums after a round, and what it found."""

    sums: Statistics
    returned: int
    relabelled: int
    """The images that were counted before; and of those, the ones whose labels changed."""
    taken_for: np.ndarray
    """[classes, classes]: the teacher's predictions for the pixels of a user's new classes."""


def fit(model: LinearModel, images: Images, base: Base | None) -> Arrays:
    """Writes the least-squares weights into `model`, and returns the sums to store beside it."""
    sums = count(model, images, base)
    model.set_linear(solve(sums, model.class_names, model.ridge_constants))
    return sums.stored(model)


def count(model: LinearModel, images: Images, base: Base | None) -> Statistics:
    """The sums of all rounds so far, this one included."""
    teacher = base.teacher if base else None
    sums = Statistics.empty(model.linear_width)
    if base and (earlier := earlier_sums(model, images, base)):
        sums = earlier
    elif base and base.images is not None:
        sums = add_round(sums, model, teacher, base.images).sums
    if not images.from_user or teacher is None:
        return add_round(sums, model, teacher, images).sums
    shows_objects = any(map(images.shows, objects(model.class_names)))
    log.info(what_is_labelled(model.class_names, images.unlabelled, shows_objects))
    result = add_round(sums, model, teacher, images)
    check_negatives(result.relabelled, shows_objects)
    if result.returned:
        log.info("%d images were counted before, and %d of them have new labels.", result.returned, result.relabelled)
    for new, old in likely_renames(result.taken_for, model.class_names, images.unlabelled):
        log.warning(
            "The base took nearly all of %s for %s. If that is one class, start a model with `kd-incremental edit "
            "--model=NAME --base=BASE --rename=%s:%s`, and go on with `learn`.",
            *(new, old, old, new),
        )
    return result.sums


def add_round(sums: Statistics, model: LinearModel, teacher: LinearModel | None, images: Images) -> Round:
    found = recognise(images.pixels(), sums.memory.records["sketch"])
    return add_part(begin_round(sums, model.class_names, images), model, teacher, images, found)


def begin_round(sums: Statistics, names: Sequence[str], images: Images) -> Statistics:
    """The sums with room for the round's new classes."""
    sums = sums.with_classes(len(names))
    background = background_of(names)
    if images.from_user and background is not None and not sums.format_2_images.size:
        sums = _before_new_classes(sums, [*map(images.shows, names)], background)
    return sums


def add_part(
    sums: Statistics, model: LinearModel, teacher: LinearModel | None, images: Images, found: Recognised
) -> Round:
    """Counts some or all of the images of a round that has begun."""
    if not len(images):
        return Round(sums, 0, 0, np.zeros((len(model.class_names),) * 2, np.int64))
    counter = Counter(model, teacher, sums, images, found)
    total = images.total(counter.measure)
    unchanged, relabelled, format_2 = (int(total[name][0]) for name in ("unchanged", "relabelled", "format_2"))
    if format_2:
        log.warning(
            "%d images were counted before, in format 2, which did not remember labels. Only their new classes are "
            "taken, out of the background. To correct or split their old classes, start a new model.",
            format_2,
        )
    return Round(counter.applied(total), unchanged + relabelled + format_2, relabelled, total["taken_for"])


def _before_new_classes(sums: Statistics, shown: list[bool], background: int) -> Statistics:
    """Notes that nobody has looked in the earlier images for the classes that get their first pixels now."""
    new = np.flatnonzero((sums.pixels == 0) & shown & (np.arange(len(shown)) != background))
    unverified = sums.unverified.copy()
    records = sums.memory.records.copy()
    unverified[:, new] = sums.cross[:, [background]]
    records["unasked"][:, new] = True
    return dataclasses.replace(sums, unverified=unverified, memory=ImageRecords(records, sums.memory.labels))


def unlabelled_in(names: Sequence[str], old: int, shows: Callable[[str], bool]) -> list[int]:
    """A user's round labels the classes that it shows. If it shows none, it is negatives, and labels them all."""
    if not any(map(shows, objects(names))):
        return []
    return [channel for channel, name in enumerate(names[:old]) if not is_background(name) and not shows(name)]


def check_negatives(relabelled: int, is_meant: bool) -> None:
    """An export that lost its labels looks like negatives. It gives itself away by erasing those of known images."""
    if relabelled and not is_meant:
        raise InputError(
            f"This round has no labelled object, and would erase the labels of {relabelled} images that were learned "
            "before. Nothing was changed. Check the export. If those images are empty indeed, name the classes that "
            "they lack with `learn --labelled`."
        )


def what_is_labelled(names: Sequence[str], unlabelled: Sequence[int], shows_objects: bool) -> str:
    labelled = ", ".join(objects(name for channel, name in enumerate(names) if channel not in unlabelled))
    line = f"This round labels {labelled}" if shows_objects else f"This round is negatives: it shows no {labelled}"
    return f"{line}, and says nothing about {', '.join(names[c] for c in unlabelled)}." if unlabelled else f"{line}."


def likely_renames(taken_for: np.ndarray, names: Sequence[str], unlabelled: Sequence[int]) -> list[tuple[str, str]]:
    """Pairs of a new class and the old one that the teacher took it for, which the round does not label itself."""
    pairs = [(new, int(row.argmax())) for new, row in enumerate(taken_for) if row.max() > 0.8 * row.sum()]
    return [(names[new], names[old]) for new, old in pairs if old in unlabelled]


def earlier_sums(model: LinearModel, images: Images, base: Base) -> Statistics | None:
    """The base's sums, or None if they can start in this round. Raises InputError if old classes would be lost."""
    if base.saved.arrays is not None:
        return Statistics.read(base.saved, base.teacher)
    if base.images is not None:
        return None
    old = base.teacher.class_names
    if len(model.class_names) > len(old):
        raise InputError(
            f"There are no sums at {base.saved.file}, and ridge needs them to keep the old classes. Make them once "
            "from the model's old training data: run train with the same --base and --loss=ridge on that data, and use "
            "the result as --base. If that data is gone, --loss=cls_t --freeze=encoder and --loss=mib need no sums."
        )
    if base.trained_on == len(images):  # That data may itself have lacked a class.
        log.warning("The base has no sums. They start from this data, which must be the data it was trained on.")
    elif absent := [name for name in old if not images.shows(name) and not is_background(name)]:
        raise InputError(
            f"There are no sums at {base.saved.file}, so they would start from this data, and the model would forget "
            f"what it does not show: {', '.join(absent)}. Give the old training data of all its classes first."
        )
    return None
