"""One round: read the images, count them, score on the held-out ones, and give the new state with its account."""

import contextlib
import logging
import tempfile
from collections.abc import Iterable, Sequence

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, Class, background_of, extend, lookup, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.feature_cache import FeatureCache
from kd_incremental.core.metrics import count_confusion, summarize
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, shrunk
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learning.account import Account, Scores, rename_questions, suffering
from kd_incremental.learning.folder import ModelFolder
from kd_incremental.learning.networks import with_head
from kd_incremental.learning.sources import BOTH, LEARN, SCORE, Labelled, Pair
from kd_incremental.learning.state import State
from kd_incremental.models.network import Network
from kd_incremental.ridge import rounds
from kd_incremental.ridge.solving import solve
from kd_incremental.ridge.spooled import SpooledImages

log = logging.getLogger(__name__)


def teach(
    network: Network, state: State, data: Labelled, labelled: Sequence[str] | None, folder: ModelFolder
) -> tuple[State, Account]:
    classes = _with_new_classes(state.classes, data.classes)
    names, constants = names_of(classes), network.ridge_constants
    with contextlib.ExitStack() as stack:
        parts = {
            use: SpooledImages(names, stack.enter_context(tempfile.TemporaryFile(dir=folder.path)))
            for use in (LEARN, BOTH, SCORE)
        }
        _read(data, parts, names, network.spec.working_size)
        shown = parts[LEARN].shown | parts[BOTH].shown
        unlabelled = _unlabelled(names, len(state.classes), shown, labelled)
        if not objects(shown) and not state.classes:
            raise InputError(f"{data.title} has no labelled object, and a model cannot start without one.")
        log.info(rounds.what_is_labelled(names, unlabelled, bool(objects(shown))))
        parts[LEARN].unlabelled = parts[BOTH].unlabelled = unlabelled

        model = with_head(network, classes)
        teacher = with_head(network, state.classes, state.weights) if state.classes else None
        done = [rounds.add_round(state.sums, model, teacher, parts[LEARN])]
        held_out, scores = parts[SCORE] if data.has_val else parts[BOTH], [Scores(), Scores()]
        if len(held_out):
            model.set_linear(solve(done[0].sums, names, constants))
            for place, each in enumerate((teacher, model)):
                if each is not None:
                    each.feature_cache = FeatureCache(folder.scratch)
                    scores[place] = _score(each, held_out, names, unlabelled)
        done.append(rounds.add_round(done[0].sums, model, teacher, parts[BOTH]))

    returned, relabelled = sum(each.returned for each in done), sum(each.relabelled for each in done)
    rounds.check_negatives(relabelled, bool(objects(shown)) or labelled is not None)
    new_images = len(parts[LEARN]) + len(parts[BOTH]) - returned
    new = objects(name for k, name in enumerate(names) if name in shown and not state.sums.pixels[k : k + 1].any())
    line = f"learned {data.title}: {new_images} new images, {returned} returned"
    after = state.changed(classes, done[1].sums, constants, line + (f"; new: {', '.join(new)}" if new else ""))
    renames = rounds.likely_renames(done[0].taken_for + done[1].taken_for, names, unlabelled)
    warnings = suffering(state, after, *scores) if state.classes else []
    warnings += rename_questions(renames, folder.path)
    return after, Account(new, new_images, returned, relabelled, len(held_out), scores[1], warnings)


def confusion_of(model: Network, pairs: Iterable[Pair], count: int | None, classes: int) -> np.ndarray:
    predict, confusion = Predictor(model, model.num_classes), np.zeros((classes, classes + 1), np.int64)
    each = in_order(lambda pair: count_confusion(pair[1], predict(pair[0]), classes), pairs, IMAGES_AT_ONCE)
    with Bar("Scoring", count, "images") as bar:
        return sum(bar.over(each), confusion)


def label_table(theirs: Sequence[Class], ours: Sequence[str]) -> np.ndarray:
    """From the data's labels to the model's channels. A class that the model lacks is void."""
    channels = [ours.index(item.name) if item.name in ours else VOID for item in theirs]
    return np.array([*channels, *[VOID] * (256 - len(channels))], np.uint8)


def _with_new_classes(old: Sequence[Class], found: Sequence[Class]) -> tuple[Class, ...]:
    new = [item for item in found if item.name not in names_of(old)]
    return extend(old, [item._replace(id=value) for value, item in enumerate(new, len(old))])


def _read(data: Labelled, parts: dict[str, SpooledImages], names: Sequence[str], working_size: int | None) -> None:
    table = label_table(data.classes, names)
    with Bar("Reading", data.count, "images") as bar:
        for use, image, labels in bar.over(data.read(list(parts))):
            parts[use].append(*shrunk(image, table[labels], working_size))
    if not parts[LEARN].shown | parts[BOTH].shown:
        why = "Its images are all marked as val or test." if len(parts[SCORE]) else "Its masks are empty or all void."
        raise InputError(f"{data.title} has nothing to learn from. {why}")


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
    confusion = confusion_of(model, images, len(images), len(names))
    if (background := background_of(names)) is not None:
        confusion[background, background] += confusion[background, unlabelled].sum()
        confusion[background, unlabelled] = 0
    return {name: iou for name, iou in summarize(confusion, names, 0)["iou"].items() if images.shows(name)}
