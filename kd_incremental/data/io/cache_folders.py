"""The folders of `--cache_dir`: checking that one is intact, recording its source and use, and removing it."""

import contextlib
import json
import logging
import re
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import file_digest, locked, short_digest, stamp, write_json
from kd_incremental.data.config import DataConfig

log = logging.getLogger(__name__)

# Raise it when a layout changes what it stores with `cached_index`.
_INDEX_VERSION = 2
_CACHE_FOLDER_NAME = re.compile(r"[\w-]+-[0-9a-f]{16}|downloads")


class CacheFolder:
    """One folder of the cache, with two records.

    `seal.json` has the size, times and digest of each data file, to detect damage. `use.json` names the source, and
    is written at every use.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._seal_file = path / "seal.json"
        self._use_file = path / "use.json"

    def seal(self, data: Path) -> None:
        """Records the files under `data` as complete, for `is_intact` to compare them with."""
        seals = {path.name: [_size_and_times(path), file_digest(path)] for path in _files_under(data)}
        write_json(self._seal_file, seals)

    def is_intact(self, data: Path) -> bool:
        """Returns whether the files under `data` are as they were sealed. Logs a warning if they are damaged.

        To be quick, it reads only the JSON files and those whose size or times have changed. Other damage fails a
        record's own checksum when the record is read, before it is used.
        """
        seals = _read_or_empty(self._seal_file)
        files = _files_under(data)
        if not self._seal_file.exists():
            return False
        intact = bool(files) and seals.keys() == {path.name for path in files}
        any_touched = False
        for path in files:
            if not intact:
                break
            sealed_size_and_times, sealed_digest = seals[path.name]
            touched = _size_and_times(path) != sealed_size_and_times
            if touched or path.suffix == ".json":
                intact = file_digest(path) == sealed_digest
            any_touched |= touched
        if not intact:
            log.warning("The cache %s is damaged, and is made again.", self.path)
        elif any_touched:  # With their new times recorded, they need not be read again.
            self.seal(data)
        return intact

    def mark_damaged(self) -> InputError:
        """Removes the seal, so that the next run prepares the folder again. Returns an error to raise."""
        self._seal_file.unlink(missing_ok=True)
        return InputError(f"The cache {self.path} is damaged. The same command makes it again, and goes on.")

    def note_use(self, source: str | Path | None) -> None:
        """Records that the folder was used just now, for the file or folder `source`."""
        write_json(self._use_file, {"source": source and str(Path(source).absolute())})

    @property
    def source(self) -> str | None:
        """Returns the path that the folder was made from, if one was recorded."""
        return _read_or_empty(self._use_file).get("source")

    @property
    def last_used(self) -> float:
        """Returns the time of the last use, in seconds since the epoch."""
        marker = self._use_file if self._use_file.exists() else self.path
        return marker.stat().st_mtime

    @property
    def size(self) -> int:
        """Returns the bytes that the folder's files take."""
        return sum(path.lstat().st_size for path in self.path.rglob("*") if not path.is_dir())

    def remove(self) -> None:
        """Deletes the folder. Raises InputError if another process is preparing it."""
        with locked(self.path / "lock", f"Another process is preparing {self.path}. Wait for it."):
            self._seal_file.unlink(missing_ok=True)
            shutil.rmtree(self.path)


def cached_index(config: DataConfig, kind: str, files: Sequence[Path], compute: Callable[[], Any]) -> Any:
    """Returns the result of `compute`, which is kept in the cache until one of `files` changes.

    Args:
        config: Gives the cache, and the `data_dir` to record as the source.
        kind: A word that begins the name of the cache's folder, such as `coco`.
        files: The files that `compute` reads.
        compute: Returns something that JSON can hold.
    """
    folder = config.cache / f"{kind}-index-{short_digest([_INDEX_VERSION, *map(stamp, files)])}"
    stored = _read_or_empty(folder / "index.json")
    if stored.get("digest") != short_digest(stored.get("value")):
        stored = {"value": compute()}
        write_json(folder / "index.json", {**stored, "digest": short_digest(stored["value"])})
        (folder / "lock").touch()  # `folders_in` knows the package's folders by it.
    CacheFolder(folder).note_use(config.data_dir)
    return stored["value"]


def folders_in(cache: Path) -> list[CacheFolder]:
    """Returns the folders that this package wrote into `cache`, the most recently used first."""
    paths = [path for path in cache.glob("*") if _CACHE_FOLDER_NAME.fullmatch(path.name)]
    paths += cache.glob("unpacked/*")
    folders = [CacheFolder(path) for path in paths if (path / "lock").exists() and not path.is_symlink()]
    return sorted(folders, key=lambda folder: -folder.last_used)


def stale_among(folders: list[CacheFolder]) -> list[CacheFolder]:
    """Returns the folders whose source is gone, or has a more recently used folder of the same kind.

    `folders` must be in the order of `folders_in`. Downloads are never stale.
    """
    stale = []
    seen = set()
    for folder in folders:
        name_without_digest = folder.path.name.rpartition("-")[0]
        purpose = (folder.path.parent, name_without_digest, folder.source)
        if purpose in seen or (folder.source and not Path(folder.source).exists()):
            stale.append(folder)
        seen.add(purpose)
    return [folder for folder in stale if folder.path.name != "downloads"]


def _size_and_times(path: Path) -> list[object]:
    """Returns a file's stamp without its path, so that a seal still holds after the cache is moved."""
    _, *size_and_times = stamp(path)
    return size_and_times


def _files_under(folder: Path) -> list[Path]:
    """Returns the files at any depth whose names do not begin with a dot, sorted."""
    return [path for path in sorted(folder.rglob("[!.]*")) if path.is_file()]


def _read_or_empty(path: Path) -> dict[str, Any]:
    """Returns the object in a JSON file, or an empty one if the file is missing or damaged."""
    with contextlib.suppress(OSError, TypeError, ValueError):
        return dict(json.loads(path.read_text(encoding="utf-8")))
    return {}
