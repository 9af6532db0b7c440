"""Ultralytics' semantic layout: `images/` and `masks/`, and a YAML file with `names` and perhaps a `label_mapping`.

The masks hold the numbers of the names, so 0 is the first name and not a background. 255 is void.
"""

import re
from pathlib import Path, PureWindowsPath

from kd_incremental.core.classes import VOID, VOID_COLOR, Class, is_background, name_key, voc_color
from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats import yolo
from kd_incremental.data.formats.shared.contents import Contents, class_list_files, table_of
from kd_incremental.data.formats.shared.looks import are_white_on_black
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.yolo_names import yaml_names
from kd_incremental.data.formats.two_folders import read_folders
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.text import ends_of, read_yaml_entry

TITLE = "Ultralytics' semantic masks"
_IGNORED = ("ignore_label", "", "~", "null", "255")  # The targets in a `label_mapping` that mean void.


def _files_with(tree: Tree, *keys: str) -> list[Path]:
    """Returns the YAML files that have one of the lower-case `keys`, by a quick search of their text."""
    pattern = rf"""\b({"|".join(keys)})["' ]*:""".encode()
    return [file for file in tree.files(".yaml", ".yml")[:100] if re.search(pattern, ends_of(file))]


def _semantic_files(tree: Tree) -> list[Path]:
    """Returns the YAML files that name classes and have a key that only this layout has."""
    with_names = _files_with(tree, "names")
    return [file for file in _files_with(tree, "masks_dir", "label_mapping") if file in with_names]


def _mask_folders(tree: Tree, yaml_files: list[Path]) -> dict[Path, Path]:
    """Returns the folder of masks for each folder of images: the same path with `masks_dir` for its last `images`."""
    entry = read_yaml_entry(yaml_files[0], "masks_dir") if yaml_files else None
    masks_dir = PureWindowsPath(entry.lower()).parts if entry and isinstance(entry, str) else ("masks",)
    by_path = {tuple(map(str.lower, tree.parts(folder))): folder for folder in tree.image_folders}
    masks_of = {}
    for path, folder in by_path.items():
        levels = [level for level, name in enumerate(path) if name == "images"]
        if levels and (masks := by_path.get((*path[: levels[-1]], *masks_dir, *path[levels[-1] + 1 :]))):
            masks_of[folder] = masks
    return masks_of


def fits(tree: Tree) -> bool:
    """Returns whether there are such folders, and a YAML file whose names are those of the masks' values.

    Without a key of this layout, the names may belong to YOLO rows instead, and a class list wins over them.
    """
    semantic_files = _semantic_files(tree)
    if not _files_with(tree, "names") or not _mask_folders(tree, semantic_files):
        return False
    if semantic_files:
        return True
    return not class_list_files(tree) and not yolo.fits(tree) and bool(yaml_names(_files_with(tree, "names")))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs, with the classes of `--class_list` or else of the YAML file. The folders give the splits."""
    semantic_files = _semantic_files(tree)
    masks_of = _mask_folders(tree, semantic_files)
    contents = read_folders(tree, config, list(masks_of), list(masks_of.values()))
    if config.class_list:
        return contents
    yaml_files = semantic_files or _files_with(tree, "names")
    found = yaml_names(yaml_files)
    if not found:
        raise InputError(f"{few(yaml_files)}: names must stand at the top level. Or list the names in --class_list.")
    file, names = found
    if len(names) == 1 and not is_background(*names.values()):  # Ultralytics then takes 1 for it, and 0 for the rest.
        names = dict(enumerate(["background", *names.values()]))
    mapping = _label_mapping(file, names)
    contents.table = _table(file, names, mapping)
    kept = {name_key(item.name) for item in contents.table.classes}
    if left_out := [name for name in names.values() if name_key(name) not in kept]:
        contents.warnings.append(f"Leaving out the classes that label_mapping gives no value: {few(left_out)}.")
    has_one_object = names.keys() == {0, 1} and is_background(names[0])
    masks = [path for pair in contents.pairs() for path in pair.masks]
    if has_one_object and not mapping and config.mask_encoding == "auto" and are_white_on_black(masks):
        contents.table = contents.table._replace(black_and_white=True)
        contents.notes.append(f"The masks are black and white, so 255 is {names[1]!r} and not void.")
    return contents


def _label_mapping(file: Path, names: dict[int, str]) -> dict[int, int]:
    """Returns the class number, or void, for each mask value that the file's `label_mapping` lists."""
    entry = read_yaml_entry(file, "label_mapping")
    if not entry or entry in _IGNORED:
        return {}
    if not isinstance(entry, dict):
        raise InputError(f"{file}: label_mapping must map each mask value to a class's number or to ignore_label.")
    mapping = {}
    for value, target in entry.items():
        is_void = target.lower() in _IGNORED
        is_class = re.fullmatch(r"[0-9]{1,9}", target) and int(target) in names
        if not re.fullmatch(r"-?[0-9]{1,9}", value) or not (is_void or is_class):
            raise InputError(
                f"{file}: label_mapping has `{value}: {target}`. It needs a mask value, and ignore_label or the number "
                f"of one of the names: {few(names)}."
            )
        mapping[int(value)] = VOID if is_void else int(target)
    return mapping


def _table(file: Path, names: dict[int, str], mapping: dict[int, int]) -> ClassTable:
    """Returns the classes under the values that the masks hold. A value that `mapping` omits stands for itself.

    Numbers that share a name are one class. The ignored values become a class `void`.
    """
    unmapped = {number: number for number in names if number not in mapping}
    values_by_name: dict[str, list[int]] = {}
    for value, target in (mapping | unmapped).items():
        name = "void" if target == VOID else names[target]
        values_by_name.setdefault(name_key(name), []).append(value)
    classes = []
    repeats: list[tuple[int, str]] = []
    for item in table_of([*names.values(), "void"], file).classes:
        values = values_by_name.get(name_key(item.name), [])
        if not values:
            continue
        # `predict` writes the first, so it is the class's own number if that reads back as the class.
        first, *others = sorted(values, key=lambda value: (value != item.id, value < 0, value))
        color = VOID_COLOR if item.name == "void" else voc_color(first)
        classes.append(Class(item.name, first, color))
        repeats += [(value, item.name) for value in others]
    return ClassTable(tuple(classes), file=file, repeats=tuple(repeats))
