"""VOC's tree with other classes, as tutorials and labelme's converter write it."""

from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.pairing import pair_files
from kd_incremental.data.formats.shared.split_lists import Finder
from kd_incremental.data.formats.shared.tree import Tree, split_in
from kd_incremental.data.io.lists import read_paths
from kd_incremental.data.samples import Pair

TITLE = "VOC's layout"


def _mask_roots(tree: Tree) -> list[Path]:
    """Returns each `SegmentationClass/` that holds images, or each `SegmentationClassPNG/` if there are such folders.

    Older versions of labelme put arrays in the first, and the pictures in the second.
    """
    roots = tree.named("segmentationclasspng") or tree.named("segmentationclass")
    return [root for root in roots if any(folder.is_relative_to(root) for folder in tree.image_folders)]


def fits(tree: Tree) -> bool:
    return bool(_mask_roots(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs that the lists in `ImageSets/Segmentation/` name, or without lists all that have a mask."""
    contents = Contents(class_table(tree, config))
    mask_roots = _mask_roots(tree)
    for mask_root in mask_roots:
        prefix = tree.id_prefix(mask_root.parent) if len(mask_roots) > 1 else ""
        pairs = _pairs(tree, mask_root, prefix)
        lists = _lists(tree, mask_root.parent)
        if lists:
            used_ids = _add_listed(contents, pairs, lists, prefix)
            why_skipped = "no list in ImageSets/Segmentation names them"
        else:
            with_masks = [pair for pair in pairs if pair.masks]
            contents.add(tree.split_of(mask_root), with_masks)
            used_ids = {pair.id for pair in with_masks}
            why_skipped = "they have no mask"
        if skipped := [pair for pair in pairs if pair.id not in used_ids]:
            contents.tally(f"Skipping {{names}}: {why_skipped}.", mask_root, [pair.id for pair in skipped])
            contents.reported.update(path for pair in skipped for path in pair.files)
    return contents


def _add_listed(
    contents: Contents, pairs: list[Pair], lists: dict[str | None, list[list[str]]], prefix: str
) -> set[str]:
    """Adds the pairs that each list names to its split, and returns all their ids.

    A line that names no pair gets one without files, so that decoding reports it.
    """
    finder = Finder(pairs)
    used_ids = set[str]()
    for split, lines in lists.items():
        samples = {}
        for parts in lines:
            for sample in finder.find(parts) or [Pair(prefix + parts[-1], (), (), pairs[0].folders)]:
                if split or sample.id not in used_ids:  # `trainval` adds only what no other list has.
                    samples[sample.id] = sample
        contents.add(split, samples.values())
        used_ids.update(samples)
    contents.splits_are_final = True
    return used_ids


def _pairs(tree: Tree, mask_root: Path, prefix: str) -> list[Pair]:
    """Returns the masks under `mask_root`, each subfolder's paired with the same subfolder of `JPEGImages/`."""
    named = [path for name in ("jpegimages", "images", "pngimages") for path in tree.named(name)]
    image_roots = [path for path in named if path.parent == mask_root.parent]
    if not image_roots:
        raise InputError(
            f"{mask_root.parent} has masks but no JPEGImages. Export it with its images, or copy them there."
        )
    pairs = []
    for masks in tree.image_folders:
        if masks.is_relative_to(mask_root):
            subfolder = masks.relative_to(mask_root)
            images = image_roots[0] / subfolder
            id_prefix = prefix + "/".join([*subfolder.parts, ""])
            pairs += pair_files(tree.images_in(images), tree.images_in(masks), (images, masks), id_prefix)
    return pairs


def _lists(tree: Tree, root: Path) -> dict[str | None, list[list[str]]]:
    """Returns the lines of each split's lists, as `read_paths` gives them. Splits without any are left out.

    Lists of no one split, such as `trainval`, come last under None, since they repeat the others.
    """
    files = [
        file for file in tree.files(".txt") if file.parent.name.lower() == "segmentation" and file.is_relative_to(root)
    ]
    lists: dict[str | None, list[list[str]]] = {"train": [], "val": [], "test": [], None: []}
    for file in files:
        lists[split_in(file.stem)] += [parts for parts in read_paths(file) if parts[-1]]
    return {split: paths for split, paths in lists.items() if paths}
