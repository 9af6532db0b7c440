"""From images and their labels to what they change in the Gram and cross matrices."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg.blas

from kd_incremental.core.classes import VOID
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, Window, one_large_image_at_a_time, resized
from kd_incremental.ridge import legacy, relabel
from kd_incremental.ridge.duplicates import NEW
from kd_incremental.ridge.image_records import RECORD, set_labels
from kd_incremental.ridge.increment import Increment
from kd_incremental.ridge.protocols import Example, LinearModel, Patches
from kd_incremental.ridge.relabel import Meaning
from kd_incremental.ridge.sketches import Fingerprint
from kd_incremental.ridge.statistics import Statistics, packed, unpacked

EVENTS = ("new", "unchanged", "relabelled", "erased", "format_2")
"""What can happen to an image. An erased one is also relabelled: a whole mask turned an object of it to background."""
_ROWS_AT_ONCE = 2048


class _Version(NamedTuple):
    """An image's labels as the statistics hold them, before or after the round."""

    labels: np.ndarray
    copies: int
    unverified: np.ndarray
    """bool [classes + 1]: whether its background is unverified for each class, and for any class yet to come."""


class _Change(NamedTuple):
    """What one tile changes."""

    added_rows: np.ndarray
    removed_rows: np.ndarray
    """Rows of patch features, whose products with themselves are added to the Gram matrix, and taken from it."""
    pixel_gram: np.ndarray | float
    cross: np.ndarray
    unverified: np.ndarray


class _Outcome(NamedTuple):
    """What one image changes."""

    place: int
    events: tuple[str, ...]
    entry: bytes
    """Its record and packed labels; or nothing for an image of format 2."""
    taken_for: np.ndarray | int
    changes: Iterable[_Change]


class Accumulator:
    """Measures what a round's images change in `statistics`.

    Args:
        model: Gives the features. It has the round's new classes too.
        teacher: The model before the round, which gives the pseudo-labels; or None.
        statistics: Those before these images.
        meaning: What the round's masks speak about.
        photos: Each image's fingerprint.
        known_places: Each image's place among the records, or NEW.
    """

    def __init__(
        self,
        model: LinearModel,
        teacher: LinearModel | None,
        statistics: Statistics,
        meaning: Meaning,
        photos: Sequence[Fingerprint],
        known_places: np.ndarray,
    ) -> None:
        self._statistics = statistics
        self._meaning = meaning
        self._photos = photos
        self._known_places = known_places
        self._tiles = model.tiles
        self._guesses = teacher is not None and meaning.background is not None and bool(meaning.unlabelled)
        self._read_patches = model.patch_reader(teacher if self._guesses else None)
        self._classes_without_pixels = np.flatnonzero(statistics.pixels == 0)
        self._format_2_images = set(statistics.format_2_images.tolist())

    def measure(self, examples: Iterable[Example]) -> Increment:
        """Returns what a group of up to 128 images adds to the Gram and cross matrices, and each image's new record."""
        width, classes = self._statistics.cross.shape
        gram = _GramSum(width, self._statistics.constants.pixel_features)
        sums = {"cross": np.zeros((width, classes)), "unverified": np.zeros((width, classes + 1))}
        sums |= {"taken_for": np.zeros((classes, classes), np.int64), "events": np.zeros(len(EVENTS), np.int64)}
        entries = {}
        for outcome in in_order(self._of_image, examples, IMAGES_AT_ONCE):
            sums["events"] += np.isin(EVENTS, outcome.events)
            sums["taken_for"] += outcome.taken_for
            if outcome.entry:
                entries[outcome.place] = outcome.entry
            for change in outcome.changes:
                sums["cross"] += change.cross
                sums["unverified"] += change.unverified
                gram.add(change)
        return Increment(sums | {"gram": packed(gram.total())}, entries)

    def applied(self, increment: Increment) -> Statistics:
        """Returns the statistics after the images, given the sum of what `measure` found."""
        before = self._statistics
        entries = []
        for place, entry in sorted(increment.entries.items()):
            known = int(self._known_places[place])
            record = np.frombuffer(entry[: RECORD.itemsize], RECORD)[0]
            entries.append((None if known == NEW else known, record, entry[RECORD.itemsize :]))
        records = before.records.updated(entries)
        # Once every image is verified for a class, all that is left of its column is rounding.
        is_still_unverified = records.rows["unverified"][:, : self._meaning.classes].any(axis=0)
        return dataclasses.replace(
            before,
            gram=before.gram + unpacked(increment.sums["gram"], len(before.gram)),
            cross=before.cross + increment.sums["cross"],
            unverified=(before.unverified + increment.sums["unverified"][:, :-1]) * is_still_unverified,
            undrawn=before.undrawn + increment.sums["unverified"][:, -1],
            records=records,
        )

    def _of_image(self, example: Example) -> _Outcome:
        if self._known_places[example.place] != NEW:
            return self._of_returning_image(example)
        if self._format_2_images and legacy.format_2_hash(example.image, example.labels) in self._format_2_images:
            change = legacy.format_2_change(example.labels, self._classes_without_pixels, self._meaning.background)
            before, after = (_Version(labels, 1, np.zeros(self._meaning.classes + 1, bool)) for labels in change)
            return _Outcome(example.place, ("format_2",), b"", 0, self._changes(example.image, before, after))
        return self._of_new_image(example)

    def _of_new_image(self, example: Example) -> _Outcome:
        place, image, labels = example
        record = np.zeros((), RECORD)
        record["sketch"] = self._photos[place].sketch()
        record["name"] = self._photos[place].name()
        record["latest_digest"] = self._photos[place].digest
        record["is_strokes"] = self._meaning.is_strokes(labels)
        taken_for: np.ndarray | int = 0
        patches = None
        if self._guesses and not record["is_strokes"]:
            predicted, patches = self._teachers_prediction(image)
            taken_for = self._taken_for(labels, predicted)
            labels = relabel.with_pseudo_labels(labels, predicted, self._meaning)
            record["guessed"][list(self._meaning.unlabelled)] = True
        data = set_labels(record, labels, copies=1)
        changes = self._changes(image, None, self._version(labels, 1, record), patches)
        return _Outcome(place, ("new",), record.tobytes() + data, taken_for, changes)

    def _of_returning_image(self, example: Example) -> _Outcome:
        records = self._statistics.records
        known = self._known_places[example.place]
        record = np.array(records.rows[known])
        before = self._version(records.labels_of(known), records.copies_of(known), record)
        image, given = resized(example.image, example.labels, before.labels.shape)
        labels = relabel.combined(before.labels, given, record, self._meaning)
        is_unchanged = np.array_equal(before.labels, labels)
        digest = self._photos[example.place].digest
        # A photo that was saved again has slightly other features, so its old labels do not cancel exactly. Adding
        # it once more, as it is now, shows G those differences, which least squares would otherwise magnify.
        copies = before.copies if is_unchanged or digest == record["sketch"]["digest"] else 2

        relabel.update_record(record, given, self._meaning)
        record["latest_digest"] = digest
        data = set_labels(record, labels, copies)
        after = self._version(labels, copies, record)
        events: tuple[str, ...] = ("unchanged",) if is_unchanged else ("relabelled",)
        lost_object = (labels == self._meaning.background) & (before.labels != labels) & (before.labels != VOID)
        if lost_object.any() and not self._meaning.is_strokes(given):
            events += ("erased",)
        is_idle = is_unchanged and np.array_equal(before.unverified, after.unverified)
        changes = () if is_idle else self._changes(image, before, after)
        return _Outcome(example.place, events, record.tobytes() + data, self._taken_for(given, before.labels), changes)

    def _version(self, labels: np.ndarray, copies: int, record: np.ndarray) -> _Version:
        return _Version(labels, copies, np.append(record["unverified"][: self._meaning.classes], ~record["is_strokes"]))

    def _teachers_prediction(self, image: np.ndarray) -> tuple[np.ndarray, Patches | None]:
        """Returns the teacher's class for each pixel; and the image's patches, if it is one tile."""
        predicted = np.zeros(image.shape[:2], np.int32)
        tiles = self._tiles(predicted.shape)
        for seen, kept in tiles:
            with one_large_image_at_a_time(predicted[seen].shape):
                patches = self._read_patches(image[seen])
                predicted[seen][kept] = patches.predicted()[kept]
        return predicted, patches if len(tiles) == 1 else None

    def _taken_for(self, labels: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """Returns [classes, classes]: what the pixels of each new class were called before, which hints at a rename."""
        classes = self._meaning.classes
        is_new = np.isin(labels, self._classes_without_pixels) & (earlier != VOID)
        return np.bincount(labels[is_new] * classes + earlier[is_new], minlength=classes**2).reshape(classes, classes)

    def _changes(
        self, image: np.ndarray, before: _Version | None, after: _Version, patches: Patches | None = None
    ) -> Iterable[_Change]:
        """Returns each tile's change. Those of several tiles are made one by one, so they are never all in memory."""
        changes = self._of_tiles(image, before, after, patches)
        return list(changes) if len(self._tiles(after.labels.shape)) == 1 else changes

    def _of_tiles(
        self, image: np.ndarray, before: _Version | None, after: _Version, known_patches: Patches | None
    ) -> Iterator[_Change]:
        for seen, kept in self._tiles(after.labels.shape):
            versions = [(after, 1)] if before is None else [(after, 1), (before, -1)]
            terms = [(_only(kept, each.labels[seen]), sign * each.copies, each.unverified) for each, sign in versions]
            if all((labels == VOID).all() for labels, _, _ in terms):
                continue
            with one_large_image_at_a_time(after.labels[seen].shape):
                change = _change_of(known_patches or self._read_patches(image[seen]), terms, self._meaning.background)
            yield change


def _change_of(
    patches: Patches, terms: Sequence[tuple[np.ndarray, int, np.ndarray]], background: int | None
) -> _Change:
    """Returns a tile's change. Each term is labels, how many times to add them, and their `_Version.unverified`."""
    changes_gram = bool(np.any(sum(times * (labels != VOID) for labels, times, _ in terms)))
    patch_weights = np.zeros(len(patches.phi))
    pixel_gram: np.ndarray | float = 0.0
    crosses = []
    unverified = []
    for labels, times, is_unverified in terms:
        targets = patches.targets(labels)
        patch_weights += times * targets.sum(axis=1)
        cross = patches.phi.T @ targets
        if patches.pixels:
            pixel_cross, gram = patches.pixels.sums(labels, changes_gram)
            cross = np.vstack([pixel_cross, cross])
            pixel_gram += times * gram
        crosses.append(times * cross)
        unverified.append(np.outer(crosses[-1][:, background or 0], is_unverified & (background is not None)))
    patch_weights[np.abs(patch_weights) < 1e-9] = 0  # Where only the classes changed, G does not.
    added, removed = (
        patches.phi[weights > 0] * np.sqrt(weights[weights > 0])[:, None] for weights in (patch_weights, -patch_weights)
    )
    return _Change(added, removed, pixel_gram, np.sum(crosses, axis=0), np.sum(unverified, axis=0))


class _GramSum:
    """Adds up changes of the Gram matrix. Rows wait until there are enough for an efficient product."""

    def __init__(self, width: int, pixel_features: int) -> None:
        self._of_pixels = np.zeros((pixel_features, width))
        self._of_patches = np.zeros((width - pixel_features,) * 2, order="F")
        self._waiting: dict[float, list[np.ndarray]] = {1.0: [], -1.0: []}

    def add(self, change: _Change) -> None:
        self._of_pixels += change.pixel_gram
        self._waiting[1.0].append(change.added_rows)
        self._waiting[-1.0].append(change.removed_rows)
        self._multiply(_ROWS_AT_ONCE)

    def total(self) -> np.ndarray:
        """Returns the sum so far. Only its upper triangle counts."""
        self._multiply(1)
        return np.vstack([self._of_pixels, np.pad(self._of_patches, [(0, 0), (len(self._of_pixels), 0)])])

    def _multiply(self, least_rows: int) -> None:
        for sign, rows in self._waiting.items():
            if sum(map(len, rows)) >= least_rows:
                # dsyrk computes one triangle, in place: half the work of a plain product.
                scipy.linalg.blas.dsyrk(sign, np.concatenate(rows).T, 1.0, self._of_patches, overwrite_c=True)
                rows.clear()


def _only(kept: Window, labels: np.ndarray) -> np.ndarray:
    """Returns the labels with void outside the window."""
    result = np.full_like(labels, VOID)
    result[kept] = labels[kept]
    return result
