"""Keeping TFDS quiet, small and off the network while it prepares a cache."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path

import tensorflow_datasets as tfds
from tensorflow_datasets.core import shuffle

from kd_incremental.core.files import locked

TFDS_BUFFER = 64 << 20
"""The bytes of records that TFDS may hold in memory."""


class LocalDatasetInfo(tfds.core.DatasetInfo):
    """A data set's description, which never asks TFDS's cloud storage for a copy."""

    def initialize_from_bucket(self) -> None:
        pass


@contextlib.contextmanager
def preparing(folder: Path) -> Iterator[None]:
    """Locks `folder`, silences TFDS and limits its memory. Construct and prepare a builder inside the block."""
    folder.mkdir(parents=True, exist_ok=True)
    tfds.disable_progress_bar()
    with locked(folder / "lock"), contextlib.redirect_stdout(io.StringIO()):
        # TFDS holds a gigabyte of records in memory before it turns to disk, and this constant is its only setting.
        usual_buffer = shuffle.MAX_MEM_BUFFER_SIZE
        shuffle.MAX_MEM_BUFFER_SIZE = TFDS_BUFFER
        try:
            yield
        finally:
            shuffle.MAX_MEM_BUFFER_SIZE = usual_buffer
