"""Deciding which of a round's photos were learned before. A doubtful match never removes anything.

Identical pixels are the same photo. A photo that is only near a known one may be that photo saved again, or the next
frame of a fixed camera, and two frames can differ less than a photo from its JPEG. So a near match also needs:

1. Evidence: the two are far nearer to each other than to any other photo, or their file names are related.
2. No contradiction: where a labelled object came or went, the pixels stayed the same.

Otherwise both are kept.
"""

import collections
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.tiles import resized_labels
from kd_incremental.ridge.image_records import RECORD, ImageRecords
from kd_incremental.ridge.sketches import Fingerprint, differences, sides_of

NEW = -1
POLICIES = ("auto", "same", "different")
"""The values of `--near_copies`: decide by the evidence, or take every near match as one photo, or as two."""

# In levels of 256. Saving a photo again changes its sketch a little, and evenly.
_MOST_MEAN_CHANGE = 3  # Of the whole photo's colour.
_MOST_USUAL_CHANGE = 1.75  # Of nine places in ten.
_MOST_CHANGE = 7  # Of any place.
_FAR_NEARER = 3
"""How many times as far away every other photo must be."""
_LEAST_VISIBLE_CHANGE = 3
_LEAST_STANDARD_ERRORS = 6
"""An object has come or gone if the photos differ under it by more than both of these."""
_MOST_OBJECTS_CHECKED = 300
_FIRST_LOOK = slice(0, None, 7)
_NEAREST = 8
"""A first look at every seventh place finds this many known photos, which are then compared in full."""


class Matches(NamedTuple):
    """Which of a round's photos were learned before."""

    places: np.ndarray
    """For each photo, its place among the known ones, or NEW."""
    doubtful: list[int]
    """The photos that count as new, although each may be a known one."""
    resembling: list[int]
    """Every photo that counts as new and is near a known one."""


class Likeness(NamedTuple):
    """How a photo compares with a known one that is roughly like it."""

    photo: int
    known: int
    distance: float
    """The mean difference of their sketches, in levels."""
    is_near: bool
    """Whether they differ no more than saving again explains."""


def match(
    photos: Sequence[Fingerprint], labels_of: Callable[[int], np.ndarray], known: ImageRecords, policy: str = "auto"
) -> Matches:
    """Looks for a round's photos among the known ones. No two get the same place.

    Args:
        photos: The round's.
        labels_of: Returns the labels that the round gives the photo with that number.
        known: The photos of earlier rounds.
        policy: One of POLICIES.
    """
    places = _identical(photos, known)
    known_digests = {*known.rows["sketch"]["digest"].tolist(), *known.rows["latest_digest"].tolist()}
    others = [number for number, photo in enumerate(photos) if photo.digest not in known_digests]
    alike = [each for number in others for each in likenesses(number, photos[number], known.rows)]
    near = [each for each in alike if each.is_near]
    resembling = sorted({each.photo for each in near})
    if policy == "different":
        return Matches(places, [], resembling)

    related = [each for each in near if has_related_name(photos[each.photo], known.rows[each.known])]
    with_evidence = {*_unambiguous(related), *_far_nearer_than_the_rest(photos, known, alike)}
    doubtful = set()
    nearest_tried = set()  # Without evidence, only a photo's nearest pair can raise a doubt.
    for each in [*sorted(related, key=_by_distance), *sorted(near, key=_by_distance)]:
        if places[each.photo] != NEW or each.known in places:
            continue
        if policy == "same":
            places[each.photo] = each.known
            continue
        has_evidence = each in with_evidence
        if not has_evidence and each.photo in nearest_tried:
            continue
        nearest_tried.add(each.photo)
        sketch = known.rows["sketch"][each.known]
        contradicted = objects_moved(photos[each.photo], labels_of(each.photo), sketch, known.labels_of(each.known))
        if has_evidence and not contradicted:
            places[each.photo] = each.known
        elif has_evidence or not contradicted:  # Only one of the two conditions holds.
            doubtful.add(each.photo)
    is_new = places == NEW
    return Matches(
        places,
        doubtful=[number for number in sorted(doubtful) if is_new[number]],
        resembling=[number for number in resembling if is_new[number]],
    )


def copies_within(
    photos: Sequence[Fingerprint], labels_of: Callable[[int], np.ndarray], policy: str = "auto"
) -> tuple[dict[int, int], list[int]]:
    """Looks for photos that come twice in one round. The arguments are those of `match`.

    Being far nearer than the rest is no evidence here, since one round may well hold two frames of one scene.

    Returns:
        For each copy, the number of the first photo of its kind. And the photos that are kept, although each may be a
        copy with other labels.
    """
    first_of_digest: dict[int, int] = {}
    rows = np.zeros(len(photos), RECORD)
    numbers: list[int] = []  # The photo behind each row.
    originals: dict[int, int] = {}
    doubtful = []
    for number, photo in enumerate(photos):
        first = first_of_digest.setdefault(photo.digest, number)
        if first != number:
            originals[number] = originals.get(first, first)
            continue
        alike = [] if policy == "different" else likenesses(number, photo, rows[: len(numbers)])
        near = sorted((each for each in alike if each.is_near), key=_by_distance)
        related = [each for each in near if has_related_name(photo, rows[each.known])]
        if near:
            row = (related or near)[0].known
            earlier = labels_of(numbers[row])
            labels = resized_labels(labels_of(number), earlier.shape)
            contradicted = objects_moved(photo, labels, rows["sketch"][row], earlier)
            if policy == "same" or (related and not contradicted):
                originals[number] = numbers[row]
                continue
            if not contradicted and not np.array_equal(labels, earlier):
                doubtful.append(number)
        rows["sketch"][len(numbers)] = photo.sketch()
        rows["name"][len(numbers)] = photo.name()
        numbers.append(number)
    return originals, doubtful


def likenesses(number: int, photo: Fingerprint, known: np.ndarray) -> Iterator[Likeness]:
    """Yields how the photo with that number compares with the nearest `known` RECORDs, and with its namesakes."""
    sketches = known["sketch"]
    for grid in np.unique(sketches["grid"]).tolist():
        ours = photo.places(grid)
        has_same_colour = np.abs(sketches["mean"] - photo.mean(grid)).max(axis=1) <= _MOST_MEAN_CHANGE
        rows = np.flatnonzero((sketches["grid"] == grid) & has_same_colour)
        theirs = sketches["places"][rows, : len(ours)]
        first_look = np.abs(differences(ours[_FIRST_LOOK], theirs[:, _FIRST_LOOK])).mean(axis=1)
        stem = photo.name()["stem"]
        is_namesake = (known["name"]["stem"][rows] == stem) & bool(stem)
        for place in sorted({*np.argsort(first_look)[:_NEAREST], *np.flatnonzero(is_namesake)}):
            changes = np.sort(np.abs(differences(ours, theirs[place])))
            usual = changes[int(0.9 * len(changes))]
            is_even = changes[-1] <= min(2.5 + 4 * usual, _MOST_CHANGE)  # A moved part changes one spot.
            is_near = bool(usual <= _MOST_USUAL_CHANGE and is_even)
            yield Likeness(number, int(rows[place]), float(changes.mean()), is_near)


def has_related_name(photo: Fingerprint, record: np.ndarray) -> bool:
    """Returns whether a photo is named like an exported copy of a known one.

    The very same name at the same size is no sign of that: a camera may number each day's frames from 0.
    """
    name = photo.name()
    is_exported = name["file"] != record["name"]["file"] or photo.shape != tuple(record["sketch"]["shape"])
    return bool(name["stem"] and name["stem"] == record["name"]["stem"] and is_exported)


def objects_moved(photo: Fingerprint, labels: np.ndarray, sketch: np.ndarray, known_labels: np.ndarray) -> bool:
    """Returns whether two near photos differ just where one has a labelled object and the other has not.

    Then the object came or went, and they are two photos. If only its label changed, the pixels agree there.
    """
    grid = int(sketch["grid"])
    ours = photo.places(grid)
    ends = np.cumsum([side * side for side in sides_of(grid)])
    planes = np.split(differences(ours, sketch["places"][: len(ours)]), ends[:-1])
    planes = [plane - np.median(plane) for plane in planes]
    labels = resized_labels(labels, known_labels.shape)
    weights = {side: [_grid_weights(pixels, side) for pixels in labels.shape] for side in sides_of(grid)}
    changed = itertools.chain(
        _changed_classes(labels, known_labels),
        _changed_objects(known_labels, labels),
        _changed_objects(labels, known_labels),
    )
    for (rows, columns), inside in changed:
        for plane, side in zip(planes, sides_of(grid), strict=True):
            down, across = weights[side]
            coverage = (down[:, rows] @ inside @ across[:, columns].T).ravel()
            if _is_explained_by(plane, coverage):
                return True
    return False


def _identical(photos: Sequence[Fingerprint], known: ImageRecords) -> np.ndarray:
    """Returns for each photo the place of a known one with the same pixels, or NEW."""
    places_of_digest: dict[int, list[int]] = {}
    for place, row in enumerate(known.rows):
        for digest in {int(row["sketch"]["digest"]), int(row["latest_digest"])}:
            places_of_digest.setdefault(digest, []).append(place)
    places = np.full(len(photos), NEW)
    taken = set()
    for number, photo in enumerate(photos):
        places[number] = next((place for place in places_of_digest.get(photo.digest, ()) if place not in taken), NEW)
        taken.add(int(places[number]))
    return places


def _by_distance(likeness: Likeness) -> float:
    return likeness.distance


def _unambiguous(pairs: Sequence[Likeness]) -> list[Likeness]:
    """Returns the pairs whose two photos are in no other pair."""
    photos = collections.Counter(each.photo for each in pairs)
    known = collections.Counter(each.known for each in pairs)
    return [each for each in pairs if photos[each.photo] == known[each.known] == 1]


def _far_nearer_than_the_rest(
    photos: Sequence[Fingerprint], known: ImageRecords, alike: Sequence[Likeness]
) -> list[Likeness]:
    """Returns the near pairs for which no other photo, known or in this round, comes close to either side."""
    distances_of: dict[tuple[str, int], list[float]] = {}
    for each in alike:
        distances_of.setdefault(("photo", each.photo), []).append(each.distance)
        distances_of.setdefault(("known", each.known), []).append(each.distance)
    pairs = []
    for each in (each for each in alike if each.is_near):
        limit = _FAR_NEARER * each.distance
        sides = distances_of["photo", each.photo], distances_of["known", each.known]
        has_rival = any(sum(distance <= limit for distance in side) > 1 for side in sides)
        grid = int(known.rows["sketch"]["grid"][each.known])
        if not has_rival and _distance_from_its_like(photos[each.photo], grid) > limit:
            pairs.append(each)
    return pairs


def _distance_from_its_like(photo: Fingerprint, grid: int) -> float:
    """Returns how far a photo is from itself, shifted. That stands for another tile of a plain texture."""
    changes = [np.abs(plane - np.roll(plane, len(plane) // 3, (0, 1))).ravel() for plane in photo.planes[grid]]
    return float(np.concatenate(changes).mean())


def _changed_classes(labels: np.ndarray, other: np.ndarray) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    """Yields the whole image for each class that changed, with 1 where it came and -1 where it went."""
    has_changed = (labels != other) & (labels != VOID) & (other != VOID)
    for value in np.unique(labels[has_changed]):
        came_or_went = np.subtract(labels == value, other == value, dtype=np.float32)
        yield (slice(None), slice(None)), came_or_went * has_changed


def _changed_objects(labels: np.ndarray, other: np.ndarray) -> Iterator[tuple[tuple[slice, slice], np.ndarray]]:
    """Yields the box and the pixels of each connected region of a class that `other` mostly labels otherwise."""
    import scipy.ndimage  # Slow to import.

    for value in np.setdiff1d(labels[labels != other], [VOID]):
        regions, _ = scipy.ndimage.label(labels == value, np.ones((3, 3)))
        boxes = enumerate(scipy.ndimage.find_objects(regions), 1)
        for number, box in itertools.islice(boxes, _MOST_OBJECTS_CHECKED):
            inside = regions[box] == number
            if np.mean(other[box][inside] != value) >= 0.5:
                yield box, inside.astype(np.float32)


def _grid_weights(pixels: int, side: int) -> np.ndarray:
    """Returns [side, pixels]: how much each pixel along one axis counts in each place of a sketch."""
    centres = (np.arange(pixels) + 0.5) * side / pixels - 0.5
    tents = np.maximum(1 - np.abs(np.arange(side)[:, None] - centres), 0)
    return (tents / np.maximum(tents.sum(axis=1, keepdims=True), 1e-9)).astype(np.float32)


def _is_explained_by(change: np.ndarray, coverage: np.ndarray) -> bool:
    """Returns whether a plane's change is clearly that of an object, which covers a share of each of its places."""
    size = float(coverage @ coverage)
    if not size:
        return False
    levels = float(change @ coverage) / size  # The least-squares estimate of the change inside the object.
    rounding = 0.05
    noise = float(np.sqrt(np.mean(np.square(change - levels * coverage)))) + rounding
    return abs(levels) > max(_LEAST_VISIBLE_CHANGE, _LEAST_STANDARD_ERRORS * noise / np.sqrt(size))
