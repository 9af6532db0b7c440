"""Keeping TFDS quiet, small and off the network while it prepares a cache."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import filelock

TFDS_BUFFER = 64 << 20


@contextlib.contextmanager
def preparing(folder: Path) -> Iterator[None]:
    """Construct and prepare a builder inside this. One process at a time does so in `folder`."""
    import tensorflow_datasets as tfds  # Slow to import.

    folder.mkdir(parents=True, exist_ok=True)
    tfds.disable_progress_bar()
    with (
        filelock.FileLock(folder / "lock"),
        contextlib.redirect_stdout(io.StringIO()),
        # TFDS holds a gigabyte of records in memory before it turns to disk, and has no setting for that.
        mock.patch("tensorflow_datasets.core.shuffle.MAX_MEM_BUFFER_SIZE", TFDS_BUFFER),
        # A new builder would ask TFDS's cloud storage whether it has the data set's description.
        mock.patch.object(tfds.core.DatasetInfo, "initialize_from_bucket"),
    ):
        yield
