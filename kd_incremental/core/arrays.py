"""Named arrays in a file: replaced atomically, checked on reading, and never pickled."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic

Arrays = dict[str, np.ndarray]


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch:
        np.savez(scratch, **arrays)


def read_arrays(path: Path, advice: str) -> Arrays:
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return dict(stored)
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, NotImplementedError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). {advice}") from error
