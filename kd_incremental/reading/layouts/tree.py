"""The files under `--data_dir`. A path that an export names is looked up here, so none leads outside."""

import functools
import re
import unicodedata
import urllib.parse
from collections.abc import Iterable
from pathlib import Path

from kd_incremental.reading.images import IMAGE_SUFFIXES, entries

MAX_DEPTH = 8
_SPLIT_WORD = re.compile(r"(?<![a-z])(?:(train)(?:ing)?|(val)(?:id|idation)?|(test)(?:ing)?)(?:annot|set)?(?![a-z])")


def words_of(name: str) -> str:
    """In lower case, with the humps of `TrainImages` apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def stem_of(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem)


class Tree:
    def __init__(self, root: Path) -> None:
        self.root = root

    @functools.cached_property
    def folders(self) -> dict[Path, list[Path]]:
        """Each folder's files, nearest folders first. Runs that were written among the data are left out."""
        found: dict[Path, list[Path]] = {}
        waiting, visited = [self.root], set()
        for folder in waiting:
            if folder.resolve() not in visited and len(self.parts(folder)) <= MAX_DEPTH:
                visited.add(folder.resolve())
                inside = {path: path.is_dir() for path in entries(folder)}
                if folder == self.root or not any(
                    (folder / own).exists() for own in (".lock", "legend.txt", "seal.json")
                ):
                    found[folder] = [path for path, is_folder in inside.items() if not is_folder]
                    waiting += [path for path, is_folder in inside.items() if is_folder]
        return found

    def parts(self, path: Path) -> tuple[str, ...]:
        return path.relative_to(self.root).parts

    def files(self, *suffixes: str) -> list[Path]:
        return [path for paths in self.folders.values() for path in paths if path.suffix.lower() in suffixes]

    def named(self, *names: str) -> list[Path]:
        """The files, then the folders, with one of these lower-case names."""
        files = (path for paths in self.folders.values() for path in paths)
        return [path for path in (*files, *self.folders) if path.name.lower() in names]

    def images_in(self, folder: Path) -> list[Path]:
        return [path for path in self.folders.get(folder, ()) if path.suffix.lower() in IMAGE_SUFFIXES]

    @functools.cached_property
    def image_folders(self) -> list[Path]:
        return [folder for folder in self.folders if self.images_in(folder)]

    def split_of(self, path: Path) -> str | None:
        """train, val or test, by the last such word in the path."""
        found = _SPLIT_WORD.findall(words_of("/".join(self.parts(path))))
        return "".join(found[-1]) if found else None

    @functools.cached_property
    def _images_by_name(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for path in self.files(*IMAGE_SUFFIXES):
            found.setdefault(_key(path.name), []).append(path)
        return found

    def images_named(self, written: str, by: Path) -> list[Path]:
        """The images that a path written in the file `by` most likely means: one, unless that is unclear."""
        for text in (written, urllib.parse.unquote(written)):
            parts = [*map(_key, re.split(r"[/\\]", text))]
            if found := self._images_by_name.get(parts[-1]):
                break
        else:
            return []
        if len(found) == 1:
            return found

        def likeness(path: Path) -> tuple[int, bool, bool, int]:
            tail = shared_start(reversed(parts), map(_key, reversed(self.parts(path))))
            exact = written.endswith(path.name)
            return tail, self.split_of(path) == self.split_of(by), exact, shared_start(path.parts, by.parts)

        best = max(map(likeness, found))
        return [path for path in found if likeness(path) == best]


def shared_start(first: Iterable[str], second: Iterable[str]) -> int:
    pairs = list(zip(first, second, strict=False))
    return next((place for place, (a, b) in enumerate(pairs) if a != b), len(pairs))


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
