"""Folders of images beside folders of masks, under any of the usual names, as on Kaggle and in CamVid."""

import re
from collections.abc import Sequence
from pathlib import Path, PureWindowsPath

from kd_incremental.core.errors import InputError, few
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.reading.layouts.contents import Contents, class_table
from kd_incremental.reading.layouts.pairing import count_whole, labelled, pair_files
from kd_incremental.reading.layouts.tree import Tree, shared_start, without_split, words_of
from kd_incremental.reading.samples import Pair

TITLE = "folders of images and masks"
_MASKS = re.compile(r"mask|label|annot|ground.?truth|trimap|segmentation|segmap|(?<![a-z])(anns?|gts?|segs?)(?![a-z])")
_IMAGES = re.compile(r"image|photo|frame|picture|(?<![a-z])(imgs?|rgb)(?![a-z])")
_NOT_CLASSES = re.compile(r"instance|object|visuali[sz]|overlay|preview")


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
    # A name that is given in full settles the splits that have it.
    settled = {*map(tree.split_of, exact)}
    return exact + [folder for folder in found if tree.split_of(folder) not in settled]


def fits(tree: Tree) -> bool:
    return bool(mask_folders(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    usual = mask_folders(tree)
    masks = _named_folders(tree, config.mask_folder) if config.mask_folder else usual
    others = [folder for folder in tree.image_folders if folder not in masks]
    images = [folder for folder in others if folder not in usual] or others
    if not config.mask_folder:
        masks = [folder for folder in masks if not _NOT_CLASSES.search(words_of(folder.name))] or masks
    return read_folders(tree, config, images, masks)


def read_folders(tree: Tree, config: DataConfig, images: Sequence[Path], masks: Sequence[Path]) -> Contents:
    """Gives each folder of masks the folder of images that its files, its split and its place match best."""
    if not images or not masks:
        found = few("/".join(tree.parts(folder)) or "." for folder in tree.image_folders)
        raise InputError(
            f"{tree.root} needs images and masks, and has pictures in: {found}. --mask_folder names the masks'."
        )
    partners: dict[Path, Path] = {}
    for folder in masks:
        partner = _partner(tree, folder, images)
        if partners.setdefault(partner, folder) != folder:
            raise InputError(
                f"Both {partners[partner]} and {folder} look like the masks of {partner}. Name one with --mask_folder."
            )
    contents = Contents(class_table(tree, config))
    splits = [tree.split_of(folder) or tree.split_of(partners[folder]) for folder in partners]
    for (folder, mask_folder), split in zip(partners.items(), splits, strict=True):
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        contents.add(split, labelled(_pairs(tree, folder, mask_folder, prefix), contents.warnings))
    if unused := [folder for folder in images if folder not in partners]:
        contents.warnings.append(f"Skipping {few(unused)}: there are no masks for those images.")
    return contents


def _pairs(tree: Tree, images: Path, masks: Path, prefix: str = "") -> list[Pair]:
    return pair_files(tree.images_in(images), tree.images_in(masks), (images, masks), prefix)


def _partner(tree: Tree, masks: Path, images: Sequence[Path]) -> Path:
    def nearness(folder: Path) -> tuple[bool, int]:
        ours, theirs = tree.parts(folder), tree.parts(masks)
        shared_ends = shared_start(ours, theirs) + shared_start(ours[::-1], theirs[::-1])
        return tree.split_of(folder) == tree.split_of(masks), shared_ends

    nearest = sorted(images, key=nearness, reverse=True)[:8]
    counts = {folder: count_whole(_pairs(tree, folder, masks)) for folder in nearest}
    return max(nearest, key=lambda folder: (counts[folder] > 0, nearness(folder), counts[folder]))
