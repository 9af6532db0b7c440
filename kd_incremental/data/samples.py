"""A data set as its files lie on disk (`Source`), and its samples, each of which decodes to an image and a mask."""

import dataclasses
import logging
import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from PIL import Image

from kd_incremental.core.classes import VOID, VOID_COLOR, Class, Color, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging, Window, window_text
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.images import (
    UPRIGHT,
    Embedded,
    Picture,
    encode_png,
    files_by_stem,
    read_image,
    turn_upright,
)
from kd_incremental.data.io.mask_parts import check_part_names, merge_masks
from kd_incremental.data.io.masks import Mask, MaskRules, read_mask
from kd_incremental.data.io.opening import ImageFile, slice_of
from kd_incremental.data.io.stored_pixels import MASK_SUFFIXES, read_black_and_white

log = logging.getLogger(__name__)

# Two sizes that are closer than this ratio may differ by a crop, so neither is taken for a scaled copy.
_MIN_SCALE_RATIO = 1.1


class Reading(NamedTuple):
    """Says how to decode samples: by the data set's rules for masks, and by the user's flags."""

    rules: MaskRules
    encoding: str = "auto"
    """The value of `--mask_encoding`."""
    orientation: str = "auto"
    """The value of `--mask_orientation`."""
    working_size: int | None = None
    """The value of `--working_size`, to which larger training images are shrunk when they are cached."""
    imaging: Imaging = Imaging()


class Decoded(NamedTuple):
    """A sample's image and mask, checked and of equal size, with what was noticed while reading them."""

    image: bytes
    """Upright RGB, as JPEG or PNG."""
    mask: np.ndarray
    """uint8 [height, width]: each pixel's index in the source's classes, or 255 for void."""
    orientation_guessed: bool = False
    """Whether the image has an EXIF rotation, and the mask fits it both with and without that rotation."""
    palette: tuple[tuple[Color, int], ...] = ()
    """The class behind each colour, if the mask is a palette file."""
    remarks: tuple[str, ...] = ()
    """Warnings such as "shapes overlap". `Survey` counts them over all samples, and puts the count before each."""


class Sample(Protocol):
    """One labelled image, not yet decoded."""

    @property
    def id(self) -> str:
        """Returns the name of the image in messages, in lists of images and in the cache."""

    @property
    def files(self) -> Sequence[Path]:
        """Returns the files that the sample is read from. A change to any of them refreshes the cache."""

    def decode(self, reading: Reading) -> Decoded:
        """Returns the image and its mask. Raises InputError if they cannot be used."""


@dataclass(frozen=True)
class Generated:
    """A sample that the function `make` produces, and that ignores the rules for reading files."""

    id: str
    make: Callable[[], Decoded]
    files: Sequence[Path] = ()

    def decode(self, reading: Reading) -> Decoded:
        return self.make()


@dataclass(frozen=True)
class Pair:
    """An image file and its mask, which may come in several files.

    A pair with no image, no mask or several images can be made. `decode` reports it.
    """

    id: str
    images: Sequence[Path]
    masks: Sequence[Path]
    folders: tuple[Path, Path]
    """The folders in which the image and the mask are expected, for messages."""
    names: tuple[tuple[int, str], ...] = ()
    """The class name behind each mask value, if the mask's folder has a class list of its own."""
    layers: tuple[str, ...] = ()
    """The class name of each of `masks`, if they are black and white and their folders name the classes."""
    slice: int | None = None
    """If the files are TIFF stacks: which slice of each, counted from 0."""

    @property
    def files(self) -> Sequence[Path]:
        return [*self.images, *self.masks]

    @property
    def context(self) -> tuple[str, ...] | None:
        """Returns what decides the mask besides the files and `names`. It goes into the cache's digest."""
        return self.layers or None

    def decode(self, reading: Reading) -> Decoded:
        """Returns the image and its mask. Raises one InputError, with a line for each problem of the pair."""
        problems = self._missing_or_extra_files()
        try:
            if self.images:
                picture = read_image(self._opened(self.images[0]), reading.imaging)
        except InputError as error:
            problems.append(str(error))
        try:
            if self.masks:
                mask = self._read_mask(reading)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        decoded = fit_mask_to_image(
            self.images[0], picture, self.masks[0], mask.values, reading, mask_is_upright=mask.orientation != UPRIGHT
        )
        return decoded._replace(palette=tuple(mask.palette.items()), remarks=(*decoded.remarks, *mask.remarks))

    def _opened(self, path: Path) -> ImageFile:
        return path if self.slice is None else slice_of(path, self.slice)

    def _missing_or_extra_files(self) -> list[str]:
        """Returns a message for a missing image, for a missing mask, and for more than one image."""
        image_folder, mask_folder = self.folders
        existing = "".join(f" (for {path.name})" for path in self.files)
        problems = []
        if not self.images:
            problems.append(f"{self.id}: has no image in {image_folder}{existing}")
        if not self.masks:
            problems.append(f"{self.id}: has no mask in {mask_folder}{existing}")
        if len(self.images) > 1:
            problems.append(f"{self.id}: has several images, {' and '.join(map(str, self.images))}; keep one")
        return problems

    def _read_mask(self, reading: Reading) -> Mask:
        """Returns one mask of class values, merged from all the mask files."""
        rules = reading.rules
        background = rules.names.get("background", 0)
        if self.layers:
            return self._read_layers(rules, VOID if rules.strokes else background)
        if self.names:
            folder_values = {value: rules.meaning(name) for value, name in self.names}
            rules = dataclasses.replace(rules, values={**(rules.values or {}), **folder_values})
        if len(self.masks) == 1:
            return read_mask(self._opened(self.masks[0]), rules, reading.encoding)
        check_part_names(self.masks)
        parts = [read_mask(self._opened(path), rules, reading.encoding) for path in self.masks]
        merged = merge_masks(self.masks, [part.values for part in parts], background, one_per_class=False)
        remarks = (*parts[0].remarks, "images have several masks, which are joined.")
        return parts[0]._replace(values=merged, remarks=remarks)

    def _read_layers(self, rules: MaskRules, background: int) -> Mask:
        """Returns one mask from black-and-white files, each of which shows its class of `layers` in white."""
        layers = []
        for path, class_name in zip(self.masks, self.layers, strict=True):
            white = read_black_and_white(self._opened(path))
            layers.append(np.where(white, rules.meaning(class_name), background).astype(np.uint8))
        merged = merge_masks(self.masks, layers, background, one_per_class=True)
        return Mask(merged, orientation=UPRIGHT, palette={})


def fit_mask_to_image(
    image_file: Path | Embedded,
    picture: Picture,
    label_file: Path,
    mask: np.ndarray,
    reading: Reading,
    mask_is_upright: bool,
) -> Decoded:
    """Returns an image with its mask, which is rotated and resized to match the image where that is needed.

    Args:
        image_file: The file that `picture` was read from.
        picture: The decoded image.
        label_file: The file that `mask` was read or drawn from, for messages.
        mask: uint8 [height, width].
        reading: Its `orientation` says whether the image's EXIF rotation applies to the mask too.
        mask_is_upright: Whether the mask is known to be upright, so that the image's rotation does not apply.

    Raises:
        InputError: The mask has neither the image's size nor a scaled version of it.
    """
    image = picture.pixels
    guessed = False
    if picture.orientation != UPRIGHT and not mask_is_upright:
        # The mask was drawn either on the picture as viewers show it, or on its stored pixels.
        rotated = turn_upright(mask, picture.orientation)
        fits_as_it_is = _same_shape_up_to_scale(mask.shape, image.shape)
        fits_rotated = _same_shape_up_to_scale(rotated.shape, image.shape)
        automatic = reading.orientation == "auto"
        guessed = automatic and fits_as_it_is and fits_rotated
        if reading.orientation == "stored" or (automatic and fits_rotated and not fits_as_it_is):
            mask = rotated
    height, width = image.shape[:2]
    if not _same_shape_up_to_scale(mask.shape, image.shape):
        raise InputError(
            f"{label_file}: is {mask.shape[1]}x{mask.shape[0]} pixels, but {image_file} is {width}x{height}"
        )
    remarks = [f"images have {loss}." for loss in picture.losses]
    if mask.shape != (height, width):
        mask = np.asarray(Image.fromarray(mask).resize((width, height), Image.Resampling.NEAREST))
        remarks.append("masks have their images' shape at another scale, and are resized to fit.")
    encoded = image_file.read_bytes() if picture.plain else encode_png(image)
    return Decoded(encoded, mask, orientation_guessed=guessed, remarks=tuple(remarks))


def _same_shape_up_to_scale(mask_shape: tuple[int, ...], image_shape: tuple[int, ...]) -> bool:
    """Returns whether the heights and widths are equal, or one pair is the other scaled, to within a pixel."""
    small, large = sorted([mask_shape[:2], image_shape[:2]], key=math.prod)
    if small == large:
        return True
    scale = max(large) / max(small)
    errors = [abs(small_side - large_side / scale) for small_side, large_side in zip(small, large, strict=True)]
    return scale >= _MIN_SCALE_RATIO and max(errors) < 1


@dataclass(frozen=True)
class Source:
    """A data set as it was found on disk: its classes, its samples, and the rules for reading their masks."""

    classes: tuple[Class, ...]
    train: Sequence[Sample]
    val: Sequence[Sample]
    rules: MaskRules
    held_out: frozenset[str] = frozenset()
    """The training ids that `--holdout` scores on, if the data set has its own list."""
    version: int = 1
    """Raise it when generated samples change, to refresh the caches."""
    warnings: Sequence[str] = field(default_factory=tuple)
    notes: Sequence[str] = ()
    """What was found, for the user to read."""
    val_is_held_out: bool = False
    """Whether the data has no validation split, so that `val` was taken from its training images."""
    how_to_name: str = ""
    """Advice for the user, if the data has no class list and its classes are named by their values."""
    window: Window | None = None
    """The intensity window that suits its images, if they have more than 8 bits."""
    needs_window: bool = False
    """Whether their high byte would not do."""

    def check_unnamed(self, known: Sequence[str]) -> None:
        """Raises InputError if the data has no class list and a model already has one of its stand-in names.

        Call it before a model with the classes `known` learns from this data: the `value 1` of two exports need not
        be the same thing.
        """
        shared = [name for name in objects(names_of(self.classes)) if name in known]
        if self.how_to_name and shared:
            raise InputError(
                f"The model has a class {shared[0]!r} from an export without names, and this one has no names either. "
                "Equal values may be different things, so say what they are. A name that you leave as it is joins the "
                f"model's class. {self.how_to_name}"
            )


def open_source(source: Source, config: DataConfig) -> tuple[Source, Reading]:
    """Logs the source's notes and warnings, and returns the source with the `Reading` that decodes its samples."""
    for note in source.notes:
        log.info(note, extra={"once": True})
    for warning in source.warnings:
        log.warning(warning)
    layered = any(isinstance(sample, Pair) and sample.layers for sample in source.train[:1])
    if config.mask_encoding in ("binary", "instances") and len(source.classes) != 2 and not layered:
        raise InputError(
            f"--mask_encoding={config.mask_encoding} needs two classes, and the data has {len(source.classes)}."
        )
    imaging = Imaging.checked(config.intensity, config.bands)
    if imaging.intensity is None and source.window and source.needs_window:
        imaging = with_window(imaging, source.window)
    return source, Reading(source.rules, config.mask_encoding, config.mask_orientation, config.working_size, imaging)


def with_window(imaging: Imaging, window: Window) -> Imaging:
    """Returns the imaging with a window that was chosen for the data, and tells the user."""
    message = (
        "The images have more than 8 bits. Their intensity window is %s, from black to white; --intensity sets it."
    )
    log.info(message, window_text(window), extra={"once": True})
    return imaging._replace(intensity=window)


def color_rules(classes: Sequence[Class], declared: bool = False) -> MaskRules:
    """Returns the rules for masks that hold class values, or the classes' colours with VOC's colour for void.

    `declared` says that the data set itself names those colours (`MaskRules.colors_declared`).
    """
    class_of_color = {item.color: item.id for item in classes}
    return MaskRules(len(classes), colors={VOID_COLOR: VOID, **class_of_color}, colors_declared=declared)


def pair_up(images: Path, masks: Path, ids: Iterable[str] | None = None, mask_suffix: str = "") -> list[Pair]:
    """Returns the files of a folder of images and a folder of masks, paired by stem and sorted by it.

    Args:
        images: The folder of images.
        masks: The folder of masks.
        ids: The stems to make pairs for. By default, all that either folder has.
        mask_suffix: What a mask's stem has after its image's, such as `_GT`.
    """
    images_by_id = files_by_stem(images)
    masks_by_id: dict[str, list[Path]] = {}
    for stem, paths in files_by_stem(masks, MASK_SUFFIXES).items():
        masks_by_id.setdefault(stem.removesuffix(mask_suffix), []).extend(paths)
    if ids is None:
        ids = images_by_id.keys() | masks_by_id.keys()
    return [
        Pair(image_id, images_by_id.get(image_id, ()), masks_by_id.get(image_id, ()), (images, masks))
        for image_id in sorted(ids)
    ]


def find_folder(roots: Sequence[Path], subfolders: Sequence[str], marker: str) -> Path | None:
    """Returns the first ROOT/SUBFOLDER that holds a file or folder named `marker`, or None."""
    for root in roots:
        for subfolder in subfolders:
            if (root / subfolder / marker).exists():
                return (root / subfolder).resolve()
    return None


def require_folder(roots: Sequence[Path], subfolders: Sequence[str], marker: str, advice: str) -> Path:
    """Returns what `find_folder` finds. If that is nothing, raises an InputError that ends with `advice`."""
    if folder := find_folder(roots, subfolders, marker):
        return folder
    present = sorted(path.name for root in roots for path in root.iterdir())
    raise InputError(
        f"Found no {marker} under {', '.join(map(str, roots))}, which holds {', '.join(present[:8]) or 'nothing'}. "
        f"{advice}"
    )


def is_held_out(image_id: str) -> bool:
    """Returns True for about a fifth of all ids. It depends on the id alone, so adding images moves no other."""
    return zlib.crc32(image_id.encode(errors="replace")) % 5 == 0
