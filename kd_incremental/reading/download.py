"""Downloading and unpacking the public archives, with TFDS's download manager."""

import contextlib
import io
import logging
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import filelock

from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.files import file_digest, short_digest, stamp
from kd_incremental.reading.cache_folders import CacheFolder

log = logging.getLogger(__name__)

TFDS_BUFFER = 64 << 20
MIRROR_VARIABLE = "KD_INCREMENTAL_MIRROR"


class Archive(NamedTuple):
    name: str
    sites: tuple[str, ...]
    checksum: str
    """ALGORITHM:DIGEST"""
    unpacks_to: str

    @property
    def urls(self) -> list[str]:
        sites = os.environ.get(MIRROR_VARIABLE, "").replace(",", " ").split() or self.sites
        return [f"{site.rstrip('/')}/{self.name}" for site in sites]


ARCHIVES = {
    "voc": (
        Archive(
            "VOCtrainval_11-May-2012.tar",
            ("https://thor.robots.ox.ac.uk/pascal/VOC/voc2012/", "http://host.robots.ox.ac.uk/pascal/VOC/voc2012/"),
            "sha256:e14f763270cf193d0b5f74b169f44157a4b0c6efa708f4dd0ff78ee691763bcb",
            "VOCdevkit",
        ),
        Archive(
            "benchmark.tgz",
            ("https://www2.eecs.berkeley.edu/Research/Projects/CS/vision/grouping/semantic_contours/",),
            "sha256:6a5a2918d5c73ce032fdeba876574d150d9d04113ab87540a1304cbcc715be53",
            "benchmark_RELEASE",
        ),
    ),
    "msrc": (
        Archive(
            "msrc_objcategimagedatabase_v2.zip",
            ("http://download.microsoft.com/download/3/3/9/339D8A24-47D7-412F-A1E8-1A415BC48A15/",),
            "md5:8fcd292c7f1e69f91a2ef513746bd52c",
            "MSRC_ObjCategImageDatabase_v2",
        ),
        Archive(
            "TextonBoostSplits.zip",
            ("http://jamie.shotton.org/work/data/",),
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
        failures: list[str] = []
        folder = _fetch_one(archive, cache / "downloads", failures)
        if folder is None:
            files = listing([f"{wanted.name} from {' or '.join(wanted.sites)}" for wanted in ARCHIVES[dataset]])
            raise InputError(
                f"Could not get {archive.name}:{listing(failures)}\nGet these files by hand:{files}\n"
                "Put them in one folder, packed or unpacked, and name it with --data_dir (DATA_DIR for make)."
            )
        folders.append(folder)
    return folders


def _fetch_one(archive: Archive, downloads: Path, failures: list[str]) -> Path | None:
    """Tries each address under the one checksum, beginning with the one that served before."""
    served = downloads / f"{archive.name}.address"
    last = served.read_text() if served.exists() else None
    for url in sorted(archive.urls, key=lambda url: url != last):
        try:
            with _manager(downloads) as manager:
                file = Path(manager.download(url))
                _verify(file, archive)
                served.write_text(url)
                return Path(manager.extract(file))
        except Exception as error:  # TFDS passes on the errors of requests, tarfile and zipfile as they are.
            failures.append(f"{url}: {str(error)[:300]}")
    return None


def unpack_found(dataset: str, folder: Path, cache: Path) -> list[Path]:
    """Unpacks into the cache those archives in `folder` that the user has not unpacked."""
    folders = []
    for archive in ARCHIVES.get(dataset, ()):
        file = folder / archive.name
        if file.is_file() and not (folder / archive.unpacks_to).exists():
            try:
                with _manager(cache / "unpacked" / short_digest(stamp(file))) as manager:
                    folders.append(Path(manager.extract(file)))
                    CacheFolder(Path(manager.download_dir)).note_use(file)
            except Exception as error:  # As in _fetch_one.
                raise InputError(f"Could not unpack {file} ({error}). Get it again from {archive.sites[0]}") from error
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
    # TFDS holds a gigabyte of records in memory before it turns to disk, and has no setting for that.
    small_buffer = mock.patch("tensorflow_datasets.core.shuffle.MAX_MEM_BUFFER_SIZE", TFDS_BUFFER)
    with filelock.FileLock(folder / "lock"), contextlib.redirect_stdout(io.StringIO()), small_buffer:
        yield
