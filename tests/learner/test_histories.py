"""Any history of rounds and edits ends with the model of its final labels, learned at once."""

import copy
import io
import itertools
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
from kd_incremental.ridge import duplicates
from kd_incremental.ridge.driver import Round, unlabelled_by_default
from kd_incremental.ridge.protocols import Patches
from kd_incremental.ridge.spooled import SpooledImages
from kd_incremental.ridge.statistics import Constants, Statistics

START = State(numbered(["background"]), Statistics.empty(4, Constants()).with_classes(1), np.zeros((4, 1)))
WORKING_SIZE = 220
BACKGROUND = 0


def _photos():
    """Three ordinary photos; one that is shrunk, and whose mask is too busy to compress; five frames of one scene."""
    rng = np.random.default_rng(0)
    ordinary = [rng.integers(0, 256, (side, side, 3), np.uint8) for side in (12, 12, 12, 2 * WORKING_SIZE)]
    scene = rng.integers(5, 250, (6, 6, 3)).repeat(4, 0).repeat(4, 1)
    return ordinary + [(scene + rng.integers(-2, 3, scene.shape)).astype(np.uint8) for _ in range(5)]


PHOTOS = _photos()
SHRUNK = 3
FRAMES = [4, 5]


def pixel_model(names, weights=None):
    """Each pixel is a patch, and its colour is the feature."""

    def patches(image, teacher):
        phi = np.c_[image.reshape(-1, 3) / 255, np.ones(image.size // 3)]
        one_hot = np.eye(256)[:, : len(names)]
        return Patches(
            phi, lambda y: one_hot[y.ravel()], lambda: (phi @ teacher.weights).argmax(1).reshape(image.shape[:2])
        )

    model = SimpleNamespace(class_names=list(names), tiles=tiles_of, weights=weights)
    model.patch_reader = lambda teacher: lambda image: patches(image, teacher)
    return model


def spooled(names, masks):
    images = SpooledImages(names, io.BytesIO(), WORKING_SIZE)
    for number, mask in masks.items():
        images.append(PHOTOS[number], mask)
    return images


def learned(state, masks, labelled, says_which=True, **rules):
    """Returns the state after a round. `masks` are by photo. `labelled` names their values; others are not drawn."""
    classes = extend(state.classes, numbered(name for name in labelled.values() if name not in state.names))
    names = names_of(classes)
    table = np.zeros(256, np.uint8)
    table[[*labelled, VOID]] = [*map(names.index, labelled.values()), VOID]
    images = spooled(names, {number: table[mask] for number, mask in masks.items()})
    unlabelled = [k for k, name in enumerate(state.names) if k and name not in labelled.values()]
    if not says_which:
        unlabelled = unlabelled_by_default(names, len(state.names), images)
    teacher = pixel_model(state.names, state.weights)
    this = Round(pixel_model(names), teacher, state.statistics, images, unlabelled, **rules)
    this.add(range(len(images)))
    return state.changed(classes, this.statistics, "learned")


class User:
    """Keeps the true labels. Each action changes them, and returns the model's state after it has been told."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.truth = {}
        self.names = {}
        self.numbers = itertools.count(1)
        self.not_given_in_full = set()

    def new_class(self):
        value = next(self.numbers)
        self.names[value] = f"class {value}"
        return value

    def some(self):
        return self.rng.permutation(len(PHOTOS))[:3].tolist()

    def drawn(self, number, void_share):
        shape = PHOTOS[number].shape[:2]
        labels = self.rng.choice([BACKGROUND, *self.names], shape)
        return np.where(self.rng.random(shape) < void_share, VOID, labels)

    def redraw(self, numbers):
        """Gives those photos other labels. Void stays where it was, since only --replace can move it."""
        for number in numbers:
            labels = self.drawn(number, 0.2)
            if number in self.truth:
                was_void = self.truth[number] == VOID
                labels = np.where(was_void, VOID, self.drawn(number, 0))
            self.truth[number] = labels
        return {number: self.truth[number] for number in numbers}

    def whole(self, numbers):
        """Leaves out the photos that only have strokes, whose masks say nothing about the rest."""
        return [n for n in numbers if n not in self.truth or np.mean(self.truth[n] == VOID) < 0.5]

    def add(self, state, numbers=None):
        self.new_class()
        return self.correct(state, numbers)

    def correct(self, state, numbers=None):
        masks = self.redraw(self.whole(numbers or self.some()))
        self.not_given_in_full -= {*masks}
        return learned(state, masks, self.names)

    def repeat(self, state):
        masks = {number: self.truth[number] for number in self.truth.keys() - self.not_given_in_full}
        after = learned(state, masks, self.names)
        np.testing.assert_array_equal(after.statistics.cross[:, : len(state.names)], state.statistics.cross)
        return after

    def partial(self, state):
        """Labels only a new class. The photos get the teacher's guesses for the others."""
        value = self.new_class()
        masks = self.redraw(self.whole(self.some()))
        self.not_given_in_full |= {*masks}
        return learned(state, masks, {value: self.names[value]})

    def tiny(self, state):
        """Labels a new class in one pixel, which shrinking drops. The round must not pass for negatives."""
        if SHRUNK not in self.truth or not self.whole([SHRUNK]):
            return state
        value = self.new_class()
        self.truth[SHRUNK] = self.truth[SHRUNK].copy()
        self.truth[SHRUNK][0, 0] = value
        mask = np.where(self.truth[SHRUNK] == value, value, BACKGROUND)
        mask[self.truth[SHRUNK] == VOID] = VOID
        after = learned(state, {SHRUNK: mask}, {value: self.names[value]}, says_which=False)
        np.testing.assert_array_equal(after.statistics.pixels, [*state.statistics.pixels, 0])
        return after

    def strokes(self, state):
        masks = {number: self.drawn(number, 0.9) for number in self.some()}
        for number, mask in masks.items():
            self.truth[number] = np.where(mask == VOID, self.truth.get(number, VOID), mask)
        return learned(state, masks, self.names, strokes=True)

    def replace(self, state):
        masks = {number: self.drawn(number, 0.3) for number in self.some()}
        self.truth |= masks
        self.not_given_in_full -= {*masks}
        return learned(state, masks, self.names, replace=True)

    def split(self, state):
        if not self.names:
            return state
        old = self.rng.choice([*self.names])
        new = self.new_class()
        self.truth = {
            n: np.where((mask == old) & np.tri(len(mask), dtype=bool), new, mask) for n, mask in self.truth.items()
        }
        return learned(state, self.truth, {old: self.names[old], new: self.names[new]})

    def join(self, count, into):
        """Returns the names of `count` classes, which take the value `into` in the true labels."""
        parts = self.rng.permutation([*self.names])[:count].tolist()
        self.truth = {number: np.where(np.isin(mask, parts), into, mask) for number, mask in self.truth.items()}
        return [self.names.pop(part) for part in parts]

    def merge(self, state, count=2):
        if len(self.names) < count:
            return state
        value = next(self.numbers)
        parts = self.join(count, value)
        self.names[value] = name = f"class {value}"
        return edits.merged(state, parts, name) if count > 1 else edits.renamed(state, parts[0], name)

    def rename(self, state):
        return self.merge(state, 1)

    def forget(self, state):
        return edits.forgotten(state, self.join(1, BACKGROUND)) if self.names else state


ACTIONS = "add correct repeat partial tiny strokes replace split merge rename forget undo".split()


@settings(max_examples=50)
@given(st.lists(st.sampled_from(ACTIONS), max_size=12), st.integers(0, 999))
def test_any_history_ends_with_the_model_of_its_final_labels(history, seed):
    user = User(seed)
    past = []
    with tempfile.TemporaryDirectory() as scratch, (folder := ModelFolder(Path(scratch, "model"))).writing():
        folder.commit(user.add(START, [seed % 4, *FRAMES]))
        for action in history:
            state = folder.read()
            if action != "undo":
                remembered = copy.deepcopy((user.truth, user.names, user.not_given_in_full))
                past = [*past, (remembered, state.arrays())][-UNDO_DEPTH:]
                folder.commit(getattr(user, action)(state))
            elif past:
                folder.undo()
                (user.truth, user.names, user.not_given_in_full), stored = past.pop()
                assert all(np.array_equal(stored[key], value) for key, value in folder.read().arrays().items())
        state = folder.read()

    # Every photo that nobody has looked at for some class returns once, fully labelled. The others do not return.
    records = state.statistics.records
    assert len(records) == len(user.truth)
    every = spooled(range(256), user.truth)
    places = duplicates.match(every.fingerprints(), every.labels, records).places
    late = {number for number, place in zip(user.truth, places, strict=True) if records.rows["unverified"][place].any()}
    state = learned(state, {number: user.truth[number] for number in late | user.not_given_in_full}, user.names)
    at_once = learned(START, user.truth, user.names)
    order = [at_once.names.index(name) for name in state.names]
    np.testing.assert_allclose(state.statistics.gram, at_once.statistics.gram, atol=1e-7)
    np.testing.assert_allclose(state.weights, at_once.weights[:, order], atol=1e-7)
    counts = [each.statistics.records.images_of(len(order)) for each in (state, at_once)]
    assert counts[0] == np.take(counts[1], order).tolist()


def test_forgetting_is_exact_while_earlier_photos_are_not_yet_labelled_for_a_later_class():
    rng = np.random.default_rng(0)
    first = {number: rng.choice([0, 1, 2], (12, 12)) for number in (0, 1)}
    second = {2: rng.choice([0, 1, 3], (12, 12))}
    with_old = learned(learned(START, first, {1: "a", 2: "old"}), second, {1: "a", 2: "old", 3: "b"})
    never = learned(learned(START, first, {1: "a"}), second, {1: "a", 3: "b"})
    assert never.statistics.unverified.any()
    np.testing.assert_allclose(edits.forgotten(with_old, ["old"]).statistics.unverified, never.statistics.unverified)
