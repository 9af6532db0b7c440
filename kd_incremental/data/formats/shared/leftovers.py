"""Messages about files that were not read: those that a layout left over, or all of them when no layout fits."""

import collections
import re
from pathlib import Path

from kd_incremental.core.errors import few, listing
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.looks import look_like_masks
from kd_incremental.data.formats.shared.tree import Tree, stem_of, words_of
from kd_incremental.data.io.images import IMAGE_SUFFIXES
from kd_incremental.data.io.text import ends_of

# The names of folders whose pictures look like class masks but are not.
NOT_CLASSES = re.compile(r"instance|segmentation.?object|visuali[sz]|overlay|preview|(?<![a-z])edges?(?![a-z])")
_ARRAY_SUFFIXES = (".npy", ".npz", ".h5", ".nii", ".gz", ".nrrd", ".mha", ".dcm")
_PICTURES_LOOKED_AT = 20
_WHY_UNREAD = {
    _ARRAY_SUFFIXES: "arrays and volumes are not read; save PNG files",
    (".mat",): "MATLAB files are read only as masks, with the names of their photos, beside them or in a folder",
    (".zip", ".tar", ".tgz", ".rar", ".7z"): "archives inside the data are not unpacked; unpack them",
    (".avif", ".jp2", ".exr"): "that kind of picture is not read; save PNG or JPEG files",
    (".mp4", ".avi", ".mov"): "videos are not read; save their frames",
}


def unused_pictures(tree: Tree, contents: Contents) -> list[str]:
    """Returns a list with one warning about the pictures that no sample uses and no other warning names, if any."""
    accounted_for = contents.files() | contents.expected | contents.reported
    earlier_warnings = " ".join(contents.warnings)
    descriptions = []
    for folder in tree.image_folders:
        unused = [path for path in tree.images_in(folder) if path not in accounted_for]
        if not unused or _is_mentioned(folder, unused, earlier_warnings) or NOT_CLASSES.search(words_of(folder.name)):
            continue
        kind = "masks" if look_like_masks(unused) else "photos"
        descriptions.append(
            f"{len(unused)} in {_shown_path(tree, folder)} (such as {unused[0].name}), which look like {kind}"
        )
    return [f"These pictures are not used: {few(descriptions)}."] if descriptions else []


def _is_mentioned(folder: Path, files: list[Path], text: str) -> bool:
    """Returns whether `text` names the folder, or the stem of one of the first five files."""
    if re.search(rf"{re.escape(str(folder))}[,:.]? ", f"{text} "):
        return True
    return any(re.search(rf"(?<!\w){re.escape(stem_of(path))}(?!\w)", text) for path in files[:5])


def what_was_found(tree: Tree) -> str:
    """Returns a description of a folder that fits no layout: its files by subfolder and kind, and a hint."""
    lines = []
    for folder, paths in tree.folders.items():
        if paths:
            suffixes = collections.Counter(path.suffix.lower() or "other" for path in paths)
            counts = ", ".join(f"{count} {suffix}" for suffix, count in suffixes.most_common(4))
            lines.append(f"{_shown_path(tree, folder)}: {counts}")
    lines += [f"{_shown_path(tree, folder)}: skipped, since this program wrote it" for folder in tree.skipped]
    if not lines:
        return f"It holds {few(path.name for path in tree.root.iterdir()) or 'nothing'}, and no file."
    return f"It holds:{listing(lines, 12)}\n{_hint(tree)}"


def _hint(tree: Tree) -> str:
    """Returns a sentence on the layout that the files come nearest to, or on why they are not read."""
    if any((folder / "legend.txt").exists() for folder in (tree.root, *tree.skipped)):
        return "Those are masks and overlays from `predict`. For labels that can be read again, give it a --format."
    if any(b"<bndbox" in ends_of(file) for file in tree.files(".xml")[:3]):
        return "Nearest is VOC's layout, but the XML files hold only boxes, and there is no SegmentationClass folder."
    for suffixes, why in _WHY_UNREAD.items():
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
    pictures = tree.files(*IMAGE_SUFFIXES)
    for path in [*pictures[:_PICTURES_LOOKED_AT], *evenly_spaced(pictures, _PICTURES_LOOKED_AT)]:
        if look_like_masks([path]):
            return f"{path.name} looks like a mask, but its name pairs it with no photo. Name it as PHOTO_mask.png."
    if tree.files(".txt"):
        return "Nearest is yolo, but no text file is named after a photo and holds rows of a class and its points."
    if files := tree.files(".csv"):
        return f"As for {files[0].name}: labels in a table are not read; save a mask for each photo, as PHOTO_mask.png."
    return "There are photos and no labels." if pictures else "There is no photo."


def _shown_path(tree: Tree, folder: Path) -> str:
    """Returns a folder's path below the root as messages show it, such as `a/b/`, or `./` for the root."""
    return tree.id_prefix(folder) or "./"
