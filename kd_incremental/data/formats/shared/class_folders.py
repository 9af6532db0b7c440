"""Black-and-white masks whose folders name their classes, as in `crack/masks/` or `masks/crack/`."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import name_key
from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.contents import Contents, table_of
from kd_incremental.data.formats.shared.looks import are_black_and_white
from kd_incremental.data.formats.shared.tree import Tree, split_in, without_split
from kd_incremental.data.samples import Pair

_MASK_WORDS = re.compile(r"(?i)(?<![a-z])(masks?|labels?|gts?|ground.?truth|annotations?|images?|imgs?)(?![a-z])")
# Digits and words that show a folder to group masks by something other than their class.
_NOT_A_CLASS_NAME = re.compile(
    r"(?i)\d|(?<![a-z])(batch|part|set|day|scene|seq|sequence|video|camera|cam|site|patient|subject|fold|left|right|"
    r"png|tiff?|jpe?g|bmp|old|new|final|fixed|raw|annotator|rater|reader|observer|expert|manual|"
    r"(mon|tues|wednes|thurs|fri|satur|sun)day)(?![a-z])"
)


def classes_named_by(tree: Tree, folders: Sequence[Path]) -> dict[Path, str]:
    """Returns the class name of each folder of masks, from the deepest level at which their paths differ.

    Levels that differ only by the split do not count. The result is empty unless every name could be a class's.
    """
    paths = {folder: [_bare_name(part) for part in tree.parts(folder) if without_split(part)] for folder in folders}
    if len({len(names) for names in paths.values()}) != 1:
        return {}
    differing_levels = [
        names
        for names in zip(*paths.values(), strict=True)
        if len({*map(name_key, names)}) > 1 and not all(map(split_in, names))
    ]
    if not differing_levels:
        return {}
    class_names = differing_levels[-1]
    if any(not name or _NOT_A_CLASS_NAME.search(name) for name in class_names):
        return {}
    return dict(zip(paths, class_names, strict=True))


def _bare_name(folder_name: str) -> str:
    """Returns a folder's name without a leading number and words such as `masks`: `01_crack_masks` gives `crack`."""
    unnumbered = re.sub(r"^\d+[\W_]+", "", folder_name)
    return _MASK_WORDS.sub("", unnumbered).strip(" _-.")


def name_by_folders(tree: Tree, contents: Contents) -> bool:
    """Gives each mask in `contents` the class that its folder names, and returns whether it did.

    It does so only if the masks are black and white, and the class list, if there is one, has all those names.
    """
    pairs = contents.pairs()
    masks_by_folder: dict[Path, list[Path]] = {}
    for pair in pairs:
        for path in pair.masks:
            masks_by_folder.setdefault(path.parent, []).append(path)
    class_of_folder = classes_named_by(tree, list(masks_by_folder))
    if not class_of_folder or not all(map(are_black_and_white, masks_by_folder.values())):
        return False
    class_names = list(dict.fromkeys(class_of_folder.values()))
    if contents.table:
        listed = {name_key(item.name) for item in contents.table.classes}
        if any(name_key(name) not in listed for name in class_names):
            return False
    else:
        contents.table = table_of(class_names, tree.root)

    def with_layers(pair: Pair) -> Pair:
        return dataclasses.replace(pair, layers=tuple(class_of_folder[path.parent] for path in pair.masks))

    contents.drawn = True
    contents.change_pairs(with_layers)
    message = (
        f"The masks are black and white, so their folders name the classes: {few(class_names)}. "
        "If they all show one class, give a --class_list with the lines `background` and its name."
    )
    if any(len(pair.masks) > 1 for pair in pairs):
        contents.notes.append(message)
    else:  # Folders that share no photo may be sources or diagnoses instead, which only the user can tell.
        contents.warnings.append(message)
    return True
