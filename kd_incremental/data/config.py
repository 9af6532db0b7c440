"""The settings that say which data to read, how to read it, and how to score on it."""

import os
from dataclasses import dataclass
from pathlib import Path

# The settings that only `--dataset=folder` takes.
FOLDER_FLAGS = (
    "layout",
    "class_list",
    "mask_folder",
    "mask_suffix",
    "class_attribute",
    "void",
    "background",
    "strokes",
    "boxes",
    "crowds",
    "intensity",
    "bands",
)
# All the settings that say how to read data, as opposed to how to score on it.
READING_FLAGS = ("dataset", "cache_dir", *FOLDER_FLAGS, "mask_encoding", "mask_orientation")


@dataclass(frozen=True, kw_only=True)
class DataConfig:
    """Holds the values of the data flags, under the flags' names. `--help` describes each of them."""

    dataset: str = "shapes"
    data_dir: str | None = None
    cache_dir: str | None = None
    layout: str = "auto"
    class_list: str | None = None
    mask_folder: str | None = None
    mask_suffix: str | None = None
    class_attribute: str | None = None
    void: tuple[str, ...] = ()
    background: str | None = None
    strokes: bool = False
    boxes: str = "auto"
    crowds: str = "auto"
    intensity: tuple[float, ...] | None = None
    bands: tuple[int, ...] | None = None
    mask_encoding: str = "auto"
    mask_orientation: str = "auto"
    holdout: bool = False
    eval_images: str = "seen"
    eval_background: str = "class"
    eval_later: str = "void"
    eval_crop: int = 0
    eval_limit: int = 0
    working_size: int | None = None
    uneven_fifth: bool = False
    """Holds out the images that `is_held_out` picks, however far their share is from a fifth.

    It is not a flag. Run folders of formats 1 and 2 need it to get the split that they were trained with.
    """

    @property
    def cache(self) -> Path:
        """Returns `--cache_dir`, or by default `kd_incremental` in the user's cache folder."""
        user_cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return Path(self.cache_dir) if self.cache_dir else user_cache / "kd_incremental"
