"""One module for each format of labelled images, and the lists of them.

A format that `--dataset=folder` reads is called a layout. Its module has:
    TITLE: What messages call it.
    fits(tree): Returns whether the files seem to be in this layout, by a quick look.
    read(tree, config): Returns their `Contents`: the class list, and the samples of each split, not yet decoded.

A format that `predict` writes has a `FormatWriter`, which is a `shared.writer.Writer`.
"""

import dataclasses
import importlib
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.class_folders import name_by_folders
from kd_incremental.data.formats.shared.contents import Contents, NoOutlinesError
from kd_incremental.data.formats.shared.leftovers import unused_pictures, what_was_found
from kd_incremental.data.formats.shared.split_lists import split_by_lists
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.samples import Pair

# The modules of this folder, in the order in which they are tried.
LAYOUTS = (
    *("plain", "cvat", "voc_tree", "mmsegmentation", "nnunet", "cityscapes"),
    *("coco", "labelme", "cvat_xml", "label_studio", "via", "supervisely", "yolo"),
    *("roboflow", "two_folders", "same_name"),
)
# The module behind each value of `predict --format`.
WRITTEN_FORMATS = {"masks": "predicted_masks", "labelme": "labelme", "coco": "coco", "cvat": "cvat_xml", "yolo": "yolo"}


def recognise(root: Path, config: DataConfig) -> tuple[str, str, Contents]:
    """Reads a folder in the layout that the flags name, or else in the first of `LAYOUTS` that fits.

    Returns:
        The layout's name, its title, and what it read.

    Raises:
        InputError: No layout fits, or the one that fits cannot read the files.
    """
    tree = Tree(root)
    refusals = []
    chosen = "two_folders" if config.mask_folder and config.layout == "auto" else config.layout
    names = LAYOUTS if chosen == "auto" else (chosen,)
    # These two are read whenever they are asked for, and say themselves what is missing.
    forced = chosen in ("plain", "two_folders")
    for name in names:
        layout = importlib.import_module(f"{__name__}.{name}")
        if not layout.fits(tree) and not forced:
            continue
        try:
            contents = layout.read(tree, config)
        except NoOutlinesError as error:  # Many sets bring boxes for detection beside their masks.
            refusals.append(error)
            continue
        if name != "plain":
            split_by_lists(tree, contents)
        contents.warnings += unused_pictures(tree, contents)
        if config.mask_suffix:
            _keep_masks_ending_in(contents, config.mask_suffix)
        folders_name_classes = name_by_folders(tree, contents)
        if contents.ambiguity and not folders_name_classes:
            raise InputError(contents.ambiguity)
        return name, layout.TITLE, contents
    if refusals:
        raise refusals[0]
    wanted = "labelled images" if chosen == "auto" else f"export of --layout={chosen}"
    raise InputError(
        f"Found no {wanted} under {root}. {what_was_found(tree)} docs/layouts.md lists what --data_dir may hold."
    )


def _keep_masks_ending_in(contents: Contents, suffix: str) -> None:
    """Removes from each pair the masks whose stems do not end in `--mask_suffix`."""

    def with_chosen_masks(pair: Pair) -> Pair:
        return dataclasses.replace(pair, masks=[path for path in pair.masks if path.stem.endswith(suffix)])

    contents.change_pairs(with_chosen_masks)
