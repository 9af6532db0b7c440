"""One round of ridge: start from the earlier statistics, add the round's images, and solve.

Ridge fits a linear head by least squares. The statistics, which messages call the sums, are all that this needs of the
earlier images: the Gram matrix [width, width] of their pixels' features, the cross matrix [width, classes] of features
and labels, and a record of each image.

`learn`, `train --loss=ridge` and `fit_ridge` all take their rounds through `Round`. The last two store a step, and
share `fit_step` too.
"""

import collections
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.arrays import Arrays, SavedState
from kd_incremental.core.classes import background_of, is_background, objects
from kd_incremental.core.errors import InputError, few
from kd_incremental.ridge import duplicates
from kd_incremental.ridge.accumulate import EVENTS, Accumulator
from kd_incremental.ridge.protocols import Images, LinearModel
from kd_incremental.ridge.relabel import Meaning
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.statistics import Statistics

log = logging.getLogger(__name__)

_NEARLY_ALL = 0.8
"""A new class may be a renamed old one if the teacher gives the old one more than this share of its pixels."""


class Round:
    """A round in progress. `add` its images, in one part or several, and then read `statistics`.

    Args:
        model: Gives the features. It has the old classes, and then the round's new ones.
        teacher: The model before the round, or None if there is none.
        earlier: The statistics of all earlier rounds.
        images: The round's images, with their labels.
        unlabelled: The channels of the old classes that the round says nothing about. Their objects may lie, without
            a label, in its background.
        strokes: Whether the labels are scribbles. A pixel is then background only if someone drew it so.
        replace: Whether void erases a returning image's earlier labels.
        near_copies: How to treat a photo that is nearly a known one: one of `duplicates.POLICIES`.

    Attributes:
        statistics: Those of the earlier rounds, and of the images that were added so far.
        matches: Which of the images were learned before.
        events: How many of the added images met each of `accumulate.EVENTS`.
    """

    def __init__(
        self,
        model: LinearModel,
        teacher: LinearModel | None,
        earlier: Statistics,
        images: Images,
        unlabelled: Sequence[int] = (),
        *,
        strokes: bool = False,
        replace: bool = False,
        near_copies: str = "auto",
    ) -> None:
        self._model = model
        self._teacher = teacher
        self._images = images
        self._names = names = model.class_names
        self._meaning = Meaning(len(names), background_of(names), tuple(unlabelled), strokes, replace, images.from_user)
        self._photos = images.fingerprints()
        # The pixels of each new class (rows), by the class that they had before this round (columns).
        self._taken_for = np.zeros((len(names), len(names)), np.int64)
        self.events: collections.Counter[str] = collections.Counter()

        def labels_of(index: int) -> np.ndarray:
            return next(images.read([index])).labels

        policy = near_copies if images.from_user else "different"  # A benchmark's photos return unchanged.
        self.matches = duplicates.match(self._photos, labels_of, earlier.records, policy)
        self.statistics = earlier.with_classes(len(names))
        if images.from_user:
            self._note_late_classes()

    def _note_late_classes(self) -> None:
        """Notes the classes that this round is the first to label. The earlier images' background may hide them."""
        has_background = self._meaning.background is not None
        remembers_every_image = not self.statistics.format_2_images.size  # Format 2 stored no record of an image.
        if not (has_background and remembers_every_image):
            return
        is_shown = np.array([self._images.shows(name) and not is_background(name) for name in self._names])
        is_late = is_shown & (self.statistics.pixels == 0)
        self.statistics = self.statistics.with_unverified(np.flatnonzero(is_late))

    @property
    def returned(self) -> int:
        """How many of the added images were learned before."""
        return self.events["unchanged"] + self.events["relabelled"] + self.events["format_2"]

    def add(self, indices: Sequence[int]) -> None:
        """Adds the images with those indices to `statistics`. A known image only has its labels updated."""
        if not len(indices):
            return
        accumulator = Accumulator(
            self._model, self._teacher, self.statistics, self._meaning, self._photos, self.matches.places
        )
        increment = self._images.accumulate(indices, accumulator.measure)
        self.statistics = accumulator.applied(increment)
        self._taken_for += increment.sums["taken_for"]
        events = dict(zip(EVENTS, increment.sums["events"].tolist(), strict=True))
        self.events.update(events)
        if events["format_2"]:
            log.warning(
                "%d images were counted before, in format 2, which did not remember labels. Only their new classes are "
                "taken, out of the background. To correct or split their old classes, start a new model.",
                events["format_2"],
            )

    def check_labels_were_not_lost(self) -> None:
        """Raises InputError if a round without any object has erased the objects of known images.

        Negatives, which are images with no object, are normally new images. Known images that return empty more likely
        come from a faulty export.
        """
        if self.events["erased"] and not self._shows_objects():
            raise InputError(
                f"This round has no labelled object, and would erase the labels of {self.events['erased']} images that "
                "were learned before. Nothing was changed. Check the export. If these are new frames of the same "
                "scene, give `learn --near_copies=different`. If they are those very images, and are empty indeed, "
                "name the classes that they lack with `learn --labelled`."
            )

    def what_is_labelled(self) -> str:
        """Returns a sentence on the classes that the round labels, and those that it says nothing about."""
        unlabelled = [self._names[channel] for channel in self._meaning.unlabelled]
        labelled = ", ".join(name for name in objects(self._names) if name not in unlabelled)
        line = f"This round labels {labelled}"
        if not self._shows_objects():
            line = f"This round is negatives: it shows no {labelled}"
        return f"{line}, and says nothing about {', '.join(unlabelled)}." if unlabelled else f"{line}."

    def doubts(self) -> str | None:
        """Returns a few sentences on the photos that were kept as new, although they may be known ones."""
        if not self.matches.doubtful:
            return None
        names = few(self._photos[index].file_name or f"example {index}" for index in self.matches.doubtful)
        return (
            f"{len(self.matches.doubtful)} photos look nearly the same as ones that were learned before ({names}). "
            "They may be new frames of one scene, so both are kept, each with its own labels. If they are the same "
            "photos saved again, take this round back, and give it to `learn` with --near_copies=same. "
            "--near_copies=different says that they are not."
        )

    def possible_renames(self) -> list[tuple[str, str]]:
        """Returns the names (new, old) of classes that may be one.

        That is so if the round does not label the old class, and the teacher took nearly all of the new one for it.
        """
        pairs = []
        for new, counts in enumerate(self._taken_for):
            old = int(counts.argmax())
            if counts[old] > _NEARLY_ALL * counts.sum() and old in self._meaning.unlabelled:
                pairs.append((self._names[new], self._names[old]))
        return pairs

    def _shows_objects(self) -> bool:
        return any(map(self._images.shows, objects(self._names)))


def unlabelled_by_default(names: Sequence[str], old_count: int, images: Images) -> list[int]:
    """Returns the channels of the old classes that a user's round does not show, and so says nothing about.

    The old classes are the first `old_count` of `names`. A round that shows no object at all is negatives: it says that
    every class is absent, so the list is empty.
    """
    if not any(map(images.shows, objects(names))):
        return []
    old_names = names[:old_count]
    return [channel for channel, name in enumerate(old_names) if not is_background(name) and not images.shows(name)]


class Base(NamedTuple):
    """The stored step that a round starts from. The last two fields matter only if it has no statistics yet."""

    teacher: LinearModel
    saved: SavedState
    """Its statistics as they were stored. A step that was trained by gradients has none."""
    images: Images | None = None
    """Its training images, if they are at hand beside the round's."""
    trained_on: int | None = None
    """The number of images that it was trained on, if that was in one step."""


def fit_step(model: LinearModel, images: Images, unlabelled: Sequence[int], base: Base | None) -> Arrays:
    """Fits the head of `model` on all rounds so far. Returns the statistics to store beside it."""
    statistics = statistics_of_step(model, images, unlabelled, base)
    model.set_linear(solve(statistics, model.class_names))
    return statistics.stored_beside(model)


def statistics_of_step(model: LinearModel, images: Images, unlabelled: Sequence[int], base: Base | None) -> Statistics:
    """Returns the statistics of all rounds so far, this one included, and logs what a user's round did."""
    teacher = base.teacher if base else None
    earlier = statistics_of_base(model, images, base) if base else None
    if earlier is None:  # This is the first round, or the base's statistics are yet to be made.
        earlier = Statistics.empty(model.linear_width, model.ridge_constants)
        if base and base.images is not None:
            first = Round(model, teacher, earlier, base.images)
            first.add(range(len(base.images)))
            earlier = first.statistics

    this = Round(model, teacher, earlier, images, unlabelled)
    is_users_later_round = images.from_user and teacher is not None
    if is_users_later_round:
        log.info(this.what_is_labelled())
    this.add(range(len(images)))
    if is_users_later_round:
        this.check_labels_were_not_lost()
        _log_findings(this)
    return this.statistics


def statistics_of_base(model: LinearModel, images: Images, base: Base) -> Statistics | None:
    """Returns the base's stored statistics, or None if it has none and they can be made now.

    They can be made from the base's own images, if those are at hand. They can also start from the round's images, if
    those add no class and seem to be the base's training data.

    Raises:
        InputError: If the statistics are missing, and going on without them would lose old classes.
    """
    if base.saved.arrays is not None:
        return Statistics.read_beside(base.saved, base.teacher)
    if base.images is not None:
        return None
    old_names = base.teacher.class_names
    if len(model.class_names) > len(old_names):
        raise InputError(
            f"There are no sums at {base.saved.file}, and ridge needs them to keep the old classes. Make them once "
            "from the model's old training data: run train with the same --base and --loss=ridge on that data, and use "
            "the result as --base. If that data is gone, --loss=cls_t --freeze=encoder and --loss=mib need no sums."
        )
    absent = [name for name in objects(old_names) if not images.shows(name)]
    if base.trained_on == len(images):
        # This is probably the base's training data. It may never have shown some class, so that is no error.
        lost = f" It does not show {', '.join(absent)}, which the model will not know." if absent else ""
        log.warning(f"The base has no sums. They start from this data, which must be the data it was trained on.{lost}")
    elif absent:
        raise InputError(
            f"There are no sums at {base.saved.file}, so they would start from this data, and the model would forget "
            f"what it does not show: {', '.join(absent)}. Give the old training data of all its classes first."
        )
    return None


def _log_findings(this: Round) -> None:
    """Logs a user's returning images, doubtful matches, and classes that may have been renamed."""
    if this.returned:
        relabelled = this.events["relabelled"]
        log.info("%d images were counted before, and %d of them have new labels.", this.returned, relabelled)
    if doubts := this.doubts():
        log.warning(doubts)
    for new, old in this.possible_renames():
        log.warning(
            f"The base took nearly all of {new} for {old}. If that is one class, start a model with "
            f"`kd-incremental edit --model=NAME --base=BASE --rename={old}:{new}`, and go on with `learn`."
        )
