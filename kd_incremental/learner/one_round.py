"""One round of `learn`: read the images, learn some, score on the others, learn those too, and give an account."""

import logging
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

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
from kd_incremental.learner.scoring import score
from kd_incremental.learner.state import State
from kd_incremental.models.network import Network
from kd_incremental.ridge import duplicates
from kd_incremental.ridge.driver import Round, unlabelled_by_default
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.spooled import SpooledImages

log = logging.getLogger(__name__)


class Options(NamedTuple):
    """The arguments of `Learner.learn` that have these names."""

    labelled: Sequence[str] | None = None
    strokes: bool = False
    replace: bool = False
    near_copies: str = "auto"


@dataclass(frozen=True)
class _Test:
    """The scores on the images that the model had not learned."""

    images: int = 0
    iou: dict[str, float] = field(default_factory=dict)
    iou_before: findings.Scores = field(default_factory=dict)
    notes: Sequence[str] = ()


def take_round(
    network: Network, state: State, data: Labelled, options: Options, folder: ModelFolder
) -> tuple[State, Account]:
    """Returns the model's state after learning `data`, and the account of that. `network` gives the features."""
    classes = _with_new_classes(state.classes, data.classes)
    names = names_of(classes)
    model = with_head(network, classes)
    teacher = with_head(network, state.classes, state.weights) if state.classes else None
    spec = network.spec
    with tempfile.TemporaryFile(dir=folder.path) as file:
        as_predicted = None if spec.pixel_stage else Predictor(model).shrunk
        every, uses, vanished = read_round(data, names, file, spec.working_size, options.near_copies, as_predicted)
        known = duplicates.match(every.fingerprints(), every.labels, state.statistics.records, options.near_copies)
        uses[known.places != duplicates.NEW] = LEARN  # A known photo is no test, and its corrections count anywhere.
        clips = held_out.clips_of(every.fingerprints())
        uses = held_out.with_whole_clips(uses, clips)
        uses[known.places != duplicates.NEW] = LEARN

        is_learned = uses != SCORE
        images = every.take(np.flatnonzero(is_learned))
        shown = [name for name in names if images.shows(name)]
        if not shown or not (objects(shown) or state.classes):
            why = "No object is labelled." if is_learned.any() else "Its images are all marked as val or test."
            raise InputError(f"{data.title} has nothing to learn from. {why}")
        unlabelled = _unlabelled(names, len(state.classes), images, options.labelled)
        left_out = [channel for channel in unlabelled if options.labelled is not None]
        background = background_of(names)
        every.table[left_out] = VOID if background is None or options.strokes else background

        this = Round(model, teacher, state.statistics, images, unlabelled, **_rules_of(options))
        this.add(np.flatnonzero(uses[is_learned] == LEARN).tolist())
        unlisted = [channel for channel, name in enumerate(names) if name not in names_of(data.classes)]
        is_like_learned = np.isin(clips, clips[uses == LEARN])
        with features_kept_in(folder.scratch, network):  # The held-out images are read up to three times.
            test = _test(this, model, teacher, every, uses, is_like_learned, unlisted + left_out, options.near_copies)
            this.add(np.flatnonzero(uses[is_learned] == BOTH).tolist())
    if options.labelled is None:
        this.check_labels_were_not_lost()
    for warning in filter(None, [this.doubts(), too_thin_warning(data.survey(), spec.working_size, vanished)]):
        log.warning(warning)

    had_pixels = [name for name, pixels in zip(state.names, state.statistics.pixels, strict=True) if pixels]
    new_classes = [name for name in objects(shown) if name not in had_pixels]
    line = f"learned {data.title}: {this.events['new']} new images, {this.returned} returned"
    after = state.changed(classes, this.statistics, line + (f"; new: {', '.join(new_classes)}" if new_classes else ""))
    return after, _account(this, state, after, new_classes, test, folder)


def _rules_of(options: Options) -> dict[str, Any]:
    return {"strokes": options.strokes, "replace": options.replace, "near_copies": options.near_copies}


def _with_new_classes(old: Sequence[Class], found: Sequence[Class]) -> tuple[Class, ...]:
    new = [item for item in found if item.name not in names_of(old)]
    return extend(old, [item._replace(id=value) for value, item in enumerate(new, len(old))])


def _unlabelled(names: Sequence[str], old: int, images: SpooledImages, labelled: Sequence[str] | None) -> list[int]:
    """Returns the channels that the round says nothing about. They are among the first `old`."""
    if labelled is None:
        return unlabelled_by_default(names, old, images)
    labelled = lookup([labelled] if isinstance(labelled, str) else labelled, names, "--labelled")
    if brought := [name for name in objects(names[old:]) if images.shows(name) and name not in labelled]:
        raise InputError(
            f"--labelled leaves out {', '.join(brought)}, which this round brings. Add it, or name it in --void."
        )
    return [names.index(name) for name in objects(names[:old]) if name not in labelled]


def _test(
    this: Round,
    model: Network,
    teacher: Network | None,
    every: SpooledImages,
    uses: np.ndarray,
    is_like_learned: np.ndarray,
    unlisted: Sequence[int],
    near_copies: str,
) -> _Test:
    """Scores the model as it is so far, and the teacher, on the images that are held out and copy no learned one."""
    places = np.flatnonzero(uses != LEARN)
    candidates = every.take(places)
    found = duplicates.match(candidates.fingerprints(), candidates.labels, this.statistics.records, near_copies)
    is_copy = found.places != duplicates.NEW
    notes = [f"{is_copy.sum()} held-out images are learned photos saved again, and are not scored."] * bool(
        is_copy.any()
    )
    if is_copy.all():
        return _Test(notes=notes or ["There were too few new images to hold some out, so there is no score."])

    names = model.class_names
    images = every.take(places[~is_copy])
    model.set_linear(solve(this.statistics, names))
    metrics = score(Predictor(model), images.for_scoring(), len(images), names, unlisted)
    iou = {name: value for name, value in metrics["iou"].items() if value is not None}
    if (uses == BOTH).any():  # These images are learned next, so a class that only they show is not missing.
        iou = {name: value for name, value in iou.items() if this.statistics.pixels[names.index(name)]}
    iou_before = {}
    if teacher is not None:
        iou_before = score(Predictor(teacher), images.for_scoring(), len(images), names, unlisted)["iou"]
    is_lookalike = is_like_learned[places] | np.isin(np.arange(len(places)), found.resembling)
    notes += findings.score_caveats(metrics, len(images), int(np.sum(is_lookalike & ~is_copy)))
    return _Test(len(images), iou, iou_before, notes + findings.unusable_classes(metrics, iou))


def _account(
    this: Round, before: State, after: State, new_classes: list[str], test: _Test, folder: ModelFolder
) -> Account:
    if warning := findings.missing_background(after):
        test = _Test(notes=[warning])
    notes = [*test.notes, *findings.unlearned_classes(after, [name for name in new_classes if name not in test.iou])]
    changed = this.events["new"] + this.events["relabelled"] + this.events["format_2"]
    if not changed:
        notes = ["The round changed no label."]
    could_harm = bool(changed and objects(before.names))
    return Account(
        labels=this.what_is_labelled(),
        new_classes=new_classes,
        new_images=this.events["new"],
        returned_images=this.returned,
        relabelled_images=this.events["relabelled"],
        scored_images=test.images,
        iou=dict(test.iou),
        suffered=findings.suffering(before, after, test.iou_before, test.iou) if could_harm else [],
        questions=findings.rename_questions(this.possible_renames(), before, after, folder.path),
        notes=notes,
        could_harm=could_harm,
    )
