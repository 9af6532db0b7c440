"""Keeping an encoder's features, so that a photo is encoded once: on disk for runs, and in memory for a `Learner`."""

import collections
import contextlib
import hashlib
import logging
import shutil
import tempfile
import threading
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import read_arrays
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import PARTIAL

log = logging.getLogger(__name__)

_SPARE_BYTES = 2**30
_RECENT_BYTES = 2**28


@dataclass(frozen=True)
class FeatureCache:
    """Features on disk, in a file for each image."""

    folder: Path
    """One for each encoder's weights."""

    def get(self, image: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Returns an image's features. A missing or damaged entry is computed, and stored if the disk has room."""
        file = self.folder / f"{_key_of(image)}.npz"
        with contextlib.suppress(InputError, KeyError, OSError):
            return read_arrays(file, "")["features"]
        features = compute()
        self.folder.mkdir(parents=True, exist_ok=True)
        if shutil.disk_usage(self.folder).free < _SPARE_BYTES:
            log.warning("The disk of %s is nearly full, so further features are not kept.", self.folder)
            return features
        with tempfile.NamedTemporaryFile(dir=self.folder, prefix=PARTIAL, delete=False) as scratch:
            np.savez(scratch, features=features)
        Path(scratch.name).replace(file)
        return features


class RecentFeatures:
    """The features of the photos that were used last, up to a quarter of a gigabyte."""

    def __init__(self) -> None:
        self.overflow: FeatureCache | None = None
        """Where others are looked for and kept, if anywhere."""
        self._recent: collections.OrderedDict[str, np.ndarray] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, image: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """Returns an image's features, which are computed unless they are kept."""
        key = _key_of(image)
        with self._lock:
            features = self._recent.pop(key, None)
        if features is None:
            features = self.overflow.get(image, compute) if self.overflow else compute()
        with self._lock:
            self._recent[key] = features
            while sum(each.nbytes for each in self._recent.values()) > _RECENT_BYTES:
                self._recent.popitem(last=False)
        return features


def _key_of(image: np.ndarray) -> str:
    return hashlib.sha256(repr(image.shape).encode() + image.tobytes()).hexdigest()[:32]
