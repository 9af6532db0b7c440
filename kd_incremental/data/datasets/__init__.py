"""One module for each data set, and the list of them.

Each has `source(roots, config)`, which returns a `Source`, and either `CLASSES` or `classes(roots, config)`. `roots`
are the folders in which the user's files may be. Importing this package does not import TensorFlow.
"""

import importlib
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import FOLDER_FLAGS, DataConfig
from kd_incremental.data.io import download
from kd_incremental.data.io.archives import unpacked_export
from kd_incremental.data.samples import Source

# For each value of `--dataset`: its module, and its default scenario.
DATASETS = {
    "shapes": ("shapes", "4-2"),
    "voc": ("voc", "19-1"),
    "msrc": ("msrc", "19-1"),
    "folder": ("user_data", "joint"),
    "ade20k": ("ade20k", "100-50"),
    "cityscapes": ("cityscapes", "13-5"),
    "camvid": ("camvid", "9-1"),
}


def list_classes(config: DataConfig) -> tuple[Class, ...]:
    """Returns the classes of `config.dataset`. A data set with fixed classes needs no files for this."""
    module = _module(config)
    return getattr(module, "CLASSES", None) or module.classes(_roots(config), config)


def paper_frequency_order(config: DataConfig) -> Sequence[str]:
    """Returns the class names in the order of the paper's frequency tables, or none if the paper lacks the data set."""
    return getattr(_module(config), "BY_FREQUENCY", ())


def find_source(config: DataConfig) -> Source:
    """Returns the classes and samples of `config.dataset`, which is downloaded or unpacked first if need be."""
    return _module(config).source(_roots(config), config)


def _module(config: DataConfig) -> ModuleType:
    module, _ = DATASETS[config.dataset]
    return importlib.import_module(f"{__name__}.{module}")


def _roots(config: DataConfig) -> list[Path]:
    """Checks the flags, and returns the folders in which to look for the files, after any download and unpacking."""
    given = [name for name in FOLDER_FLAGS if getattr(config, name) != getattr(DataConfig, name)]
    if given and config.dataset != "folder":
        raise InputError(f"--{given[0]} is for --dataset=folder, and --dataset={config.dataset} has its own layout.")
    if config.dataset == "shapes":
        if config.data_dir:
            raise InputError("--data_dir was given, but --dataset=shapes is drawn in code. Name the --dataset too.")
        return []
    if not config.data_dir:
        if config.dataset not in download.ARCHIVES:
            raise InputError(f"--dataset={config.dataset} needs --data_dir, the folder that holds its files.")
        return download.fetch(config.dataset, config.cache)
    folder = Path(config.data_dir).resolve()  # One cache, however the path is written.
    if folder.is_file():
        folder = unpacked_export(folder, config.cache)
    if not folder.is_dir():
        raise InputError(f"--data_dir={folder} is not a folder.")
    return [folder, *download.unpack_found(config.dataset, folder, config.cache)]
