"""Folders of images beside folders of masks, under any of the usual names, as on Kaggle and in CamVid."""

import dataclasses
import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.class_folders import classes_named_by
from kd_incremental.data.formats.shared.contents import Contents, class_table
from kd_incremental.data.formats.shared.leftovers import NOT_CLASSES
from kd_incremental.data.formats.shared.looks import look_like_depth, look_like_masks, show_field_of_view
from kd_incremental.data.formats.shared.pairing import count_whole, labelled, pair_files
from kd_incremental.data.formats.shared.tree import Tree, shared_start, stem_of, without_split, words_of
from kd_incremental.data.samples import Pair

TITLE = "folders of images and masks"
_MASKS = re.compile(
    r"mask|label|annot|ground.?truth|trimap|manual|segmentation|segmap|(?<![a-z])(anns?|gts?|segs?)(?![a-z])"
)
_IMAGES = re.compile(r"image|photo|frame|picture|(?<![a-z])(imgs?|rgb)(?![a-z])")
_FORMATS = re.compile(r"(?i)(?<![a-z])(png|tiff?|jpe?g|bmp)(?![a-z])")
_NOT_PHOTOS = re.compile(r"depth|dispar|normals|(?<![a-z])(dsm|disp|flow)(?![a-z])")


def mask_folders(tree: Tree) -> list[Path]:
    """The folders that are named as masks; or none, if no folder would be left for the images."""
    places = [tree.parts(folder) for folder in tree.image_folders]
    # A name that is above every picture, such as `road_segmentation`, tells none apart.
    common = min((shared_start(places[0], place) for place in places), default=0)
    # The nearest name that says anything decides.
    names = {
        folder: next(
            (name for name in map(words_of, place[common:][::-1]) if _MASKS.search(name) or _IMAGES.search(name)), ""
        )
        for folder, place in zip(tree.image_folders, places, strict=True)
    }
    masks = [folder for folder, name in names.items() if _MASKS.search(name)]
    if len(masks) == len(names):  # As `labeled_images` beside `masks`.
        masks = [folder for folder in masks if not _IMAGES.search(names[folder])]
    return masks if len(masks) < len(names) else []


def _named_folders(tree: Tree, given: str) -> list[Path]:
    """The folders that `--mask_folder` names, and their counterparts in the other splits."""
    paths = Path(given).absolute(), tree.root.absolute()
    inside = paths[0].relative_to(paths[1]) if paths[0].is_relative_to(paths[1]) and paths[0].is_dir() else given

    def key(parts: Sequence[str]) -> str:
        return "/".join(["", *(without_split(part.casefold()) or "*" for part in parts), ""])

    wanted = key(PureWindowsPath(inside).parts)
    found = [folder for folder in tree.image_folders if wanted in key(tree.parts(folder))]
    exact = [folder for folder in tree.image_folders if given.casefold() in map(str.casefold, tree.parts(folder))]
    exact = [folder for folder in exact if folder.name.casefold() == given.casefold()] or exact
    found = [folder for folder in found if folder.parent not in found]
    found = found or [folder for folder in tree.image_folders if folder.name.casefold().endswith(given.casefold())]
    # A name that is given in full settles the splits that have it.
    settled = {*map(tree.split_of, exact)}
    return exact + [folder for folder in found if tree.split_of(folder) not in settled]


def _unnamed_mask_folders(tree: Tree) -> list[Path]:
    """Where no name tells: the folders that look like masks, if they pair with folders that do not."""
    if not 1 < len(tree.image_folders) <= 50:
        return []
    flat = [folder for folder in tree.image_folders if look_like_masks(tree.images_in(folder))]
    others = [folder for folder in tree.image_folders if folder not in flat]
    return [
        f
        for f in flat
        if others and 2 * count_whole(_pairs(tree, _partner(tree, f, others), f)) > len(tree.images_in(f))
    ]


def fits(tree: Tree) -> bool:
    return bool(mask_folders(tree) or _unnamed_mask_folders(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    usual = mask_folders(tree)
    masks = _named_folders(tree, config.mask_folder) if config.mask_folder else usual or _unnamed_mask_folders(tree)
    others = [folder for folder in tree.image_folders if folder not in masks]
    images = [folder for folder in others if folder not in usual] or others
    views = []
    if not config.mask_folder:
        masks = [folder for folder in masks if not NOT_CLASSES.search(words_of(folder.name))] or masks
        views = _fields_of_view(tree, masks)
    contents = read_folders(tree, config, images, [folder for folder in masks if folder not in views])
    if views:
        contents.warnings.append(f"Skipping {few(views)}: each marks the same area, like a camera's field of view.")
    if not config.mask_folder and (dropped := [folder for folder in usual if folder not in masks]):
        contents.notes.append(f"Not using {few(dropped)}: by their names they hold instances, edges or previews.")
    if not usual and not config.mask_folder:
        contents.notes.append(f"No folder is named like masks, but {few(masks)} look like them.")
    if config.mask_folder:
        contents.expected |= {path for folder in usual for path in tree.images_in(folder)}
    return contents


def _fields_of_view(tree: Tree, masks: Sequence[Path]) -> list[Path]:
    """Folders such as DRIVE's `mask/`, which lie beside the true labels under another name."""
    names = {without_split(folder.name) for folder in masks}
    if not 1 < len(names) <= 5:
        return []
    views = {
        n for n in names if all(show_field_of_view(tree.images_in(f)) for f in masks if without_split(f.name) == n)
    }
    return [folder for folder in masks if without_split(folder.name) in views] if views != names else []


def read_folders(tree: Tree, config: DataConfig, images: Sequence[Path], masks: Sequence[Path]) -> Contents:
    """Gives each folder of masks the folder of images that its files, its split and its place match best."""
    if not images or not masks:
        found = few("/".join(tree.parts(folder)) or "." for folder in tree.image_folders)
        raise InputError(
            f"{tree.root} needs images and masks, and has pictures in: {found}. --mask_folder names the masks'."
        )
    partners: dict[Path, list[Path]] = {}
    for folder in masks:
        partners.setdefault(_partner(tree, folder, images), []).append(folder)
    contents = Contents(class_table(tree, config))
    kept = dict[object, Path]()
    repeats = []
    for folder in list(partners):  # Some data sets come in two file formats.
        key = _FORMATS.sub("", "/".join(tree.parts(folder))), *sorted(map(stem_of, tree.images_in(folder)))
        if kept.setdefault(key, folder) != folder:
            contents.warnings.append(f"Skipping {folder}: it repeats {kept[key]} in another format.")
            repeats.append(folder)
            contents.expected |= {path for each in partners.pop(folder) for path in tree.images_in(each)}
    splits = [tree.split_of(folder) or tree.split_of(partners[folder][0]) for folder in partners]
    for (folder, own), split in zip(partners.items(), splits, strict=True):
        if len(own) > 1:
            contents.rivals = (
                f"Both {own[0]} and {own[1]} look like the masks of {folder}. Name one with --mask_folder."
            )
            if not classes_named_by(tree, own):
                raise InputError(contents.rivals)
        if _photo_rank(tree, folder) < 2 and len(images) > len(partners):
            contents.warnings.append(f"The images in {folder} look like masks or depth maps, and are taken as photos.")
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        contents.add(split, labelled(_layered([_pairs(tree, folder, each, prefix) for each in own]), contents.warnings))
    if unused := [folder for folder in images if folder not in partners and folder not in repeats]:
        contents.warnings.append(f"Skipping {few(unused)}: there are no masks for those images.")
    return contents


def _pairs(tree: Tree, images: Path, masks: Path, prefix: str = "") -> list[Pair]:
    pairs = pair_files(tree.images_in(images), tree.images_in(masks), (images, masks), prefix)
    if len(photos := tree.images_in(images)) == 1 and images.parent == masks.parent and not count_whole(pairs):
        # A folder for each photo, with a mask for each of its objects.
        return [Pair(prefix + stem_of(photos[0]), photos, tree.images_in(masks), (images, masks))]
    return pairs


def _layered(by_folder: list[list[Pair]]) -> list[Pair]:
    """One pair for each image, with its masks from every folder."""
    pairs: dict[str, Pair] = {}
    for pair in (pair for each in by_folder for pair in each):
        first = pairs.setdefault(pair.id, pair)
        if first is not pair:
            pairs[pair.id] = dataclasses.replace(first, masks=[*first.masks, *pair.masks])
    return list(pairs.values())


def _photo_rank(tree: Tree, folder: Path) -> int:
    """0 for what looks like masks, 1 for depth maps, 2 for photos, and 3 for photos that are named so."""
    name = words_of("/".join(tree.parts(folder)[-2:]))
    if look_like_masks(tree.images_in(folder)):
        return 0
    return 1 if _NOT_PHOTOS.search(name) else 3 if _IMAGES.search(name) else 2 - look_like_depth(tree.images_in(folder))


def _partner(tree: Tree, masks: Path, images: Sequence[Path]) -> Path:
    def nearness(folder: Path) -> tuple[bool, int]:
        ours = tree.parts(folder)
        theirs = tree.parts(masks)
        shared_ends = shared_start(ours, theirs) + shared_start(ours[::-1], theirs[::-1])
        return tree.split_of(folder) == tree.split_of(masks), shared_ends

    nearest = sorted(images, key=nearness, reverse=True)[:8]
    counts = {folder: count_whole(_pairs(tree, folder, masks)) for folder in nearest}
    best = max(nearest, key=lambda folder: (counts[folder] > 0, nearness(folder), counts[folder]))
    # Coloured masks and depth maps pair as well as the photos do, so what the files hold decides among those.
    rivals = [f for f in nearest if 2 * counts[f] > counts[best] and nearness(f)[0] == nearness(best)[0]]
    if len(rivals) < 2:
        return best
    return max(rivals, key=lambda f: (min(_photo_rank(tree, f), 2), nearness(f), _photo_rank(tree, f), counts[f]))
