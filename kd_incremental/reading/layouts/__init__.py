"""One module for each layout of `--dataset=folder`. Each has `TITLE`, `fits(tree)` and `read(tree, config)`."""

import importlib
from pathlib import Path
from types import ModuleType

from kd_incremental.core.errors import InputError
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.settings.config import LAYOUTS, DataConfig


def recognise(root: Path, config: DataConfig) -> tuple[Tree, str, ModuleType]:
    """The first of `LAYOUTS` that fits, or the one that the flags name."""
    tree = Tree(root)
    chosen = "two_folders" if config.mask_folder and config.layout == "auto" else config.layout
    for name in LAYOUTS if chosen == "auto" else (chosen,):
        layout = importlib.import_module(f"{__name__}.{name}")
        if layout.fits(tree) or name == chosen in ("plain", "two_folders"):
            return tree, name, layout
    held = ", ".join(sorted(path.name for path in root.iterdir())[:8]) or "nothing"
    raise InputError(
        f"Found no {'labelled images' if chosen == 'auto' else f'export of --layout={chosen}'} under {root}, which "
        f"holds {held}. --data_dir must be what a labelling tool wrote (docs/exports.md). If it has a folder of masks "
        "under an unusual name, give that with --mask_folder."
    )
