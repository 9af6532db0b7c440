"""The folders of `--cache_dir`: whether one is whole, where it came from, and removing it."""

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

# Raise it when a layout changes what it remembers.
_INDEX_VERSION = 2
_OURS = re.compile(r"[\w-]+-[0-9a-f]{16}|downloads")


class CacheFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._seal = path / "seal.json"
        self._use = path / "use.json"

    def seal(self, data: Path) -> None:
        write_json(self._seal, {path.name: [stamp(path)[1:], file_digest(path)] for path in _files(data)})

    def is_whole(self, data: Path) -> bool:
        """Whether the files are as they were sealed. Only those whose stamp has changed are read, which keeps it quick.

        Damage that leaves the stamp alone fails the record's own checksum when it is read, before it is used.
        """
        sealed = _read(self._seal)
        files = _files(data)
        if not self._seal.exists():
            return False
        whole = sealed.keys() == {path.name for path in files} and bool(files)
        if whole:
            touched = [path for path in files if list(stamp(path)[1:]) != sealed[path.name][0]]
            suspect = [path for path in files if path in touched or path.suffix == ".json"]
            whole = all(file_digest(path) == sealed[path.name][1] for path in suspect)
        if not whole:
            log.warning("The cache %s is damaged, and is made again.", self.path)
        elif touched:
            self.seal(data)
        return whole

    def condemn(self) -> InputError:
        self._seal.unlink(missing_ok=True)
        return InputError(f"The cache {self.path} is damaged. The same command makes it again, and goes on.")

    def note_use(self, source: str | Path | None) -> None:
        write_json(self._use, {"source": source and str(Path(source).absolute())})

    @property
    def source(self) -> str | None:
        return _read(self._use).get("source")

    @property
    def last_used(self) -> float:
        return (self._use if self._use.exists() else self.path).stat().st_mtime

    @property
    def size(self) -> int:
        return sum(path.lstat().st_size for path in self.path.rglob("*") if not path.is_dir())

    def remove(self) -> None:
        with locked(self.path / "lock", f"Another process is preparing {self.path}. Wait for it."):
            self._seal.unlink(missing_ok=True)
            shutil.rmtree(self.path)


def remembered(config: DataConfig, kind: str, files: Sequence[Path], compute: Callable[[], Any]) -> Any:
    """The result of `compute`, cached until one of `files` changes. It must be something that JSON can hold."""
    folder = config.cache / f"{kind}-index-{short_digest([_INDEX_VERSION, *map(stamp, files)])}"
    stored = _read(folder / "index.json")
    if stored.get("digest") != short_digest(stored.get("value")):
        stored = {"value": compute()}
        write_json(folder / "index.json", {**stored, "digest": short_digest(stored["value"])})
        (folder / "lock").touch()
    CacheFolder(folder).note_use(config.data_dir)
    return stored["value"]


def folders_in(cache: Path) -> list[CacheFolder]:
    """The caches that this package wrote there, the most recently used first."""
    paths = [path for path in cache.glob("*") if _OURS.fullmatch(path.name)] + list(cache.glob("unpacked/*"))
    ours = [CacheFolder(path) for path in paths if (path / "lock").exists() and not path.is_symlink()]
    return sorted(ours, key=lambda folder: -folder.last_used)


def stale_among(folders: list[CacheFolder]) -> list[CacheFolder]:
    """Those whose source is gone, or has a more recently used cache. Downloads are never stale."""
    stale = []
    seen = set()
    for folder in folders:
        kind = folder.path.parent, folder.path.name.rpartition("-")[0], folder.source
        if kind in seen or (folder.source and not Path(folder.source).exists()):
            stale.append(folder)
        seen.add(kind)
    return [folder for folder in stale if folder.path.name != "downloads"]


def _files(data: Path) -> list[Path]:
    return [path for path in sorted(data.rglob("[!.]*")) if path.is_file()]


def _read(path: Path) -> dict[str, Any]:
    with contextlib.suppress(OSError, TypeError, ValueError):
        return dict(json.loads(path.read_text(encoding="utf-8")))
    return {}
