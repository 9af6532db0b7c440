"""One module for each format of labelled images, and the lists of them.

A format that `--dataset=folder` reads has `TITLE`, `fits(tree)` and `read(tree, config)`. One that `predict` writes has
a `FormatWriter`.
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
    """The name and title of the first of `LAYOUTS` that fits, or of the one that the flags name, and what it read."""
    tree = Tree(root)
    refusals = []
    chosen = "two_folders" if config.mask_folder and config.layout == "auto" else config.layout
    for name in LAYOUTS if chosen == "auto" else (chosen,):
        layout = importlib.import_module(f"{__name__}.{name}")
        if layout.fits(tree) or name == chosen in ("plain", "two_folders"):
            try:
                contents = layout.read(tree, config)
            except NoOutlinesError as error:  # Many sets bring boxes for detection beside their masks.
                refusals.append(error)
                continue
            if name != "plain":
                split_by_lists(tree, contents)
            contents.warnings += unused_pictures(tree, contents)
            _choose_masks(contents, config.mask_suffix)
            if not name_by_folders(tree, contents) and contents.rivals:
                raise InputError(contents.rivals)
            return name, layout.TITLE, contents
    if refusals:
        raise refusals[0]
    wanted = "labelled images" if chosen == "auto" else f"export of --layout={chosen}"
    raise InputError(
        f"Found no {wanted} under {root}. {what_was_found(tree)} docs/layouts.md lists what --data_dir may hold."
    )


def _choose_masks(contents: Contents, suffix: str | None) -> None:
    for samples in contents.splits.values() if suffix else ():
        for place, pair in enumerate(samples):
            if isinstance(pair, Pair):
                masks = [path for path in pair.masks if path.stem.endswith(str(suffix))]
                samples[place] = dataclasses.replace(pair, masks=masks)
