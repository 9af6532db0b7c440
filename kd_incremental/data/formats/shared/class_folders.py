"""Black-and-white masks whose folders name their classes, as in `crack/masks/` or `masks/crack/`."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import name_key, names_of
from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.contents import Contents, table_of
from kd_incremental.data.formats.shared.looks import are_black_and_white
from kd_incremental.data.formats.shared.tree import Tree, split_in, without_split
from kd_incremental.data.samples import Pair

_MASK_WORDS = re.compile(r"(?i)(?<![a-z])(masks?|labels?|gts?|ground.?truth|annotations?|images?|imgs?)(?![a-z])")
_OTHER_GROUPS = re.compile(
    r"(?i)\d|(?<![a-z])(batch|part|set|day|scene|seq|sequence|video|camera|cam|site|patient|subject|fold|left|right|"
    r"png|tiff?|jpe?g|bmp|old|new|final|fixed|raw|annotator|rater|reader|observer|expert|manual|(mon|tues|wednes|thurs|fri|satur|sun)day)(?![a-z])"
)


def classes_named_by(tree: Tree, folders: Sequence[Path]) -> dict[Path, str]:
    """The class of each folder of masks. Empty unless the last word in which their paths differ could name one."""
    places = {folder: [_word(part) for part in tree.parts(folder) if without_split(part)] for folder in folders}
    if len({*map(len, places.values())}) != 1:
        return {}
    differing = [words for words in zip(*places.values(), strict=True) if len({*map(name_key, words)}) > 1]
    differing = [words for words in differing if not all(map(split_in, words))]
    if not differing or not all(word and not _OTHER_GROUPS.search(word) for word in differing[-1]):
        return {}
    return dict(zip(places, differing[-1], strict=True))


def _word(folder_name: str) -> str:
    return _MASK_WORDS.sub("", re.sub(r"^\d+[\W_]+", "", folder_name)).strip(" _-.")


def name_by_folders(tree: Tree, contents: Contents) -> bool:
    """Gives each mask the class of its folder, if the class list is absent or agrees. Returns whether it did."""
    pairs = [sample for samples in contents.splits.values() for sample in samples if isinstance(sample, Pair)]
    masks: dict[Path, list[Path]] = {}
    for path in (path for pair in pairs for path in pair.masks):
        masks.setdefault(path.parent, []).append(path)
    named = classes_named_by(tree, list(masks))
    listed = {*map(name_key, names_of(contents.table.classes))} if contents.table else None
    if not named or not all(map(are_black_and_white, masks.values())):
        return False
    if listed is not None and not {*map(name_key, named.values())} <= listed:
        return False
    contents.table = contents.table or table_of(named.values(), tree.root)
    contents.drawn = True
    for samples in contents.splits.values():
        for place, pair in enumerate(samples):
            if isinstance(pair, Pair):
                samples[place] = dataclasses.replace(pair, layers=tuple(named[path.parent] for path in pair.masks))
    # Folders that share no photo may be sources or diagnoses instead, which only the user can tell.
    (contents.notes if any(len(pair.masks) > 1 for pair in pairs) else contents.warnings).append(
        f"The masks are black and white, so their folders name the classes: {few(dict.fromkeys(named.values()))}. "
        "If they all show one class, give a --class_list with the lines `background` and its name."
    )
    return True
