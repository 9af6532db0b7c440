"""Any history of rounds and edits ends with the model of its final labels, learned at once."""

import io
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from kd_incremental.core.classes import VOID, extend, names_of, numbered
from kd_incremental.core.tiles import tiles_of
from kd_incremental.learner import edits
from kd_incremental.learner.folder import UNDO_DEPTH, ModelFolder
from kd_incremental.learner.state import State
from kd_incremental.ridge import rounds
from kd_incremental.ridge.duplicates import recognise
from kd_incremental.ridge.protocols import Patches
from kd_incremental.ridge.solve import Constants
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.statistics import Statistics

CONSTANTS = Constants(background_factor=1.15)
PHOTOS = np.random.default_rng(0).integers(0, 256, (8, 6, 6, 3), np.uint8)
START = State(numbered(["background"]), Statistics.empty(4).with_classes(1), np.zeros((4, 1)))


def pixel_model(names, weights=None):
    """Each pixel is a patch, and its colour is the feature."""

    def patches(image, teacher):
        phi = np.c_[image.reshape(-1, 3) / 255, np.ones(36)]
        one_hot = np.eye(256)[:, : len(names)]
        return Patches(phi, lambda y: one_hot[y.ravel()], lambda: (phi @ teacher.weights).argmax(1).reshape(6, 6))

    model = SimpleNamespace(class_names=list(names), tiles=tiles_of, weights=weights)
    model.patch_reader = lambda teacher: lambda image: patches(image, teacher)
    return model


def learned(state, labels, labelled):
    """A round on `labels`, which hold names by photo, in which only `labelled` are drawn."""
    classes = extend(state.classes, numbered(sorted(labelled - {*state.names})))
    names = names_of(classes)
    images = SpooledImages(names, io.BytesIO())
    values = {name: names.index(name) for name in labelled} | {"void": VOID}
    for number, named in labels.items():
        images.append(PHOTOS[number], np.vectorize(lambda name: values.get(name, 0))(named))
    images.unlabelled = [k for k, name in enumerate(state.names) if k and name not in labelled]
    done = rounds.add_round(state.sums, pixel_model(names), pixel_model(state.names, state.weights), images)
    return state.changed(classes, done.sums, CONSTANTS, "learned")


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from("add correct split partial merge rename forget repeat undo".split()), max_size=14),
    st.integers(0, 999),
)
def test_any_history_ends_with_the_model_of_its_final_labels(history, seed):
    rng, fresh = np.random.default_rng(seed), (f"class {number}" for number in range(99))
    # The true labels, and the photos that a round which left classes out has yet to be given in full.
    truth, partial, past, last = {}, set(), [], None
    with tempfile.TemporaryDirectory() as scratch, (folder := ModelFolder(Path(scratch, "model"))).writing():
        folder.commit(START)
        for action in ["add", *history]:
            state, before = folder.read(), ({k: v.copy() for k, v in truth.items()}, set(partial))
            names, some = list(state.names[1:]), rng.permutation(8)[:3].tolist()
            chosen = rng.permutation(names).tolist()
            if action == "undo":
                if len(past) > 1:
                    folder.undo()
                    (truth, partial), stored = past.pop()
                    assert all(np.array_equal(stored[key], value) for key, value in folder.read().arrays().items())
                    last = None
                continue
            if action in ("add", "correct", "partial"):
                names += [next(fresh)] if action != "correct" else []
                truth |= {number: rng.choice([*names, "background", "void"], (6, 6)).astype("U20") for number in some}
                labelled = {*names[-1:]} if action == "partial" else {*names}
                partial = partial | {*some} if action == "partial" else partial - {*some}
                last = {number: truth[number].copy() for number in some}, labelled
                after = learned(state, *last)
            elif action == "repeat" and last:
                after = learned(state, *last)
                np.testing.assert_array_equal(after.sums.cross, state.sums.cross)
            elif action == "split" and names:
                new, last = next(fresh), None
                for labels in truth.values():
                    labels[:3][labels[:3] == chosen[0]] = new
                after = learned(state, truth, {chosen[0], new})
            elif action in ("merge", "rename", "forget") and len(names) > (action == "merge"):
                parts, last = chosen[: 1 + (action == "merge")], None
                new = "background" if action == "forget" else next(fresh)
                truth = {
                    number: np.where(np.isin(labels, parts), new, labels).astype("U20")
                    for number, labels in truth.items()
                }
                change = {"merge": (edits.merged, parts, new), "rename": (edits.renamed, parts[0], new)}
                function, *arguments = change.get(action, (edits.forgotten, parts))
                after = function(state, *arguments, CONSTANTS)
            else:
                continue
            past = [*past, (before, state.arrays())][-UNDO_DEPTH:]
            folder.commit(after)
        state = folder.read()

    # Every photo that nobody has looked at for some class returns once, fully labelled. The others do not return.
    records = state.sums.memory.records
    places = recognise(PHOTOS, records["sketch"])[1]
    late = partial | {number for number in truth if records["unasked"][places[number]].any()}
    state = learned(state, {number: truth[number] for number in late}, {*state.names[1:]})
    at_once = learned(START, truth, {*state.names[1:]})
    order = [at_once.names.index(name) for name in state.names]
    np.testing.assert_allclose(state.sums.gram, at_once.sums.gram, atol=1e-9)
    np.testing.assert_allclose(state.weights, at_once.weights[:, order], atol=1e-7)
    assert state.sums.memory.images_of(len(order)) == np.take(at_once.sums.memory.images_of(len(order)), order).tolist()


def test_forgetting_is_exact_while_earlier_photos_are_not_yet_labelled_for_a_later_class():
    rng = np.random.default_rng(0)
    first, second = (
        {n: rng.choice(["background", "a", k], (6, 6)) for n in ns} for ns, k in (((0, 1), "old"), ((2, 3), "b"))
    )
    forgot = edits.forgotten(
        learned(learned(START, first, {"a", "old"}), second, {"a", "old", "b"}), ["old"], CONSTANTS
    )
    never = learned(learned(START, first, {"a"}), second, {"a", "b"})
    assert never.sums.unverified.any()
    np.testing.assert_allclose(forgot.sums.unverified, never.sums.unverified)
