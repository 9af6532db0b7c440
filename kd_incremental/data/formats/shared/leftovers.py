"""Saying what a folder holds that was not read: after a layout has fitted, or when none does."""

import collections
import re
from pathlib import Path

from kd_incremental.core.errors import few, listing
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.looks import look_like_masks
from kd_incremental.data.formats.shared.tree import Tree, stem_of, words_of
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.text import ends_of

NOT_CLASSES = re.compile(r"instance|segmentation.?object|visuali[sz]|overlay|preview|(?<![a-z])edges?(?![a-z])")
_UNREAD = {
    (
        ".npy",
        ".npz",
        ".mat",
        ".h5",
        ".nii",
        ".gz",
        ".nrrd",
        ".mha",
        ".dcm",
    ): "arrays and volumes are not read; save PNG files",
    (".zip", ".tar", ".tgz", ".rar", ".7z"): "archives inside the data are not unpacked; unpack them",
    (".heic", ".avif", ".jp2", ".exr"): "that kind of picture is not read; save PNG or JPEG files",
    (".mp4", ".avi", ".mov"): "videos are not read; save their frames",
}


def unused_pictures(tree: Tree, contents: Contents) -> list[str]:
    """A warning for the pictures that no sample has and no other warning names."""
    used = {path for samples in contents.splits.values() for sample in samples for path in sample.files}
    said = " ".join(contents.warnings)
    found = []
    for folder in tree.image_folders:
        unused = [path for path in tree.images_in(folder) if path not in used and path not in contents.expected]
        named = re.search(rf"{re.escape(str(folder))}[,:.]? ", f"{said} ") or any(
            re.search(rf"(?<!\w){re.escape(stem_of(path))}(?!\w)", said) for path in unused[:5]
        )
        if unused and not named and not NOT_CLASSES.search(words_of(folder.name)):
            kind = "masks" if look_like_masks(unused) else "photos"
            found.append(f"{len(unused)} in {_place(tree, folder)} (such as {unused[0].name}), which look like {kind}")
    return [f"These pictures are not used: {few(found)}."] if found else []


def what_was_found(tree: Tree) -> str:
    """The files by folder and kind, and the layout that came nearest."""
    counts = {
        folder: collections.Counter(p.suffix.lower() or "other" for p in paths)
        for folder, paths in tree.folders.items()
    }
    lines = [
        f"{_place(tree, folder)}: {', '.join(f'{count} {suffix}' for suffix, count in kinds.most_common(4))}"
        for folder, kinds in counts.items()
        if kinds
    ]
    lines += [f"{_place(tree, folder)}: skipped, since this program wrote it" for folder in tree.skipped]
    if not lines:
        return f"It holds {few(path.name for path in tree.root.iterdir()) or 'nothing'}, and no file."
    return f"It holds:{listing(lines, 12)}\n{_nearest(tree)}"


def _nearest(tree: Tree) -> str:
    if any((folder / "legend.txt").exists() for folder in (tree.root, *tree.skipped)):
        return "Those are masks and overlays from `predict`. For labels that can be read again, give it a --format."
    if any(b"<bndbox" in ends_of(file) for file in tree.files(".xml")[:3]):
        return "Nearest is VOC's layout, but the XML files hold only boxes, and there is no SegmentationClass folder."
    for suffixes, why in _UNREAD.items():
        if files := tree.files(*suffixes):
            return f"As for {files[0].name}: {why}."
    if any(b"region_shape_attributes" in ends_of(file) for file in tree.files(".csv")[:5]):
        return "Nearest is via, but this is its CSV export. Export the annotations as JSON."
    if files := tree.files(".json", ".xml"):
        if not files[0].stat().st_size:
            return f"{files[0].name} is empty, as after a failed export."
        return (
            f"Nearest are the tools' own formats, but {files[0].name} has none of the keys of COCO, labelme, CVAT, "
            "Label Studio, VIA or Supervisely. Export it as one of those."
        )
    if len(tree.image_folders) > 1:
        return (
            "Nearest is two_folders, but no folder is named like masks, or looks like the masks of another. If one "
            "holds them, name it with --mask_folder."
        )
    if tree.files(".txt", ".csv"):
        return "Nearest is yolo, but no text file is named after a photo and holds rows of a class and its points."
    if flat := [path for path in tree.files(*IMAGE_SUFFIXES)[:20] if look_like_masks([path])]:
        return f"{flat[0].name} looks like a mask, but its name pairs it with no photo. Name it as PHOTO_mask.png."
    return "There are photos and no labels." if tree.files(*IMAGE_SUFFIXES) else "There is no photo."


def _place(tree: Tree, folder: Path) -> str:
    return tree.id_prefix(folder) or "./"
