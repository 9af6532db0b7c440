"""VOC's tree with other classes, as tutorials and labelme's converter write it."""

from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.reading.layouts.export import Export, class_table, few
from kd_incremental.reading.layouts.pairing import pair_files
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.reading.lists import read_ids
from kd_incremental.reading.samples import Pair
from kd_incremental.reading.text import read_lines
from kd_incremental.settings.config import DataConfig

TITLE = "VOC's layout"


def _mask_roots(tree: Tree) -> list[Path]:
    """Older labelme puts arrays in SegmentationClass, and the pictures beside it."""
    roots = tree.named("segmentationclasspng") or tree.named("segmentationclass")
    return [root for root in roots if any(folder.is_relative_to(root) for folder in tree.image_folders)]


def fits(tree: Tree) -> bool:
    return bool(_mask_roots(tree))


def read(tree: Tree, config: DataConfig) -> Export:
    export, roots = Export(class_table(tree, config)), _mask_roots(tree)
    for masks in roots:
        prefix = "/".join([*tree.parts(masks.parent), ""]) if len(roots) > 1 else ""
        pairs, lists = _pairs(tree, masks, prefix), _lists(tree, masks.parent)
        if not lists:
            export.add(tree.split_of(masks), (pair for pair in pairs if pair.masks))
        by_stem: dict[str, list[Pair]] = {}
        for pair in pairs:
            by_stem.setdefault(pair.id.rpartition("/")[2], []).append(pair)
        for split, ids in lists.items():
            for name in ids:
                export.add(split, by_stem.get(name) or [Pair(prefix + name, (), (), pairs[0].folders)])
        listed = {name for ids in lists.values() for name in ids}
        used = {stem for stem, found in by_stem.items() if (stem in listed if lists else found[0].masks)}
        if skipped := sorted(by_stem.keys() - used):
            reason = "no list in ImageSets/Segmentation names them" if lists else "they have no mask"
            export.warnings.append(f"Skipping {few(skipped)}: {reason}.")
    return export


def _pairs(tree: Tree, masks: Path, prefix: str) -> list[Pair]:
    beside = [
        path
        for name in ("jpegimages", "images", "pngimages")
        for path in tree.named(name)
        if path.parent == masks.parent
    ]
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


def _lists(tree: Tree, root: Path) -> dict[str | None, list[str]]:
    """Tools leave empty lists for unused splits, and `trainval` repeats two others."""
    files = [
        file for file in tree.files(".txt") if file.parent.name.lower() == "segmentation" and file.is_relative_to(root)
    ]
    lists: dict[str | None, list[str]] = {}
    for file in files:
        if read_lines(file):
            lists.setdefault(tree.split_of(tree.root / file.name), []).extend(read_ids(file))
    others, named = lists.pop(None, []), {name for ids in lists.values() for name in ids}
    if rest := [name for name in dict.fromkeys(others) if name not in named]:
        lists[None] = rest
    return lists
