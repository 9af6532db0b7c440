"""One module for each layout of `--dataset=folder`. Each has `TITLE`, `fits(tree)` and `read(tree, config)`."""

import dataclasses
import importlib
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.reading.layouts.class_folders import name_by_folders
from kd_incremental.reading.layouts.contents import Contents, NoOutlinesError
from kd_incremental.reading.layouts.leftovers import unused_pictures, what_was_found
from kd_incremental.reading.layouts.split_lists import split_by_lists
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.reading.samples import Pair

# The modules of this folder, in the order in which they are tried.
LAYOUTS = (
    *("plain", "cvat", "voc_tree", "mmsegmentation", "nnunet", "cityscapes"),
    *("coco", "labelme", "cvat_xml", "label_studio", "via", "supervisely", "yolo"),
    *("roboflow", "two_folders", "same_name"),
)


def recognise(root: Path, config: DataConfig) -> tuple[str, str, Contents]:
    """The name and title of the first of `LAYOUTS` that fits, or of the one that the flags name, and what it read."""
    tree, refusals = Tree(root), []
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
