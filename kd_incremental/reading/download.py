"""Downloading and unpacking the public archives, with TFDS's download manager."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import filelock

from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.files import file_digest, short_digest, stamp

log = logging.getLogger(__name__)

MIRROR_VARIABLE = "KD_INCREMENTAL_MIRROR"


class Archive(NamedTuple):
    name: str
    site: str
    checksum: str
    """ALGORITHM:DIGEST"""
    unpacks_to: str

    @property
    def url(self) -> str:
        return f"{(os.environ.get(MIRROR_VARIABLE) or self.site).rstrip('/')}/{self.name}"


ARCHIVES = {
    "voc": (
        Archive(
            "VOCtrainval_11-May-2012.tar",
            "http://host.robots.ox.ac.uk/pascal/VOC/voc2012/",
            "sha256:e14f763270cf193d0b5f74b169f44157a4b0c6efa708f4dd0ff78ee691763bcb",
            "VOCdevkit",
        ),
        Archive(
            "benchmark.tgz",
            "https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/semantic_contours/",
            "sha256:6a5a2918d5c73ce032fdeba876574d150d9d04113ab87540a1304cbcc715be53",
            "benchmark_RELEASE",
        ),
    ),
    "msrc": (
        Archive(
            "msrc_objcategimagedatabase_v2.zip",
            "http://download.microsoft.com/download/3/3/9/339D8A24-47D7-412F-A1E8-1A415BC48A15/",
            "md5:8fcd292c7f1e69f91a2ef513746bd52c",
            "MSRC_ObjCategImageDatabase_v2",
        ),
        Archive(
            "TextonBoostSplits.zip",
            "http://jamie.shotton.org/work/data/",
            "md5:4d392500f08030b410f6d8c521b9f4c3",
            "TextonBoostSplits",
        ),
    ),
}


def fetch(dataset: str, cache: Path) -> list[Path]:
    """Downloads, checks and unpacks a data set once. Returns the folders that hold it."""
    folders = []
    for archive in ARCHIVES[dataset]:
        log.info("No --data_dir was given: using %s, downloaded to %s.", archive.name, cache / "downloads")
        try:
            with _manager(cache / "downloads") as manager:
                file = Path(manager.download(archive.url))
                _verify(file, archive)
                folders.append(Path(manager.extract(file)))
        except Exception as error:  # TFDS passes on the errors of requests, tarfile and zipfile as they are.
            files = listing([f"{wanted.name} from {wanted.site}" for wanted in ARCHIVES[dataset]])
            raise InputError(
                f"Could not get {archive.url} ({str(error)[:300]}).\nGet these files by hand:{files}\n"
                "Put them in one folder, packed or unpacked, and name it with --data_dir (DATA_DIR for make)."
            ) from error
    return folders


def unpack_found(dataset: str, folder: Path, cache: Path) -> list[Path]:
    """Unpacks into the cache those archives in `folder` that the user has not unpacked."""
    folders = []
    for archive in ARCHIVES.get(dataset, ()):
        file = folder / archive.name
        if file.is_file() and not (folder / archive.unpacks_to).exists():
            try:
                with _manager(cache / "unpacked" / short_digest(stamp(file))) as manager:
                    folders.append(Path(manager.extract(file)))
            except Exception as error:  # As in fetch.
                raise InputError(f"Could not unpack {file} ({error}). Get it again from {archive.site}") from error
    return folders


def _verify(file: Path, archive: Archive) -> None:
    """TFDS's own check needs each file's size and SHA-256, and not all of those are published."""
    algorithm, expected = archive.checksum.split(":")
    passed = file.with_name(f"verified-{short_digest([stamp(file), expected])}")
    if not passed.exists():
        if (found := file_digest(file, algorithm)) != expected:
            for part in file.parent.glob(f"{file.name}*"):  # With TFDS's record of it, so that it is fetched anew.
                part.unlink()
            raise ValueError(f"its {algorithm} checksum is {found}, not {expected}")
        passed.touch()


@contextlib.contextmanager
def _manager(folder: Path) -> Iterator[Any]:
    import tensorflow_datasets as tfds  # Slow to import, and most runs download nothing.

    folder.mkdir(parents=True, exist_ok=True)
    with filelock.FileLock(folder / "lock"), contextlib.redirect_stdout(sys.stderr):
        yield tfds.download.DownloadManager(download_dir=folder)


@contextlib.contextmanager
def preparing(folder: Path) -> Iterator[None]:
    """One process at a time, with TFDS's chatter kept off standard output."""
    import tensorflow_datasets as tfds

    folder.mkdir(parents=True, exist_ok=True)
    tfds.disable_progress_bar()
    with filelock.FileLock(folder / "lock"), contextlib.redirect_stdout(io.StringIO()):
        yield
