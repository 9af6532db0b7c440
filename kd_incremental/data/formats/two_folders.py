"""Folders of images beside folders of masks, under any of the usual names, as on Kaggle and in CamVid."""

import dataclasses
import enum
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.class_folders import classes_named_by
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.leftovers import NOT_CLASSES
from kd_incremental.data.formats.shared.looks import look_like_depth, look_like_masks, show_field_of_view
from kd_incremental.data.formats.shared.pairing import count_complete, drop_unlabelled, pair_files
from kd_incremental.data.formats.shared.tree import Tree, common_prefix_length, stem_of, without_split, words_of
from kd_incremental.data.samples import Pair

TITLE = "folders of images and masks"
_MASK_WORDS = re.compile(
    r"mask|label|annot|ground.?truth|trimap|manual|segmentation|segmap|(?<![a-z])(anns?|gts?|segs?)(?![a-z])"
)
_IMAGE_WORDS = re.compile(r"image|photo|frame|picture|(?<![a-z])(imgs?|rgb)(?![a-z])")
_FILE_FORMAT_WORDS = re.compile(r"(?i)(?<![a-z])(png|tiff?|jpe?g|bmp)(?![a-z])")
_DEPTH_WORDS = re.compile(r"depth|dispar|normals|(?<![a-z])(dsm|disp|flow)(?![a-z])")


class _Look(enum.IntEnum):
    """What the pictures in a folder seem to be. The higher, the likelier that they are the photos."""

    MASKS = 0
    DEPTH_MAPS = 1
    PHOTOS = 2
    PHOTOS_BY_NAME_TOO = 3


def mask_folders(tree: Tree) -> list[Path]:
    """Returns the folders that are named as masks; or none, if no folder would be left for the images."""
    paths = {folder: tree.parts(folder) for folder in tree.image_folders}
    if not paths:
        return []
    # A name that is above every picture, such as `road_segmentation`, tells none apart.
    first_path = paths[tree.image_folders[0]]
    shared_levels = min(common_prefix_length(first_path, path) for path in paths.values())
    names = {folder: _deciding_name(path[shared_levels:]) for folder, path in paths.items()}
    masks = [folder for folder, name in names.items() if _MASK_WORDS.search(name)]
    if len(masks) == len(names):  # As `labeled_images` beside `masks`.
        masks = [folder for folder in masks if not _IMAGE_WORDS.search(names[folder])]
    return masks if len(masks) < len(names) else []


def _deciding_name(path: Sequence[str]) -> str:
    """Returns the words of the deepest name in a path that speaks of masks or of images, or an empty string."""
    for name in map(words_of, reversed(path)):
        if _MASK_WORDS.search(name) or _IMAGE_WORDS.search(name):
            return name
    return ""


def _folders_named_by_flag(tree: Tree, given: str) -> list[Path]:
    """Returns the folders that `--mask_folder` names, and their counterparts in the other splits."""
    name = given.casefold()
    exact = [folder for folder in tree.image_folders if name in map(str.casefold, tree.parts(folder))]
    exact = [folder for folder in exact if folder.name.casefold() == name] or exact  # Subfolders come second.
    similar = _counterparts(tree, given)
    similar = similar or [folder for folder in tree.image_folders if folder.name.casefold().endswith(name)]
    # A name that is given in full settles the splits that have it.
    settled_splits = {tree.split_of(folder) for folder in exact}
    return exact + [folder for folder in similar if tree.split_of(folder) not in settled_splits]


def _counterparts(tree: Tree, given: str) -> list[Path]:
    """Returns the folders whose paths hold the name or path `given`, split words aside: `train_y` finds `val_y`."""
    path = Path(given).absolute()
    root = tree.root.absolute()
    below_root = path.relative_to(root) if path.is_relative_to(root) and path.is_dir() else given

    def without_splits(parts: Sequence[str]) -> str:
        names = [without_split(part.casefold()) or "*" for part in parts]
        return "/".join(["", *names, ""])  # The outer slashes let only whole names match.

    wanted = without_splits(PureWindowsPath(below_root).parts)
    matches = [folder for folder in tree.image_folders if wanted in without_splits(tree.parts(folder))]
    return [folder for folder in matches if folder.parent not in matches]


def _mask_folders_by_look(tree: Tree) -> list[Path]:
    """Returns the folders whose files look like masks, and mostly pair with those of a folder that does not."""
    if not 1 < len(tree.image_folders) <= 50:
        return []
    like_masks = [folder for folder in tree.image_folders if look_like_masks(tree.images_in(folder))]
    like_photos = [folder for folder in tree.image_folders if folder not in like_masks]
    if not like_photos:
        return []

    def mostly_pairs(masks: Path) -> bool:
        images = _image_folder_for(tree, masks, like_photos)
        return 2 * count_complete(_pairs(tree, images, masks)) > len(tree.images_in(masks))

    return [folder for folder in like_masks if mostly_pairs(folder)]


def fits(tree: Tree) -> bool:
    """Returns whether some folders hold the masks of others, going by their names or else by their files."""
    return bool(mask_folders(tree) or _mask_folders_by_look(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns the pairs, with the masks that `--mask_folder` names, or else those found by name or by look."""
    by_name = mask_folders(tree)
    if config.mask_folder:
        masks = _folders_named_by_flag(tree, config.mask_folder)
        contents = read_folders(tree, config, _photo_folders(tree, masks, by_name), masks)
        contents.expected.update(path for folder in by_name for path in tree.images_in(folder))
        return contents

    candidates = by_name or _mask_folders_by_look(tree)
    images = _photo_folders(tree, candidates, by_name)
    masks = [folder for folder in candidates if not NOT_CLASSES.search(words_of(folder.name))] or candidates
    views = _fields_of_view(tree, masks)
    contents = read_folders(tree, config, images, [folder for folder in masks if folder not in views])
    if views:
        contents.warnings.append(f"Skipping {few(views)}: each marks the same area, like a camera's field of view.")
    if dropped := [folder for folder in by_name if folder not in masks]:
        contents.notes.append(f"Not using {few(dropped)}: by their names they hold instances, edges or previews.")
    if not by_name:
        contents.notes.append(f"No folder is named like masks, but {few(masks)} look like them.")
    return contents


def _photo_folders(tree: Tree, masks: Sequence[Path], named_as_masks: Sequence[Path]) -> list[Path]:
    """Returns the image folders other than `masks`. Those that are named as masks count only if there is no other."""
    others = [folder for folder in tree.image_folders if folder not in masks]
    return [folder for folder in others if folder not in named_as_masks] or others


def _fields_of_view(tree: Tree, masks: Sequence[Path]) -> list[Path]:
    """Returns the folders that only mark the camera's field of view, as DRIVE's `mask/` does beside the true labels."""
    folders_by_name: dict[str, list[Path]] = {}
    for folder in masks:
        folders_by_name.setdefault(without_split(folder.name), []).append(folder)
    if not 1 < len(folders_by_name) <= 5:
        return []
    view_names = {
        name
        for name, folders in folders_by_name.items()
        if all(show_field_of_view(tree.images_in(folder)) for folder in folders)
    }
    if len(view_names) == len(folders_by_name):  # No labels would be left.
        return []
    return [folder for folder in masks if without_split(folder.name) in view_names]


def read_folders(tree: Tree, config: DataConfig, images: Sequence[Path], masks: Sequence[Path]) -> Contents:
    """Returns the pairs of each folder in `masks` with the folder in `images` that matches it best.

    Raises InputError if either list is empty, or if one folder of images gets several of masks that cannot be classes.
    """
    if not images or not masks:
        present = few("/".join(tree.parts(folder)) or "." for folder in tree.image_folders)
        raise InputError(
            f"{tree.root} needs images and masks, and has pictures in: {present}. --mask_folder names the masks'."
        )
    masks_of: dict[Path, list[Path]] = {}
    for folder in masks:
        masks_of.setdefault(_image_folder_for(tree, folder, images), []).append(folder)
    without_masks = [folder for folder in images if folder not in masks_of]
    contents = Contents(class_table(tree, config))
    for copy, original in _copies_in_other_formats(tree, list(masks_of)).items():
        contents.tally("Skipping {folders}: the images are those of {names} in another format.", copy, [str(original)])
        contents.reported.update(tree.images_in(copy))
        for folder in masks_of.pop(copy):
            contents.expected.update(tree.images_in(folder))

    splits = [tree.split_of(folder) or tree.split_of(masks_of[folder][0]) for folder in masks_of]
    for (folder, its_masks), split in zip(masks_of.items(), splits, strict=True):
        if len(its_masks) > 1:
            contents.ambiguity = (
                f"Both {its_masks[0]} and {its_masks[1]} look like the masks of {folder}. Name one with --mask_folder."
            )
            if not classes_named_by(tree, its_masks):
                raise InputError(contents.ambiguity)
        if _look_of(tree, folder) < _Look.PHOTOS and len(images) > len(masks_of):
            contents.tally("The images in {folders} look like masks or depth maps, and are taken as photos.", folder)
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        pairs = [pair for mask_folder in its_masks for pair in _pairs(tree, folder, mask_folder, prefix)]
        contents.add(split, drop_unlabelled(_merge_by_id(pairs), contents))
    for folder in without_masks:
        contents.tally("Skipping {folders}: there is no folder of masks for those images.", folder)
        contents.reported.update(tree.images_in(folder))
    return contents


def _copies_in_other_formats(tree: Tree, folders: Sequence[Path]) -> dict[Path, Path]:
    """Returns each folder that repeats an earlier one in another file format, as `tif/` does `png/`, with that one."""
    first_with: dict[tuple[str, ...], Path] = {}
    copies = {}
    for folder in folders:
        path_without_format = _FILE_FORMAT_WORDS.sub("", "/".join(tree.parts(folder)))
        stems = sorted(map(stem_of, tree.images_in(folder)))
        original = first_with.setdefault((path_without_format, *stems), folder)
        if original != folder:
            copies[folder] = original
    return copies


def _pairs(tree: Tree, images: Path, masks: Path, prefix: str = "") -> list[Pair]:
    """Returns the files of a folder of images and a folder of masks, paired by name."""
    photos = tree.images_in(images)
    pairs = pair_files(photos, tree.images_in(masks), (images, masks), prefix)
    if len(photos) == 1 and images.parent == masks.parent and not count_complete(pairs):
        # The data has a folder for each photo, with a mask of any name for each of its objects.
        return [Pair(prefix + stem_of(photos[0]), photos, tree.images_in(masks), (images, masks))]
    return pairs


def _merge_by_id(pairs: Sequence[Pair]) -> list[Pair]:
    """Returns one pair for each id, with the masks of all the pairs that have it."""
    merged: dict[str, Pair] = {}
    for pair in pairs:
        if earlier := merged.get(pair.id):
            merged[pair.id] = dataclasses.replace(earlier, masks=[*earlier.masks, *pair.masks])
        else:
            merged[pair.id] = pair
    return list(merged.values())


def _look_of(tree: Tree, folder: Path) -> _Look:
    """Returns what a folder seems to hold, by a few of its files and by its own and its parent's name."""
    files = tree.images_in(folder)
    name = words_of("/".join(tree.parts(folder)[-2:]))
    if look_like_masks(files):
        return _Look.MASKS
    if _DEPTH_WORDS.search(name):
        return _Look.DEPTH_MAPS
    if _IMAGE_WORDS.search(name):
        return _Look.PHOTOS_BY_NAME_TOO
    return _Look.DEPTH_MAPS if look_like_depth(files) else _Look.PHOTOS


def _image_folder_for(tree: Tree, masks: Path, images: Sequence[Path]) -> Path:
    """Returns the folder of `images` that best matches a folder of masks, by file names, split, path and look."""
    mask_path = tree.parts(masks)

    def same_split(folder: Path) -> bool:
        return tree.split_of(folder) == tree.split_of(masks)

    def nearness(folder: Path) -> tuple[bool, int]:
        """Returns whether the split is the same, and then how many names the paths share at their two ends."""
        path = tree.parts(folder)
        shared_at_start = common_prefix_length(path, mask_path)
        shared_at_end = common_prefix_length(reversed(path), reversed(mask_path))
        return same_split(folder), shared_at_start + shared_at_end

    nearest = sorted(images, key=nearness, reverse=True)[:8]
    pair_counts = {folder: count_complete(_pairs(tree, folder, masks)) for folder in nearest}

    def rank_by_names(folder: Path) -> tuple[object, ...]:
        has_pairs = pair_counts[folder] > 0
        return has_pairs, nearness(folder), pair_counts[folder]

    def rank_by_look(folder: Path) -> tuple[object, ...]:
        look = _look_of(tree, folder)
        look_without_name = min(look, _Look.PHOTOS)  # A name such as `images` counts for less than nearness.
        return look_without_name, nearness(folder), look, pair_counts[folder]

    best = max(nearest, key=rank_by_names)
    # Coloured masks and depth maps pair as well as the photos do, so what the files hold decides among those.
    rivals = [
        folder
        for folder in nearest
        if 2 * pair_counts[folder] > pair_counts[best] and same_split(folder) == same_split(best)
    ]
    return max(rivals, key=rank_by_look) if len(rivals) > 1 else best
