"""A mask beside its photo, under the same name in another file format: `X.png` for `X.jpg`, `X.bmp` or `X.tif`."""

from pathlib import Path

from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.looks import has_many_values, look_like_masks
from kd_incremental.data.formats.shared.pairing import count_complete, drop_unlabelled, pair_files
from kd_incremental.data.formats.shared.tree import JPEG_SUFFIXES, Tree
from kd_incremental.data.samples import Pair

TITLE = "masks with the names of the photos beside them"


def _mask_suffixes(files: list[Path]) -> set[str]:
    """Returns the extensions whose files are the masks of the other files, going by what they hold; or none."""
    by_suffix: dict[str, list[Path]] = {}
    for path in files:
        by_suffix.setdefault(path.suffix.lower(), []).append(path)
    if len(by_suffix) < 2:
        return set()
    flat = {suffix for suffix, paths in by_suffix.items() if look_like_masks(paths)}
    suffixes = flat.difference(JPEG_SUFFIXES) or flat
    if len(suffixes) == len(by_suffix):  # A photo of a few things on pure black is as flat as a mask.
        suffixes = {suffix for suffix in suffixes if not has_many_values(by_suffix[suffix])}
    return suffixes if len(suffixes) < len(by_suffix) else set()


def _pairs(tree: Tree, folder: Path, prefix: str = "") -> list[Pair]:
    """Returns a folder's photos paired with the files of another format that look like masks, if most pair up."""
    files = tree.images_in(folder)
    mask_suffixes = _mask_suffixes(files)
    if not mask_suffixes:
        return []
    photos = [path for path in files if path.suffix.lower() not in mask_suffixes]
    masks = [path for path in files if path.suffix.lower() in mask_suffixes]
    pairs = pair_files(photos, masks, (folder, folder), prefix)
    mostly_paired = 2 * count_complete(pairs) > len(photos)
    return pairs if mostly_paired else []


def fits(tree: Tree) -> bool:
    return any(_pairs(tree, folder) for folder in tree.image_folders)


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs of each folder in which most photos have a mask."""
    contents = Contents(class_table(tree, config))
    several_folders = len(tree.image_folders) > 1
    for folder in tree.image_folders:
        pairs = _pairs(tree, folder, tree.id_prefix(folder) if several_folders else "")
        contents.add(tree.split_of(folder), drop_unlabelled(pairs, contents))
    return contents
