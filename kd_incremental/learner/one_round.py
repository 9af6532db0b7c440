"""One round: read the images, count them, score on the held-out ones, and give the new state with its account."""

import logging
import tempfile
from collections.abc import Sequence

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, Class, background_of, extend, lookup, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.feature_cache import FeatureCache
from kd_incremental.core.metrics import summarize
from kd_incremental.core.tiles import shrunk
from kd_incremental.inference.predictor import Predictor, confusion_of
from kd_incremental.learner.account import Account, Scores, rename_questions, suffering
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.networks import with_head
from kd_incremental.learner.sources import BOTH, LEARN, SCORE, Labelled
from kd_incremental.learner.state import State
from kd_incremental.models.network import Network
from kd_incremental.ridge import rounds
from kd_incremental.ridge.duplicates import NEW, Recognised, digest_of, recognise
from kd_incremental.ridge.solve import solve
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.statistics import Statistics

log = logging.getLogger(__name__)


def teach(
    network: Network, state: State, data: Labelled, labelled: Sequence[str] | None, folder: ModelFolder
) -> tuple[State, Account]:
    classes = _with_new_classes(state.classes, data.classes)
    names = names_of(classes)
    constants = network.ridge_constants
    with tempfile.TemporaryFile(dir=folder.path) as scratch:
        every, uses = _read(data, SpooledImages(names, scratch), names, network.spec.working_size)
        found = recognise(every.pixels(), state.sums.memory.records["sketch"])
        uses[found.places != NEW] = LEARN  # A known photo is no test, and its corrections count wherever it is.
        shown = every.take(np.flatnonzero(uses != SCORE)).shown
        if not shown or not (objects(shown) or state.classes):
            why = "Its images are all marked as val or test." if (uses == SCORE).all() else "No object is labelled."
            raise InputError(f"{data.title} has nothing to learn from. {why}")
        every.unlabelled = unlabelled = _unlabelled(names, len(state.classes), shown, labelled)
        every.table[unlabelled] = VOID if (background := background_of(names)) is None else background
        sums = rounds.begin_round(state.sums, names, every.take(np.flatnonzero(uses != SCORE)))

        model = with_head(network, classes)
        teacher = with_head(network, state.classes, state.weights) if state.classes else None

        def add(sums: Statistics, use: str) -> rounds.Round:
            part = np.flatnonzero(uses == use)
            return rounds.add_part(sums, model, teacher, every.take(part), Recognised(*(each[part] for each in found)))

        done = [add(sums, LEARN)]
        held_out = every.take(np.flatnonzero(uses != LEARN))
        scores = [Scores(), Scores()]
        if len(held_out):
            model.set_linear(solve(done[0].sums, names, constants))
            for place, each in enumerate((teacher, model)):
                if each is not None:
                    each.feature_cache = FeatureCache(folder.scratch)
                    scores[place] = _score(each, held_out, names, unlabelled)
        done.append(add(done[0].sums, BOTH))

    returned = sum(each.returned for each in done)
    relabelled = sum(each.relabelled for each in done)
    rounds.check_negatives(relabelled, bool(objects(shown)) or labelled is not None)
    new_images = int((uses != SCORE).sum()) - returned
    new = objects(name for k, name in enumerate(names) if name in shown and not state.sums.pixels[k : k + 1].any())
    line = f"learned {data.title}: {new_images} new images, {returned} returned"
    after = state.changed(classes, done[1].sums, constants, line + (f"; new: {', '.join(new)}" if new else ""))
    renames = rounds.likely_renames(done[0].taken_for + done[1].taken_for, names, unlabelled)
    notes = suffering(state, after, *scores) if state.classes else [], rename_questions(renames, folder.path)
    labels = rounds.what_is_labelled(names, unlabelled, bool(objects(shown)))
    return after, Account(labels, new, new_images, returned, relabelled, len(held_out), scores[1], *notes)


def label_table(theirs: Sequence[Class], ours: Sequence[str]) -> np.ndarray:
    """From the data's labels to the model's channels. A class that the model lacks is void."""
    channels = [ours.index(item.name) if item.name in ours else VOID for item in theirs]
    return np.array([*channels, *[VOID] * (256 - len(channels))], np.uint8)


def _with_new_classes(old: Sequence[Class], found: Sequence[Class]) -> tuple[Class, ...]:
    new = [item for item in found if item.name not in names_of(old)]
    return extend(old, [item._replace(id=value) for value, item in enumerate(new, len(old))])


def _read(
    data: Labelled, spool: SpooledImages, names: Sequence[str], working_size: int | None
) -> tuple[SpooledImages, np.ndarray]:
    """Each distinct photo once, and its use. A photo that comes twice gets the objects of both its masks."""
    table = label_table(data.classes, names)
    kept = dict[int, tuple[int, str]]()
    copies = 0
    with Bar("Reading", data.count, "images") as bar:
        for use, image, labels in bar.over(data.read([LEARN, BOTH, SCORE])):
            image, labels = shrunk(image, table[labels], working_size)
            digest = digest_of(repr(image.shape).encode(), image.tobytes())
            if digest in kept:
                ((_, earlier),) = spool.take([kept[digest][0]])
                copies = copies + 1
                labels = np.where((labels == VOID) | (labels == background_of(names)), earlier, labels)
                use = use if use == kept[digest][1] else LEARN
            kept[digest] = len(spool), use
            spool.append(image, labels)
    if copies:
        log.warning(
            "%d images are copies of others in this round. Each photo counts once, with all its labels.", copies
        )
    return spool.take(place for place, _ in kept.values()), np.array([use for _, use in kept.values()], object)


def _unlabelled(names: Sequence[str], old: int, shown: set[str], labelled: Sequence[str] | None) -> list[int]:
    if labelled is None:
        return rounds.unlabelled_in(names, old, shown.__contains__)
    labelled = lookup([labelled] if isinstance(labelled, str) else labelled, names, "--labelled")
    if drawn := [name for name in objects(names) if name in shown and name not in labelled and name not in names[:old]]:
        raise InputError(
            f"--labelled leaves out {', '.join(drawn)}, which this round brings. Add it, or name it in --void."
        )
    return [k for k, name in enumerate(names[:old]) if name in objects(names) and name not in labelled]


def _score(model: Network, images: SpooledImages, names: Sequence[str], unlabelled: list[int]) -> Scores:
    """IoU at the working size. On the background, a class that the round does not label is no mistake."""
    confusion = confusion_of(Predictor(model, model.num_classes), images, len(images), len(names))
    if (background := background_of(names)) is not None:
        confusion[background, background] += confusion[background, unlabelled].sum()
        confusion[background, unlabelled] = 0
    return {
        name: iou
        for name, iou in summarize(confusion, names, 0)["iou"].items()
        if images.shows(name) and names.index(name) not in unlabelled
    }
