"""The files under `--data_dir`, and what their names say about splits.

A path that an export names is only ever looked up among these files, so none leads outside.
"""

import collections
import functools
import os
import re
import unicodedata
import urllib.parse
from collections.abc import Iterable
from pathlib import Path

from kd_incremental.data.io.images import IMAGE_SUFFIXES, entries

MAX_DEPTH = 8
JPEG_SUFFIXES = (".jpg", ".jpeg", ".jfif")
# A folder with one of these files is a run, a model, a prediction or a cache that this program wrote.
_OUTPUT_MARKERS = (".lock", ".learner.lock", "legend.txt", "seal.json")
# Its three groups are train, val and test. `trainval` matches with none of them.
_SPLIT_WORD = re.compile(
    r"(?<![a-z])(?:train[ _+-]?val(?:id)?|(train)(?:ing)?|e?(val)(?:id|idation)?|(test)(?:ing)?)"
    r"(?=(?:annot|set|data|dataset|images?|imgs?|masks?|labels?)?(?![a-z]))"
)
_MASK_WORD = re.compile(r"(?<![a-z])(masks?|labels?|gts?|segmentation_(class|object))(?![a-z])")


def words_of(name: str) -> str:
    """Returns a name in lower case, with camel case split by underscores: `TrainImages` gives `train_images`."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name).lower()


def split_in(name: str) -> str | None:
    """Returns train, val or test, by the last such word in a name. Returns None without one, and for `trainval`."""
    matches = _SPLIT_WORD.findall(words_of(name))
    if not matches:
        return None
    train, val, test = matches[-1]
    return train or val or test or None


def without_split(name: str) -> str:
    """Returns a name without its split words and separators: `train_masks` and `ValMasks` both give `masks`."""
    return re.sub(r"[\W_]+", "", _SPLIT_WORD.sub("", words_of(name)))


def stem_of(path: Path) -> str:
    """Returns a file's stem with its accents composed (NFC), so that stems from macOS and elsewhere compare equal."""
    return unicodedata.normalize("NFC", path.stem)


class Tree:
    """The folders and files under `root`, which are listed once, on first use."""

    def __init__(self, root: Path, image_suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> None:
        self.root = root
        self.image_suffixes = image_suffixes
        """The extensions of the files that may be photos or masks."""
        self.skipped: list[Path] = []
        """The folders that this program wrote. Reading `folders` fills it."""

    @functools.cached_property
    def folders(self) -> dict[Path, list[Path]]:
        """Returns each folder's files, with shallower folders first and without those that this program wrote."""
        files_by_folder: dict[Path, list[Path]] = {}
        waiting = collections.deque([self.root])
        visited = set()  # Links may lead to a folder twice.
        while waiting:
            folder = waiting.popleft()
            if folder.resolve() in visited or len(self.parts(folder)) > MAX_DEPTH:
                continue
            visited.add(folder.resolve())
            is_folder = {path: path.is_dir() for path in entries(folder)}
            if folder != self.root and any((folder / marker).exists() for marker in _OUTPUT_MARKERS):
                self.skipped.append(folder)
                continue
            files_by_folder[folder] = [path for path in is_folder if not is_folder[path]]
            waiting.extend(path for path in is_folder if is_folder[path])
        return files_by_folder

    def parts(self, path: Path) -> tuple[str, ...]:
        """Returns the names in a path below the root."""
        return path.relative_to(self.root).parts

    def id_prefix(self, folder: Path) -> str:
        """Returns a folder's path below the root, such as `a/b/`, to keep its images' ids apart from other folders'."""
        return "/".join([*self.parts(folder), ""])

    def id_of(self, file: Path) -> str:
        """Returns a file's path below the root without its extension, such as `a/b/7`, to serve as a sample's id."""
        return "/".join(self.parts(file.with_suffix("")))

    def files(self, *suffixes: str) -> list[Path]:
        """Returns the files with one of these lower-case extensions, shallower ones first."""
        return [path for paths in self.folders.values() for path in paths if path.suffix.lower() in suffixes]

    def named(self, *names: str) -> list[Path]:
        """Returns the files, and then the folders, with one of these lower-case names."""
        files = (path for paths in self.folders.values() for path in paths)
        return [path for path in (*files, *self.folders) if path.name.lower() in names]

    def images_in(self, folder: Path) -> list[Path]:
        """Returns the image files directly in a folder, whether they are photos or masks."""
        return self._images_by_folder.get(folder, [])

    @functools.cached_property
    def _images_by_folder(self) -> dict[Path, list[Path]]:
        return {
            folder: [path for path in paths if path.suffix.lower() in self.image_suffixes]
            for folder, paths in self.folders.items()
        }

    @functools.cached_property
    def image_folders(self) -> list[Path]:
        """Returns the folders that directly hold image files, whether those are photos or masks."""
        return [folder for folder in self.folders if self.images_in(folder)]

    def split_of(self, path: Path) -> str | None:
        """Returns train, val or test, by the last such word in the path below the root, or None."""
        return split_in("/".join(self.parts(path)))

    @functools.cached_property
    def _images_by_stem(self) -> dict[str, list[Path]]:
        by_stem: dict[str, list[Path]] = {}
        for path in self.files(*IMAGE_SUFFIXES):
            by_stem.setdefault(_folded(path.stem), []).append(path)
        return by_stem

    def images_named(self, written: str, label_file: Path, *, beside_first: bool = False) -> list[Path]:
        """Returns the image that a path in a label file most likely means; several if they tie, and none if absent.

        Args:
            written: The path as the label file has it. It may be stale, from Windows, or quoted as in a URL.
            label_file: The file in which it is written.
            beside_first: Whether an image in that file's folder wins over any other.
        """
        for text in (written, urllib.parse.unquote(written)):
            *folders, name = map(_folded, re.split(r"[/\\]", text))
            candidates = self._images_with_stem_of(name, label_file)
            if candidates:
                break
        if len(candidates) <= 1:
            return candidates

        def rank(path: Path) -> tuple[int, ...]:
            """Returns the evidence for a candidate, the weightiest first."""
            is_beside = beside_first and path.parent == label_file.parent
            is_photo = not self._may_be_mask(path, label_file)
            same_extension = _folded(path.name) == name
            same_folders = common_prefix_length(reversed(folders), map(_folded, reversed(self.parts(path.parent))))
            same_split = self.split_of(path) == self.split_of(label_file)
            same_letter_case = written.endswith(path.name)
            nearness = common_prefix_length(path.parts, label_file.parts)
            return is_beside, is_photo, same_extension, same_folders, same_split, same_letter_case, nearness

        best = max(map(rank, candidates))
        return [path for path in candidates if rank(path) == best]

    def _images_with_stem_of(self, name: str, label_file: Path) -> list[Path]:
        """Returns the images with this folded name, or with its stem and another extension unless they may be masks.

        People convert images, so the extension may differ. But masks have their photos' stems, and must not stand in.
        """
        stem, suffix = os.path.splitext(name)
        same_stem = self._images_by_stem.get(stem if suffix in IMAGE_SUFFIXES else name, [])
        return [path for path in same_stem if _folded(path.name) == name or not self._may_be_mask(path, label_file)]

    def _may_be_mask(self, path: Path, label_file: Path) -> bool:
        """Returns whether an image's folder is named like masks. JPEGs and files beside the label file are photos."""
        if path.parent == label_file.parent or path.suffix.lower() in JPEG_SUFFIXES:
            return False
        folder_names = [name for name in self.parts(path.parent) if without_split(name)]
        return bool(folder_names and _MASK_WORD.search(words_of(folder_names[-1])))


def common_prefix_length(first: Iterable[str], second: Iterable[str]) -> int:
    """Returns how many items at the start of two sequences are equal."""
    count = 0
    for one, other in zip(first, second, strict=False):
        if one != other:
            break
        count += 1
    return count


def _folded(name: str) -> str:
    """Returns a name in a form that ignores letter case and the encoding of accents."""
    return unicodedata.normalize("NFC", name).casefold()
