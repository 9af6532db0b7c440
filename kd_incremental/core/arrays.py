"""Named arrays in a file: replaced atomically, checked on reading, and never pickled."""

import threading
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic

Arrays = dict[str, np.ndarray]
LOADING = threading.RLock()
"""Held around `np.load`. It parses headers with `ast`, which can raise SystemError if two threads do so at once."""


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    with atomic(path) as scratch:
        np.savez(scratch, **arrays)


def read_arrays(path: Path, advice: str) -> Arrays:
    """Returns every array of a file. Raises InputError, which ends in the `advice`, if any byte of it is damaged."""
    with LOADING, path.open("rb") as file:
        try:
            # NumPy parses an array's header before its checksum is known, and a damaged one can ask for any memory.
            if member := zipfile.ZipFile(file).testzip():
                raise ValueError(f"{member} fails its checksum")
            file.seek(0)
            with np.load(file, allow_pickle=False) as stored:
                return dict(stored)
        except MemoryError:
            raise
        except Exception as error:  # Damage in the archive's own directory raises errors of many types.
            raise InputError(f"{path} is damaged ({error}). {advice}") from error


class SavedState(NamedTuple):
    """What a method keeps for the next step, in NAME.npz beside the model. `arrays` is None if there is no file."""

    file: Path
    arrays: Arrays | None

    @classmethod
    def beside(cls, model_file: Path, name: str) -> "SavedState":
        file = model_file.with_name(f"{name}.npz")
        return cls(file, read_arrays(file, "Restore it from a backup.") if file.exists() else None)

    @staticmethod
    def write(model_file: Path, name: str, arrays: Arrays) -> None:
        write_arrays(model_file.with_name(f"{name}.npz"), arrays)
