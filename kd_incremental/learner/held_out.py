"""Choosing the photos that a round is scored on, so that the model has not seen their like."""

import collections
import re
from collections.abc import Sequence

import numpy as np

from kd_incremental.learner.labelled import BOTH, LEARN
from kd_incremental.ridge.sketches import Fingerprint

_FRAME_NAME = re.compile(r"(.*\w)[ _.-]+(?:frame|slice)[ _-]?\d+|(.+[._](?:mp4|avi|mov|mkv))[_-]\d+", re.IGNORECASE)
"""Such as `dive_frame_12` or `dive.mp4_12`. Either group is the clip's name."""
_GRID = 40
_LEAST_CORRELATION = 0.9
_MOST_DIFFERENCE = 12
"""In levels: the root mean square, over the grid, by which neighbouring frames of a clip differ."""
_LEAST_CORRELATION_OF_DETAIL = 0.8
_LEAST_CORRELATION_OF_CENTRAL_DETAIL = 0.4
_AT_ONCE = 512


def clips_of(photos: Sequence[Fingerprint]) -> np.ndarray:
    """Returns a number for each photo, which frames of one clip share. They are known by their names or looks."""
    import scipy.cluster.hierarchy  # Slow to import.

    clips = scipy.cluster.hierarchy.DisjointSet(range(len(photos)))
    for first, second in _links_by_name(photos):
        clips.merge(first, second)
    for first, second in _links_by_look(photos):
        if not clips.connected(first, second) and _share_detail(photos[first], photos[second]):
            clips.merge(first, second)
    number_of_root: dict[int, int] = {}
    return np.array([number_of_root.setdefault(clips[place], len(number_of_root)) for place in range(len(photos))], int)


def with_whole_clips(uses: np.ndarray, clips: np.ndarray) -> np.ndarray:
    """Returns each photo's use, changed so that about as many are held out and no clip is on both sides.

    A validation split stays as it is. So do all the uses, if no clip can be spared.
    """
    is_learned = np.isin(uses, [BOTH, LEARN])
    wanted = np.count_nonzero(uses == BOTH)
    at_most = max(is_learned.sum() // 2, wanted)
    frames = np.bincount(clips)
    held_frames = collections.Counter(clips[uses == BOTH].tolist())
    most_held_first = sorted(held_frames, key=lambda clip: -held_frames[clip] / frames[clip])
    chosen: list[int] = []
    for clip in most_held_first:
        taken = frames[chosen].sum()
        if taken < wanted and taken + frames[clip] <= at_most:
            chosen.append(clip)
    if not chosen:
        return uses
    by_clip = np.where(np.isin(clips, chosen), BOTH, LEARN)
    return np.where(is_learned, by_clip, uses).astype(object)


def _links_by_name(photos: Sequence[Fingerprint]) -> list[tuple[int, int]]:
    """Returns pairs of photos whose file names say that they are frames of one clip."""
    first_of_clip: dict[str, int] = {}
    links = []
    for number, photo in enumerate(photos):
        if found := _FRAME_NAME.match(photo.file_name):
            links.append((first_of_clip.setdefault(found[1] or found[2], number), number))
    return links


def _share_detail(first: Fingerprint, second: Fingerprint) -> bool:
    """Returns whether two photos of a like overall look also agree in their detail: everywhere, or in the middle.

    Photos through one eyepiece or one lens share a dark rim, and that alone must not make them one scene.
    """
    import scipy.ndimage  # Slow to import.

    planes = np.array([first.planes[_GRID][0], second.planes[_GRID][0]])
    detail = np.tanh(planes - scipy.ndimage.uniform_filter(planes, (1, 5, 5)))  # So that no strong edge dominates.
    middle = slice(_GRID // 4, -_GRID // 4)
    return (
        _cosine(*detail) > _LEAST_CORRELATION_OF_DETAIL
        or _cosine(*detail[:, middle, middle]) > _LEAST_CORRELATION_OF_CENTRAL_DETAIL
    )


def _cosine(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second) / max(np.linalg.norm(first) * np.linalg.norm(second), 1e-9))


def _links_by_look(photos: Sequence[Fingerprint]) -> list[tuple[int, int]]:
    """Returns pairs whose brightness has the same pattern at nearly the same level. The order of photos is no sign."""
    levels = np.array([photo.planes[_GRID][0].ravel() for photo in photos], np.float64)
    means = levels.mean(axis=1)
    spreads = levels.std(axis=1)
    patterns = (levels - means[:, None]) / np.maximum(spreads, 1e-6)[:, None]
    links = []
    for start in range(0, len(photos), _AT_ONCE):
        some = slice(start, start + _AT_ONCE)
        correlation = patterns[some] @ patterns.T / levels.shape[1]
        # The mean squared difference of two photos follows from their means, deviations and correlation.
        squared_difference = np.square(means[some, None] - means) + spreads[some, None] ** 2 + spreads**2
        squared_difference -= 2 * correlation * spreads[some, None] * spreads
        is_linked = (correlation > _LEAST_CORRELATION) & (squared_difference < _MOST_DIFFERENCE**2)
        links += [(start + row, column) for row, column in np.argwhere(is_linked).tolist() if column < start + row]
    return links
