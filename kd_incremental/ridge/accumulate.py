"""From images and labels to what they change in the sums."""

import collections
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg.blas

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import VOID, background_of
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, Window, one_large_image_at_a_time, resized
from kd_incremental.ridge.duplicates import NEW, Recognised, digest_of
from kd_incremental.ridge.image_records import MOST_LABEL_BYTES, pack, unpack
from kd_incremental.ridge.protocols import Example, Images, LinearModel, Patches
from kd_incremental.ridge.statistics import Statistics, packed, unpacked

GROUP = 128
"""The images that are measured together. It is fixed, since it decides the order of the sums and so their last bits."""
_ROWS_AT_ONCE = 2048


class _Change(NamedTuple):
    """What one tile does to the sums."""

    added: np.ndarray
    removed: np.ndarray
    """Rows whose products with themselves are added to G, and taken from it."""
    cross: np.ndarray
    unverified: np.ndarray


class _Relabelling(NamedTuple):
    """One image: the labels that it was counted with, and those that it is counted with now."""

    image: np.ndarray
    before: np.ndarray | None
    after: np.ndarray
    unverified: np.ndarray
    """bool [classes]: those that nobody had looked for in it."""
    copies: tuple[int, int] = (1, 1)
    """How many times it is counted, before and after."""


class Counter:
    """Measures what a round's images change in `sums`. The `teacher` knows the old classes."""

    def __init__(
        self, model: LinearModel, teacher: LinearModel | None, sums: Statistics, images: Images, found: Recognised
    ) -> None:
        self._sums = sums
        self._tiles = model.tiles
        self._classes = len(model.class_names)
        self._background = background_of(model.class_names)
        self._unlabelled = list(images.unlabelled)
        self._asked = ~np.isin(np.arange(self._classes), self._unlabelled)
        self._guesses = teacher is not None and self._background is not None and bool(self._unlabelled)
        # What the teacher makes of a user's new classes shows whether one is an old class under another name.
        self._watched = np.flatnonzero(sums.pixels == 0) if self._unlabelled and images.from_user else np.zeros(0, int)
        self._patches_of = model.patch_reader(teacher if self._guesses else None)
        self._format_2 = set(sums.format_2_images.tolist())
        self.sketches, self.places = found

    def measure(self, examples: Iterable[Example]) -> Arrays:
        """The part of one group, for `added` to put with the others'."""
        width, classes = self._sums.cross.shape
        gram, cross, unverified = np.zeros((width, width), order="F"), *np.zeros((2, width, classes))
        labels = np.zeros((GROUP, MOST_LABEL_BYTES + 2), np.uint8)
        taken_for = np.zeros((classes, classes), np.int64)
        waiting: dict[float, list[np.ndarray]] = {1.0: [], -1.0: []}
        events: collections.Counter[str] = collections.Counter()

        def flush(least: int) -> None:  # dsyrk computes one triangle, in place: half the work of a plain product.
            for sign, rows in waiting.items():
                if sum(map(len, rows)) >= least:
                    scipy.linalg.blas.dsyrk(sign, np.concatenate(rows).T, 1.0, gram, overwrite_c=True)
                    rows.clear()

        for place, event, data, confusion, changes in in_order(self._of_image, examples, IMAGES_AT_ONCE):
            events[event] += 1
            labels[place % GROUP, : len(data) + 2] = np.frombuffer(len(data).to_bytes(2) + data, np.uint8)
            taken_for += confusion
            for change in changes:
                cross += change.cross
                unverified += change.unverified
                waiting[1.0].append(change.added)
                waiting[-1.0].append(change.removed)
                flush(_ROWS_AT_ONCE)
        flush(1)
        counts = {name: np.array([events[name]]) for name in ("new", "unchanged", "relabelled", "format_2")}
        sums = {"gram": packed(gram), "cross": cross, "unasked": unverified}
        return {**sums, **counts, "labels": labels, "taken_for": taken_for}

    def applied(self, total: Arrays) -> Statistics:
        """The sums after the round, from all that `measure` found."""
        sums = self._sums
        data = total["labels"].tobytes()
        labels = []
        start = 0
        for _ in self.places:
            size = int.from_bytes(data[start : start + 2])
            labels.append(data[start + 2 : start + 2 + size])
            start += 2 + size
        kept = np.array([*map(bool, labels)], bool)  # Not the images of format 2.
        memory = sums.memory.after(self.sketches[kept], self.places[kept], [*filter(None, labels)], self._asked)
        unverified = (sums.unverified + total["unasked"]) * memory.records["unasked"][:, : self._classes].any(axis=0)
        gram = sums.gram + unpacked(total["gram"], len(sums.gram))
        return Statistics(gram, sums.cross + total["cross"], unverified, memory, sums.format_2_images)

    def _of_image(self, example: Example) -> tuple[int, str, bytes, np.ndarray | int, Iterable[_Change]]:
        place, image, labels = example
        known = self.places[place]
        nobody = np.zeros(self._classes, bool)
        if known != NEW:
            return place, *self._of_returning(image, labels, known, self.sketches["digest"][place])
        if self._format_2 and _format_2_fingerprint(image, labels) in self._format_2:
            return place, "format_2", b"", 0, self._changes(self._as_format_2(image, labels), None)
        labels, confusion, patches = self._with_pseudo_labels(image, labels)
        data = pack(labels)
        change = _Relabelling(image, None, unpack(data, labels.shape), nobody)
        return place, "new", data, confusion, self._changes(change, patches)

    def _of_returning(
        self, image: np.ndarray, labels: np.ndarray, known: int, digest: int
    ) -> tuple[str, bytes, np.ndarray, Iterable[_Change]]:
        """The round is the truth about the classes that it labels. Of the others, the earlier labels stay."""
        before = self._sums.memory.labels_of(known)
        unverified = self._sums.memory.records["unasked"][known, : self._classes]
        image, labels = resized(image, labels, before.shape)
        silent = (labels == VOID) | (labels == self._background)
        merged = np.where(silent & np.isin(before, self._unlabelled), before, labels)
        after = unpack(pack(merged), before.shape)
        copies = self._sums.memory.copies_of(known)
        same = np.array_equal(before, after)
        # A photo that was saved again has slightly other features, so its old labels do not cancel exactly. Counting
        # it once more, as it is now, teaches G those differences, which least squares would otherwise magnify.
        now = copies if same or digest == self._sums.memory.records["sketch"]["digest"][known] else 2
        idle = same and not (unverified & self._asked).any()
        changes = () if idle else self._changes(_Relabelling(image, before, after, unverified, (copies, now)), None)
        return "unchanged" if same else "relabelled", pack(merged, now), self._taken_for(labels, before), changes

    def _as_format_2(self, image: np.ndarray, labels: np.ndarray) -> _Relabelling:
        """Its earlier labels are unknown. All that is safe is to move new classes out of the background."""
        new = np.isin(labels, np.flatnonzero(self._sums.pixels == 0)) & (self._background is not None)
        before, after = (np.where(new, values, VOID) for values in (self._background or 0, labels))
        return _Relabelling(image, before, after, np.zeros(self._classes, bool))

    def _with_pseudo_labels(
        self, image: np.ndarray, labels: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | int, Patches | None]:
        """Old objects that are labelled background take the teacher's prediction.

        Also returns what it took the watched classes for, and the patches if the image is one tile.
        """
        if not self._guesses:
            return labels, 0, None
        predicted = np.zeros_like(labels)
        tiles = self._tiles(labels.shape)
        for seen, kept in tiles:
            with one_large_image_at_a_time(labels[seen].shape):
                patches = self._patches_of(image[seen])
                predicted[seen][kept] = patches.predicted()[kept]
        confusion = self._taken_for(labels, predicted)
        labels = np.where((labels == self._background) & np.isin(predicted, self._unlabelled), predicted, labels)
        return labels, confusion, patches if len(tiles) == 1 else None

    def _taken_for(self, labels: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        """[classes, classes]: what the pixels of the watched classes were called before."""
        watched = np.isin(labels, self._watched) & (earlier != VOID)
        classes = self._classes
        return np.bincount(labels[watched] * classes + earlier[watched], minlength=classes**2).reshape(classes, classes)

    def _changes(self, change: _Relabelling, patches: Patches | None) -> Iterable[_Change]:
        # A tiled image is left to the consumer, tile by tile, so that its patches are never all in memory.
        each = self._of_tiles(change, patches)
        return list(each) if len(self._tiles(change.after.shape)) == 1 else each

    def _of_tiles(self, change: _Relabelling, given: Patches | None) -> Iterator[_Change]:
        for seen, kept in self._tiles(change.after.shape):
            with one_large_image_at_a_time(change.after[seen].shape):
                patches = given or self._patches_of(change.image[seen])
                after = patches.targets(_only(kept, change.after[seen]))
                before = 0 * after if change.before is None else patches.targets(_only(kept, change.before[seen]))
            before = before * change.copies[0]
            after = after * change.copies[1]
            weights = after.sum(axis=1) - before.sum(axis=1)
            weights[np.abs(weights) < 1e-9] = 0  # Where only the classes changed, G does not.
            added, removed = (patches.phi[side > 0] * np.sqrt(side[side > 0])[:, None] for side in (weights, -weights))
            background = [self._background or 0]
            unverified = (after[:, background] * ~self._asked - before[:, background]) * change.unverified
            yield _Change(added, removed, _product(patches.phi, after - before), _product(patches.phi, unverified))


def added(total: Arrays, group: Arrays) -> Arrays:
    """The results of `Counter.measure` so far, with one more group's. Labels are joined, and the rest is summed."""
    rows = [row.astype(np.uint8) for row in group["labels"]]
    labels = [
        total.get("labels", np.zeros(0, np.uint8)),
        *(row[: 2 + int.from_bytes(row[:2].tobytes())] for row in rows),
    ]
    sums = {name: total.get(name, 0) + value for name, value in group.items() if name != "labels"}
    return sums | {"labels": np.concatenate(labels)}


def groups(count: int, done: int = 0) -> Sequence[range]:
    return [range(*ends) for ends in itertools.pairwise([*range(done, count, GROUP), count])]


def _only(kept: Window, labels: np.ndarray) -> np.ndarray:
    result = np.full_like(labels, VOID)
    result[kept] = labels[kept]
    return result


def _product(phi: np.ndarray, targets: np.ndarray) -> np.ndarray:
    # Not `@`: NumPy has a BLAS of its own, whose waiting threads would take cores from SciPy's.
    return scipy.linalg.blas.dgemm(1.0, phi.T, targets) if targets.any() else np.zeros((1, 1))


def _format_2_fingerprint(image: np.ndarray, labels: np.ndarray) -> int:
    return digest_of(repr(image.shape).encode(), image.tobytes(), (labels == VOID).tobytes())
