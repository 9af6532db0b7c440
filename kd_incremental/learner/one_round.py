"""One round of `learn`: read the images, learn some, score on the others, learn those too, and give an account."""

import logging
import tempfile
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, Class, background_of, extend, lookup, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learner import findings, held_out
from kd_incremental.learner.account import Account
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.intake import read_round
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE, Labelled
from kd_incremental.learner.networks import features_kept_in, with_head
from kd_incremental.learner.scale import too_thin_warning
from kd_incremental.learner.scoring import HeldOutScores, score_held_out
from kd_incremental.learner.state import State
from kd_incremental.models.network import Network
from kd_incremental.ridge import duplicates
from kd_incremental.ridge.driver import Round, unlabelled_by_default
from kd_incremental.ridge.spooled import SpooledImages

log = logging.getLogger(__name__)


class Options(NamedTuple):
    """The arguments of `Learner.learn` that have these names."""

    labelled: Sequence[str] | None = None
    strokes: bool = False
    replace: bool = False
    near_copies: str = "auto"


def take_round(
    network: Network, state: State, data: Labelled, options: Options, folder: ModelFolder
) -> tuple[State, Account]:
    """Learns one round, and stores nothing.

    Args:
        network: Gives the features.
        state: The model before the round.
        data: The round's labelled photos.
        options: What the user has said about them.
        folder: The model's, which holds the temporary files.

    Returns:
        The model after the round, and the account of what the round did.
    """
    classes = _with_new_classes(state.classes, data.classes)
    names = names_of(classes)
    model = with_head(network, classes)
    teacher = with_head(network, state.classes, state.weights) if state.classes else None
    working_size = network.spec.working_size

    with tempfile.TemporaryFile(dir=folder.path) as file:
        as_predicted = None if network.spec.pixel_stage else Predictor(model).shrunk
        all_images, uses, vanished = read_round(data, names, file, working_size, options.near_copies, as_predicted)
        clips = held_out.clips_of(all_images.fingerprints())
        uses = _fair_uses(all_images, uses, clips, state, options.near_copies)
        to_learn = all_images.take(np.flatnonzero(uses != SCORE))
        _check_there_is_something_to_learn(to_learn, names, state, data.title)

        # The round says nothing about the `unlabelled` classes. If the user chose them, their drawn shapes are ignored.
        unlabelled = _unlabelled(names, len(state.classes), to_learn, options.labelled)
        ignored = [] if options.labelled is None else unlabelled
        _ignore_labels_of(ignored, all_images, background_of(names), options.strokes)
        # As in `evaluate`, it is no mistake to find a class that the masks do not mark at all.
        listed = names_of(data.classes)
        unmarked = [channel for channel in unlabelled if channel in ignored or names[channel] not in listed]

        this_round = Round(
            model,
            teacher,
            state.statistics,
            to_learn,
            unlabelled,
            strokes=options.strokes,
            replace=options.replace,
            near_copies=options.near_copies,
        )
        # First the images that are only learned. Those whose use is BOTH are scored, and learned after that.
        uses_of_learned = uses[uses != SCORE]
        this_round.add(np.flatnonzero(uses_of_learned == LEARN).tolist())
        with features_kept_in(folder.scratch, network):  # The held-out images are read up to three times.
            is_held_out = uses != LEARN
            scores = score_held_out(
                model,
                teacher,
                this_round.statistics,
                all_images.take(np.flatnonzero(is_held_out)),
                shares_a_clip=np.isin(clips[is_held_out], clips[~is_held_out]),
                are_learned_next=BOTH in uses,
                unlisted=unmarked,
                near_copies=options.near_copies,
            )
            this_round.add(np.flatnonzero(uses_of_learned == BOTH).tolist())

    if options.labelled is None:
        this_round.check_labels_were_not_lost()
    for warning in (this_round.doubts(), too_thin_warning(data.survey(), working_size, vanished)):
        if warning:
            log.warning(warning)
    shown = [name for name in objects(names) if to_learn.shows(name) and names.index(name) not in ignored]
    new_classes = _without_pixels_in(state, shown)
    after = state.changed(classes, this_round.statistics, _line_of_history(this_round, data.title, new_classes))
    return after, _account(this_round, state, after, shown, scores, folder)


def _with_new_classes(old: Sequence[Class], found: Sequence[Class]) -> tuple[Class, ...]:
    """Returns the old classes, followed by those of `found` that are new, with the next mask values."""
    new = [item for item in found if item.name not in names_of(old)]
    return extend(old, [item._replace(id=value) for value, item in enumerate(new, len(old))])


def _fair_uses(
    images: SpooledImages, uses: np.ndarray, clips: np.ndarray, state: State, near_copies: str
) -> np.ndarray:
    """Returns each image's use, changed so that clips are held out whole, and no known photo is held out.

    A known photo is no test. And its corrections must count, even if the export has it in its validation split.
    """
    matches = duplicates.match(images.fingerprints(), images.labels, state.statistics.records, near_copies)
    is_known = matches.places != duplicates.NEW
    uses = held_out.with_whole_clips(np.where(is_known, LEARN, uses), clips)
    return np.where(is_known, LEARN, uses)  # Holding out a clip may have taken a known frame along.


def _check_there_is_something_to_learn(images: SpooledImages, names: Sequence[str], state: State, title: str) -> None:
    """Raises InputError if the images have no label, or if they would start a model that has no object."""
    shown = [name for name in names if images.shows(name)]
    if not shown or not (objects(shown) or state.classes):
        why = "No object is labelled." if len(images) else "Its images are all marked as val or test."
        raise InputError(f"{title} has nothing to learn from. {why}")


def _unlabelled(
    names: Sequence[str], old_count: int, images: SpooledImages, labelled: Sequence[str] | None
) -> list[int]:
    """Returns the channels that the round says nothing about. They are among the first `old_count`."""
    if labelled is None:
        return unlabelled_by_default(names, old_count, images)
    labelled = lookup([labelled] if isinstance(labelled, str) else labelled, names, "--labelled")
    if brought := [name for name in objects(names[old_count:]) if images.shows(name) and name not in labelled]:
        raise InputError(
            f"--labelled leaves out {', '.join(brought)}, which this round brings. Add it, or name it in --void."
        )
    return [names.index(name) for name in objects(names[:old_count]) if name not in labelled]


def _ignore_labels_of(channels: Sequence[int], images: SpooledImages, background: int | None, strokes: bool) -> None:
    """Makes the images read as if nobody had drawn those classes."""
    undrawn = VOID if background is None or strokes else background
    images.table[list(channels)] = undrawn


def _without_pixels_in(state: State, names: Sequence[str]) -> list[str]:
    """Returns those of the classes of which the model has no labelled pixel."""
    with_pixels = [name for name, pixels in zip(state.names, state.statistics.pixels, strict=True) if pixels]
    return [name for name in names if name not in with_pixels]


def _line_of_history(this_round: Round, title: str, new_classes: Sequence[str]) -> str:
    line = f"learned {title}: {this_round.events['new']} new images, {this_round.returned} returned"
    return f"{line}; new: {', '.join(new_classes)}" if new_classes else line


def _account(
    this_round: Round, before: State, after: State, shown: list[str], scores: HeldOutScores, folder: ModelFolder
) -> Account:
    """Returns what the user is told about a finished round. `shown` are the object classes that its masks show."""
    if warning := findings.missing_background(after):
        scores = HeldOutScores(notes=[warning])
    notes = list(scores.notes)
    unscored = [name for name in shown if name not in scores.iou]
    if scores.iou and unscored:
        notes.append(f"The score says nothing about {', '.join(unscored)}.")
    notes += findings.unlearned_classes(after, _without_pixels_in(before, unscored))
    events = this_round.events
    changed_images = events["new"] + events["relabelled"] + events["format_2"]
    if not changed_images:
        needed_notes = notes if scores.iou or warning else []  # Otherwise they only say that there is no score.
        notes = ["The round changed no label.", *needed_notes]
    could_harm = bool(changed_images and objects(before.names))
    return Account(
        labels=this_round.what_is_labelled(),
        new_classes=_without_pixels_in(before, shown),
        new_images=events["new"],
        returned_images=this_round.returned,
        relabelled_images=events["relabelled"],
        scored_images=scores.images,
        iou=scores.iou,
        suffered=findings.suffering(before, after, scores.iou_before, scores.iou) if could_harm else [],
        questions=findings.rename_questions(this_round.possible_renames(), before, after, folder.path),
        notes=notes,
        could_harm=could_harm,
    )
