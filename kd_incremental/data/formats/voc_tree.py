"""VOC's tree with other classes, as tutorials and labelme's converter write it."""

from pathlib import Path

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import pair_files
from kd_incremental.data.formats.shared.split_lists import Finder
from kd_incremental.data.formats.shared.tree import Tree, split_in
from kd_incremental.data.io.lists import read_paths
from kd_incremental.data.samples import Pair

TITLE = "VOC's layout"


def _mask_roots(tree: Tree) -> list[Path]:
    """The folders of masks. Older labelme puts arrays in SegmentationClass, and the pictures beside it."""
    roots = tree.named("segmentationclasspng") or tree.named("segmentationclass")
    return [root for root in roots if any(folder.is_relative_to(root) for folder in tree.image_folders)]


def fits(tree: Tree) -> bool:
    return bool(_mask_roots(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    contents = Contents(class_table(tree, config))
    roots = _mask_roots(tree)
    for masks in roots:
        prefix = tree.id_prefix(masks.parent) if len(roots) > 1 else ""
        pairs = _pairs(tree, masks, prefix)
        lists = _lists(tree, masks.parent)
        if not lists:
            contents.add(tree.split_of(masks), (pair for pair in pairs if pair.masks))
        finder = Finder(pairs)
        used = set() if lists else {pair.id for pair in pairs if pair.masks}
        for split, paths in lists.items():
            named = {
                sample.id: sample
                for parts in paths
                for sample in finder.find(parts) or [Pair(prefix + parts[-1], (), (), pairs[0].folders)]
                if split or sample.id not in used
            }
            contents.add(split, named.values())
            contents.listed = True
            used |= named.keys()
        if skipped := [pair.id for pair in pairs if pair.id not in used]:
            reason = "no list in ImageSets/Segmentation names them" if lists else "they have no mask"
            contents.warnings.append(f"Skipping {few(skipped)}: {reason}.")
    return contents


def _pairs(tree: Tree, masks: Path, prefix: str) -> list[Pair]:
    named = [path for name in ("jpegimages", "images", "pngimages") for path in tree.named(name)]
    beside = [path for path in named if path.parent == masks.parent]
    if not beside:
        raise InputError(f"{masks.parent} has masks but no JPEGImages. Export it with its images, or copy them there.")
    pairs = []
    for folder in (folder for folder in tree.image_folders if folder.is_relative_to(masks)):
        inner = folder.relative_to(masks)
        images = beside[0] / inner
        pairs += pair_files(
            tree.images_in(images), tree.images_in(folder), (images, folder), prefix + "/".join([*inner.parts, ""])
        )
    return pairs


def _lists(tree: Tree, root: Path) -> dict[str | None, list[list[str]]]:
    """The lines of each split's lists, if it has any. `trainval` repeats two others, so it comes last."""
    files = [
        file for file in tree.files(".txt") if file.parent.name.lower() == "segmentation" and file.is_relative_to(root)
    ]
    lists: dict[str | None, list[list[str]]] = {"train": [], "val": [], "test": [], None: []}
    for file in files:
        lists[split_in(file.stem)] += [parts for parts in read_paths(file) if parts[-1]]
    return {split: paths for split, paths in lists.items() if paths}
