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
    """How many times they hold it: see `_of_returning_image`. A negative number takes it out."""
    unverified: np.ndarray
    """bool [classes + 1]: whether its background is unverified for each class, and for any class yet to come."""

    def of_tile(self, seen: Window, kept: Window) -> "_Version":
        """Returns the part that a tile sees, with void where another tile is responsible."""
        labels = np.full_like(self.labels[seen], VOID)
        labels[kept] = self.labels[seen][kept]
        return self._replace(labels=labels)


class _Change(NamedTuple):
    """What one tile changes."""

    added_rows: np.ndarray
    removed_rows: np.ndarray
    """Rows of patch features, whose products with themselves are added to the Gram matrix, and taken from it."""
    pixel_gram: np.ndarray | float
    """The change of the pixel features' rows of the Gram matrix, or 0."""
    cross: np.ndarray
    unverified: np.ndarray
    """[width, classes + 1]: the change of `Statistics.unverified`, and in the last column of `Statistics.undrawn`."""


class _Outcome(NamedTuple):
    """What one image changes."""

    place: int
    events: tuple[str, ...]
    entry: bytes
    """Its record and packed labels; or nothing for an image of format 2."""
    taken_for: np.ndarray | int
    """See `Accumulator._taken_for`. It is 0 if the image says nothing about that."""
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
        sums = {
            "cross": np.zeros((width, classes)),
            "unverified": np.zeros((width, classes + 1)),
            "taken_for": np.zeros((classes, classes), np.int64),
            "events": np.zeros(len(EVENTS), np.int64),
        }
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
            return self._of_format_2_image(example)
        return self._of_new_image(example)

    def _of_format_2_image(self, example: Example) -> _Outcome:
        """Moves a known image's new classes out of the background. Its other labels were not remembered."""
        taken_out, put_in = legacy.format_2_change(
            example.labels, self._classes_without_pixels, self._meaning.background
        )
        all_verified = np.zeros(self._meaning.classes + 1, bool)
        changes = self._changes(example.image, _Version(taken_out, 1, all_verified), _Version(put_in, 1, all_verified))
        return _Outcome(example.place, ("format_2",), entry=b"", taken_for=0, changes=changes)

    def _of_new_image(self, example: Example) -> _Outcome:
        """Adds an image, with pseudo-labels for the classes that the round says nothing about."""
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
        """Takes a known image's earlier labels out, and puts in what they become with the round's."""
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
        for_known_classes = record["unverified"][: self._meaning.classes]
        for_classes_to_come = ~record["is_strokes"]  # A background that was drawn on purpose hides nothing.
        return _Version(labels, copies, np.append(for_known_classes, for_classes_to_come))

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
        """Yields the change of each tile that has labels. `known_patches` spares encoding the image again."""
        versions = [after]
        if before is not None:
            versions.append(before._replace(copies=-before.copies))
        for seen, kept in self._tiles(after.labels.shape):
            parts = [version.of_tile(seen, kept) for version in versions]
            if all((part.labels == VOID).all() for part in parts):
                continue
            with one_large_image_at_a_time(after.labels[seen].shape):
                change = _change_of(known_patches or self._read_patches(image[seen]), parts, self._meaning.background)
            yield change


def _change_of(patches: Patches, versions: Sequence[_Version], background: int | None) -> _Change:
    """Returns what adding those versions of one tile changes, each as many times as its `copies` say."""
    changes_gram = bool(np.any(sum(version.copies * (version.labels != VOID) for version in versions)))
    patch_weights = np.zeros(len(patches.phi))
    pixel_gram: np.ndarray | float = 0.0
    crosses = []
    unverified = []
    for labels, copies, is_unverified in versions:
        targets = patches.targets(labels)
        patch_weights += copies * targets.sum(axis=1)
        cross = patches.phi.T @ targets
        if patches.pixels:
            pixel_cross, gram = patches.pixels.sums(labels, changes_gram)
            cross = np.vstack([pixel_cross, cross])
            pixel_gram += copies * gram
        crosses.append(copies * cross)
        of_background = np.zeros(len(cross)) if background is None else copies * cross[:, background]
        unverified.append(np.outer(of_background, is_unverified))
    patch_weights[np.abs(patch_weights) < 1e-9] = 0  # Where only the classes changed, G does not.
    added_rows = _weighted_rows(patches.phi, patch_weights)
    removed_rows = _weighted_rows(patches.phi, -patch_weights)
    return _Change(added_rows, removed_rows, pixel_gram, np.sum(crosses, axis=0), np.sum(unverified, axis=0))


def _weighted_rows(phi: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Returns the rows R for which R^T R is the sum of weight * phi phi^T, over the patches of positive weight."""
    is_positive = weights > 0
    return phi[is_positive] * np.sqrt(weights[is_positive])[:, None]


class _GramSum:
    """Adds up changes of the Gram matrix. Rows wait until there are enough for an efficient product."""

    def __init__(self, width: int, pixel_features: int) -> None:
        self._of_pixels = np.zeros((pixel_features, width))
        self._of_patches = np.zeros((width - pixel_features,) * 2, order="F")
        self._waiting: dict[float, list[np.ndarray]] = {1.0: [], -1.0: []}  # By the sign with which they count.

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
