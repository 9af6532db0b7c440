"""One module for each format of labelled images, and the lists of them.

A format that `--dataset=folder` reads is called a layout. Its module has:
    TITLE: What messages call it.
    fits(tree): Returns whether the files seem to be in this layout, by a quick look.
    read(tree, config): Returns their `Contents`: the class list, and the samples of each split, not yet decoded.

A format that `predict` writes has a `FormatWriter`, which is a `shared.writer.Writer`.
"""

import contextlib
import dataclasses
import importlib
from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.class_folders import name_by_folders
from kd_incremental.data.formats.shared.contents import Contents, NoOutlinesError
from kd_incremental.data.formats.shared.leftovers import unused_pictures, what_was_found
from kd_incremental.data.formats.shared.rivals import (
    Found,
    choice_warning,
    choose,
    copies_warnings,
    reads_other_labels,
    what_it_reads,
)
from kd_incremental.data.formats.shared.split_lists import split_by_lists
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.stored_pixels import MASK_SUFFIXES
from kd_incremental.data.samples import Pair

_SHAPE_LAYOUTS = ("coco", "labelme", "cvat_xml", "label_studio", "via", "supervisely", "yolo")
# The modules of this folder, in the order in which they are tried.
LAYOUTS = (
    *("plain", "cvat", "voc_tree", "mmsegmentation", "nnunet", "cityscapes", "yolo_semantic"),
    *_SHAPE_LAYOUTS,
    *("roboflow", "two_folders", "same_name"),
)
# The module behind each value of `predict --format`.
WRITTEN_FORMATS = {"masks": "predicted_masks", "labelme": "labelme", "coco": "coco", "cvat": "cvat_xml", "yolo": "yolo"}


class _NoLayoutError(InputError):
    """No layout fits the files."""


def recognise(root: Path, config: DataConfig) -> tuple[str, str, Contents]:
    """Reads a folder in the layout that the flags name, or else in the one that fits best.

    MATLAB files often hold other things than masks, so they count only if the folder cannot be read without them.

    Returns:
        The layout's name, its title, and what it read.

    Raises:
        InputError: No layout fits, or the one that fits cannot read the files.
    """
    tree = Tree(root)
    try:
        return _recognise(tree, config)
    except InputError:
        if tree.files(".mat") and (found := _recognise_with_matlab(root, config)):
            return found
        raise


def _recognise_with_matlab(root: Path, config: DataConfig) -> Found | None:
    """Returns what is read if `.mat` files may be masks. It is None unless some are, and the images are pictures."""
    try:
        found = _recognise(Tree(root, MASK_SUFFIXES), config)
    except _NoLayoutError:
        return None
    pairs = [pair for pair in found.contents.pairs() if pair.images and pair.masks]
    suffixes = {(pair.images[0].suffix.lower(), pair.masks[0].suffix.lower()) for pair in pairs}
    return found if any(image in IMAGE_SUFFIXES and mask == ".mat" for image, mask in suffixes) else None


def _recognise(tree: Tree, config: DataConfig) -> Found:
    """Returns what the best layout reads, with its splits, its classes and its warnings complete."""
    asked = "two_folders" if config.mask_folder and config.layout == "auto" else config.layout
    rivals = [_first_that_fits(tree, config, asked)]
    if asked == "auto":
        rivals += _rivals_of(rivals[0], tree, config)
    found = choose(tree, rivals)
    contents = found.contents
    contents.warnings += contents.tallied_warnings()
    if found.layout != "plain":
        split_by_lists(tree, contents)
    contents.warnings += unused_pictures(tree, contents) + copies_warnings(tree, found)
    if len(rivals) > 1:
        contents.warnings.insert(0, choice_warning(tree, found, rivals))
    if config.mask_suffix:
        _keep_masks_ending_in(contents, config.mask_suffix)
    folders_name_classes = name_by_folders(tree, config, contents)
    if contents.ambiguity and not folders_name_classes:
        raise InputError(contents.ambiguity)
    return found


def _read(name: str, tree: Tree, config: DataConfig, forced: bool = False) -> Found | None:
    """Returns what a layout reads, or None if it does not fit and is not `forced`."""
    layout = importlib.import_module(f"{__name__}.{name}")
    if not forced and not layout.fits(tree):
        return None
    return Found(name, layout.TITLE, layout.read(tree, config))


def _first_that_fits(tree: Tree, config: DataConfig, asked: str) -> Found:
    """Returns what the layout `asked` reads, or for `auto` the first that fits. Raises InputError if none does."""
    names = LAYOUTS if asked == "auto" else (asked,)
    # These two are read whenever they are asked for, and say themselves what is missing.
    forced = asked in ("plain", "two_folders")
    refusals = []
    for position, name in enumerate(names):
        try:
            if found := _read(name, tree, config, forced):
                return found
        except NoOutlinesError as error:  # Many sets bring boxes for detection beside their masks.
            refusals.append(error)
        except InputError as error:
            if others := _readable(names[position + 1 :], tree, config):
                raise InputError(f"{error}\nAnother layout fits too: {what_it_reads(tree, others[0])}.") from error
            raise
    if refusals:
        raise refusals[0]
    wanted = "labelled images" if asked == "auto" else f"export of --layout={asked}"
    raise _NoLayoutError(
        f"Found no {wanted} under {tree.root}. {what_was_found(tree)} "
        "docs/data-formats.md lists what --data_dir may hold."
    )


def _rivals_of(first: Found, tree: Tree, config: DataConfig) -> list[Found]:
    """Returns what the later layouts read, where they have labels that no earlier one has."""
    later = LAYOUTS[LAYOUTS.index(first.layout) + 1 :]
    pictures = {path for folder in tree.image_folders for path in tree.images_in(folder)}
    if pictures <= first.contents.files() | first.contents.expected:  # No picture is left to be a mask.
        later = tuple(name for name in later if name in _SHAPE_LAYOUTS)
    rivals: list[Found] = []
    for other in _readable(later, tree, config):
        if all(reads_other_labels(earlier, other) for earlier in (first, *rivals)):
            rivals.append(other)
    return rivals


def _readable(names: Sequence[str], tree: Tree, config: DataConfig) -> list[Found]:
    """Returns what each of these layouts reads, if it fits and finds labelled images without an error."""
    readings = []
    for name in names:
        with contextlib.suppress(InputError):
            found = _read(name, tree, config)
            if found and found.labelled():
                readings.append(found)
    return readings


def _keep_masks_ending_in(contents: Contents, suffix: str) -> None:
    """Removes from each pair the masks whose stems do not end in `--mask_suffix`."""

    def with_chosen_masks(pair: Pair) -> Pair:
        return dataclasses.replace(pair, masks=[path for path in pair.masks if path.stem.endswith(suffix)])

    contents.change_pairs(with_chosen_masks)
