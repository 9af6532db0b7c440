"""One module for each layout of `--dataset=folder`. Each has `TITLE`, `fits(tree)` and `read(tree, config)`."""

import importlib
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.reading.layouts.contents import Contents, NoOutlinesError
from kd_incremental.reading.layouts.split_lists import split_by_lists
from kd_incremental.reading.layouts.tree import Tree

# The modules of this folder, in the order in which they are tried.
LAYOUTS = ("plain", "cvat", "voc_tree", "mmsegmentation", "coco", "labelme", "yolo", "roboflow", "two_folders")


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
            return name, layout.TITLE, contents
    if refusals:
        raise refusals[0]
    held = ", ".join(sorted(path.name for path in root.iterdir())[:8]) or "nothing"
    raise InputError(
        f"Found no {'labelled images' if chosen == 'auto' else f'export of --layout={chosen}'} under {root}, which "
        f"holds {held}. --data_dir must be what a labelling tool wrote (docs/layouts.md). If it has a folder of masks "
        "under an unusual name, give that with --mask_folder."
    )
