"""Masks of one colour on black whose folders name their classes, as in `crack/masks/` or `masks/crack/`."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import Color, name_key
from kd_incremental.core.errors import few
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, table_of
from kd_incremental.data.formats.shared.looks import WHITE, are_black_and_white, marks_in
from kd_incremental.data.formats.shared.tree import Tree, split_in, without_split
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.samples import Pair

_MASK_WORDS = re.compile(r"(?i)(?<![a-z])(masks?|labels?|gts?|ground.?truth|annotations?|images?|imgs?)(?![a-z])")
# Digits and words that show a folder to group masks by something other than their class.
_NOT_A_CLASS_NAME = re.compile(
    r"(?i)\d|(?<![a-z])(batch|part|set|day|scene|seq|sequence|video|camera|cam|site|patient|subject|fold|left|right|"
    r"png|tiff?|jpe?g|bmp|old|new|final|fixed|raw|annotator|rater|reader|observer|expert|manual|"
    r"aug|augmented|augmentations?|originals?|(mon|tues|wednes|thurs|fri|satur|sun)day)(?![a-z])"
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


def name_by_folders(tree: Tree, config: DataConfig, contents: Contents) -> bool:
    """Gives each mask in `contents` the class that its folder names, and returns whether it did.

    It does so only if the masks' own colours or values say no more than the folders do, and the class list, if there
    is one, has all those names.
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
    marks = _marks_by_class(config, masks_by_folder, class_of_folder)
    photos_have_layers = any(len({path.parent for path in pair.masks}) > 1 for pair in pairs)
    if _marks_name_the_classes(marks, contents.table, photos_have_layers):
        contents.notes.append(f"The masks' own colours or values give the classes, not the folders {few(class_names)}.")
        return False
    contents.table = contents.table or table_of(class_names, tree.root)

    def with_layers(pair: Pair) -> Pair:
        return dataclasses.replace(pair, layers=tuple(class_of_folder[path.parent] for path in pair.masks))

    contents.drawn = True
    contents.change_pairs(with_layers)
    all_white = all(colors <= {WHITE} for colors in marks.values())
    look = "are black and white" if all_white else "of each folder have one colour on black"
    message = (
        f"The masks {look}, so their folders name the classes: {few(class_names)}. "
        "If they all show one class, give a --class_list with the lines `background` and its name."
    )
    if any(len(pair.masks) > 1 for pair in pairs):
        contents.notes.append(message)
    else:  # Folders that share no photo may be sources or diagnoses instead, which only the user can tell.
        contents.warnings.append(message)
    return True


def _marks_by_class(
    config: DataConfig, masks_by_folder: dict[Path, list[Path]], class_of_folder: dict[Path, str]
) -> dict[str, set[Color]]:
    """Returns the colours other than black in the masks of each class's folders.

    A rare colour counts too, so all the masks are read, once: what they hold is kept in the cache.
    """

    def scan() -> list[list[list[int]]]:
        in_folders = (set().union(*in_order(marks_in, paths, min(cores(), 4))) for paths in masks_by_folder.values())
        return [sorted(map(list, colors)) for colors in in_folders]

    all_masks = [path for paths in masks_by_folder.values() for path in paths]
    marks: dict[str, set[Color]] = {}
    for folder, colors in zip(masks_by_folder, cached_index(config, "marks", all_masks, scan), strict=True):
        marks.setdefault(name_key(class_of_folder[folder]), set()).update(map(tuple, colors))
    return marks


def _marks_name_the_classes(marks: dict[str, set[Color]], table: ClassTable | None, photos_have_layers: bool) -> bool:
    """Returns whether the masks' colours tell their classes, so that the folders must not.

    Args:
        marks: The colours other than black, by the class that their folder would give them.
        table: The data's class list, if it has one.
        photos_have_layers: Whether a photo has masks in several folders, which only the folders can then tell apart.
    """
    if any(len(colors) > 1 for colors in marks.values()):
        return True
    all_marks = set[Color]().union(*marks.values())
    if photos_have_layers or all_marks <= {WHITE}:
        return False
    if table and (table.colored or len(all_marks) > 1):
        listed = {item.color for item in table.classes} | {(item.id,) * 3 for item in table.classes}
        if all_marks - {WHITE} <= listed:
            return True
    # One colour for all says nothing, and one for each folder says the same as the folders, without the names.
    return 1 < len(all_marks) < sum(map(bool, marks.values()))
