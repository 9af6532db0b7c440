"""An encoder's features on disk, so that the steps of a run, or several runs, encode a photo once."""

import contextlib
import hashlib
import logging
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import read_arrays
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import PARTIAL

log = logging.getLogger(__name__)

_SPARE_BYTES = 2**30


@dataclass(frozen=True)
class FeatureCache:
    folder: Path
    """One for each encoder's weights."""

    def get(self, image: np.ndarray, compute: Callable[[], np.ndarray]) -> np.ndarray:
        """A missing or damaged entry is computed. It is stored unless the disk is nearly full."""
        digest = hashlib.sha256(repr(image.shape).encode() + image.tobytes())
        file = self.folder / f"{digest.hexdigest()[:32]}.npz"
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
