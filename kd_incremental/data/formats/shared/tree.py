"""The files under `--data_dir`. A path that an export names is looked up here, so none leads outside."""

import functools
import os
import re
import unicodedata
import urllib.parse
from collections.abc import Iterable
from pathlib import Path

from kd_incremental.data.io.images import IMAGE_SUFFIXES, entries

MAX_DEPTH = 8
_SPLIT_WORD = re.compile(
    r"(?<![a-z])(?:train[ _+-]?val(?:id)?|(train)(?:ing)?|e?(val)(?:id|idation)?|(test)(?:ing)?)"
    r"(?=(?:annot|set|data|dataset|images?|imgs?|masks?|labels?)?(?![a-z]))"
)
_MASK_WORD = re.compile(r"(?<![a-z])(masks?|labels?|gts?|segmentation_(class|object))(?![a-z])")


def words_of(name: str) -> str:
    """In lower case, with the humps of `TrainImages` apart."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def split_in(name: str) -> str | None:
    """train, val or test, by the last such word. `trainval` is none of them."""
    found = _SPLIT_WORD.findall(words_of(name))
    return "".join(found[-1]) or None if found else None


def without_split(name: str) -> str:
    """What `train_masks` and `ValMasks` share."""
    return re.sub(r"[\W_]+", "", _SPLIT_WORD.sub("", words_of(name)))


def stem_of(path: Path) -> str:
    return unicodedata.normalize("NFC", path.stem)


class Tree:
    def __init__(self, root: Path) -> None:
        self.root = root
        self.skipped: list[Path] = []
        """The folders that this program wrote."""

    @functools.cached_property
    def folders(self) -> dict[Path, list[Path]]:
        """Each folder's files, nearest folders first. Runs that were written among the data are left out."""
        found: dict[Path, list[Path]] = {}
        waiting = [self.root]
        visited = set()
        for folder in waiting:
            if folder.resolve() not in visited and len(self.parts(folder)) <= MAX_DEPTH:
                visited.add(folder.resolve())
                inside = {path: path.is_dir() for path in entries(folder)}
                if folder == self.root or not any(
                    (folder / own).exists() for own in (".lock", ".learner.lock", "legend.txt", "seal.json")
                ):
                    found[folder] = [path for path, is_folder in inside.items() if not is_folder]
                    waiting += [path for path, is_folder in inside.items() if is_folder]
                else:
                    self.skipped.append(folder)
        return found

    def parts(self, path: Path) -> tuple[str, ...]:
        return path.relative_to(self.root).parts

    def id_prefix(self, folder: Path) -> str:
        """What tells a folder's images from their namesakes in another folder."""
        return "/".join([*self.parts(folder), ""])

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
        return split_in("/".join(self.parts(path)))

    @functools.cached_property
    def _images_by_stem(self) -> dict[str, list[Path]]:
        found: dict[str, list[Path]] = {}
        for path in self.files(*IMAGE_SUFFIXES):
            found.setdefault(_key(path.stem), []).append(path)
        return found

    def images_named(self, written: str, by: Path, *, beside_first: bool = False) -> list[Path]:
        """The images that a path written in the file `by` most likely means: one, unless that is unclear.

        People convert images, so the extension may differ. But masks have their photos' stems, and must not stand in.
        """
        for text in (written, urllib.parse.unquote(written)):
            *folders, name = map(_key, re.split(r"[/\\]", text))
            stem, suffix = os.path.splitext(name)
            found = self._images_by_stem.get(stem if suffix in IMAGE_SUFFIXES else name, [])
            if found := [path for path in found if _key(path.name) == name or not self._may_be_mask(path, by)]:
                break
        if len(found) <= 1:
            return found

        def likeness(path: Path) -> tuple[int, ...]:
            tail = shared_start(reversed(folders), map(_key, reversed(self.parts(path.parent))))
            named = not self._may_be_mask(path, by), _key(path.name) == name, tail
            near = self.split_of(path) == self.split_of(by), written.endswith(path.name)
            return beside_first and path.parent == by.parent, *named, *near, shared_start(path.parts, by.parts)

        best = max(map(likeness, found))
        return [path for path in found if likeness(path) == best]

    def _may_be_mask(self, path: Path, by: Path) -> bool:
        if path.parent == by.parent or path.suffix.lower() in (".jpg", ".jpeg", ".jfif"):
            return False
        names = [name for name in self.parts(path.parent) if without_split(name)]
        return bool(names and _MASK_WORD.search(words_of(names[-1])))


def shared_start(first: Iterable[str], second: Iterable[str]) -> int:
    pairs = list(zip(first, second, strict=False))
    return next((place for place, (a, b) in enumerate(pairs) if a != b), len(pairs))


def _key(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()
