"""One round of ridge: take the earlier sums, add the round's images, and solve. Every caller comes through here."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import is_background
from kd_incremental.core.errors import InputError
from kd_incremental.ridge.counting import Counter
from kd_incremental.ridge.protocols import Images, LinearModel
from kd_incremental.ridge.solving import solve
from kd_incremental.ridge.sums import Sums

log = logging.getLogger(__name__)


class Base(NamedTuple):
    """The model that a round starts from. The last two fields matter only if it has no sums yet."""

    teacher: LinearModel
    saved: SavedState
    images: Images | None = None
    """Its training images, if they are at hand beside the round's."""
    trained_on: int | None = None
    """The number of images that it was trained on, if that was in one step."""


def fit(model: LinearModel, images: Images, base: Base | None) -> Arrays:
    """Writes the least-squares weights into `model`, and returns the sums to store beside it."""
    sums = count(model, images, base)
    model.set_linear(solve(sums, model.class_names, model.ridge_constants))
    return sums.stored(model)


def count(model: LinearModel, images: Images, base: Base | None) -> Sums:
    """The sums of all rounds so far, this one included."""
    teacher, sums = base.teacher if base else None, Sums.empty(model.linear_width)
    if base and (earlier := earlier_sums(model, images, base)):
        sums = earlier
        _announce_labelled(base.teacher.class_names, images.unlabelled)
    elif base and base.images is not None:
        sums = _with_images(sums, model, teacher, base.images)
        sums = dataclasses.replace(sums, cross=sums.cross[:, : len(base.teacher.class_names)])
    return _with_images(sums, model, teacher, images)


def earlier_sums(model: LinearModel, images: Images, base: Base) -> Sums | None:
    """The base's sums, or None if they can start in this round. Raises InputError if old classes would be lost."""
    if base.saved.arrays is not None:
        return Sums.read(base.saved, base.teacher)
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


def _with_images(sums: Sums, model: LinearModel, teacher: LinearModel | None, images: Images) -> Sums:
    counter = Counter(model, teacher, sums, images.unlabelled)
    more = images.total(lambda examples: counter.measure(examples, len(images)))
    if again := np.isin(more["images"], list(counter.counted)).sum():
        log.info("%d images were counted before. Only their new classes are taken, out of the background.", again)
    return sums.plus(more)


def _announce_labelled(old: list[str], unlabelled: list[int] | None) -> None:
    """Names the old classes that get no pseudo-labels, since one labelled object is enough for that."""
    labelled = [name for channel, name in enumerate(old) if channel and channel not in (unlabelled or ())]
    if labelled and unlabelled is not None and is_background(old[0]):
        log.info(
            "These images label old classes, whose unlabelled objects count as background: %s.", ", ".join(labelled)
        )
