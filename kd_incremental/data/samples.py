"""A data set as its files lie on disk, before anything is decoded."""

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
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.images import (
    LOST_BANDS,
    Embedded,
    Picture,
    encode_png,
    files_by_stem,
    read_image,
    turn_upright,
)
from kd_incremental.data.io.mask_parts import check_names, joined
from kd_incremental.data.io.masks import Mask, MaskRules, read_mask
from kd_incremental.data.io.stored_pixels import MASK_SUFFIXES, read_black_and_white

log = logging.getLogger(__name__)


class Reading(NamedTuple):
    """How to read samples: the data set's rules, and the user's flags."""

    rules: MaskRules
    encoding: str = "auto"
    orientation: str = "auto"
    working_size: int | None = None


class Decoded(NamedTuple):
    image: bytes
    """Upright RGB, as JPEG or PNG."""
    mask: np.ndarray
    orientation_guessed: bool = False
    palette: tuple[tuple[Color, int], ...] = ()
    remarks: tuple[str, ...] = ()
    """Things for the summary to count, such as "shapes overlap". It puts the count before the words."""


class Sample(Protocol):
    @property
    def id(self) -> str: ...

    @property
    def files(self) -> Sequence[Path]: ...

    def decode(self, reading: Reading) -> Decoded: ...


@dataclass(frozen=True)
class Generated:
    """A sample that code produces."""

    id: str
    make: Callable[[], Decoded]
    files: Sequence[Path] = ()

    def decode(self, reading: Reading) -> Decoded:
        return self.make()


@dataclass(frozen=True)
class Pair:
    """An image and its mask, which may come in parts. Decoding reports a list that is empty, or several images."""

    id: str
    images: Sequence[Path]
    masks: Sequence[Path]
    folders: tuple[Path, Path]
    names: tuple[tuple[int, str], ...] = ()
    """The class behind each value, if the mask's folder has a list of its own."""
    layers: tuple[str, ...] = ()
    """The class of each mask, if they are black and white and their folders name the classes."""

    @property
    def files(self) -> Sequence[Path]:
        return [*self.images, *self.masks]

    @property
    def context(self) -> tuple[str, ...] | None:
        return self.layers or None

    def decode(self, reading: Reading) -> Decoded:
        problems = [
            f"{self.id}: has no {kind} in {folder}" + "".join(f" (for {path.name})" for path in self.files)
            for kind, paths, folder in zip(("image", "mask"), (self.images, self.masks), self.folders, strict=True)
            if not paths
        ]
        if len(self.images) > 1:
            problems.append(f"{self.id}: has several images, {' and '.join(map(str, self.images))}; keep one")
        try:
            if self.images:
                picture = read_image(self.images[0])
        except InputError as error:
            problems.append(str(error))
        try:
            if self.masks:
                mask = self._mask(reading)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        decoded = join(self.images[0], picture, self.masks[0], mask.values, reading, turned=mask.orientation != 1)
        return decoded._replace(palette=tuple(mask.palette.items()), remarks=(*decoded.remarks, *mask.remarks))

    def _mask(self, reading: Reading) -> Mask:
        rules = reading.rules
        background = rules.names.get("background", 0)
        if self.layers:
            drawn = zip(map(read_black_and_white, self.masks), map(rules.meaning, self.layers), strict=True)
            layers = [np.where(white, value, background).astype(np.uint8) for white, value in drawn]
            return Mask(joined(self.masks, layers, background, layers=True), 1, {})
        if self.names:
            values = {**(rules.values or {}), **{value: rules.meaning(name) for value, name in self.names}}
            rules = dataclasses.replace(rules, values=values)
        if len(self.masks) == 1:
            return read_mask(self.masks[0], rules, reading.encoding)
        check_names(self.masks)
        parts = [read_mask(path, rules, reading.encoding) for path in self.masks]
        whole = joined(self.masks, [part.values for part in parts], background, layers=False)
        return parts[0]._replace(
            values=whole, remarks=(*parts[0].remarks, "images have several masks, which are joined.")
        )


def join(
    file: Path | Embedded, picture: Picture, labels: Path, mask: np.ndarray, reading: Reading, turned: bool
) -> Decoded:
    """An image with the mask that `labels` gave. `turned` says that the mask is known to be upright."""
    image = picture.pixels
    guessed = False
    if picture.orientation != 1 and not turned:
        # The mask was drawn either on the picture as viewers show it, or on its stored pixels.
        upright = turn_upright(mask, picture.orientation)
        fits, fits_turned = (_same_shape(each.shape, image.shape) for each in (mask, upright))
        guessed = reading.orientation == "auto" and fits and fits_turned
        if reading.orientation == "stored" or (reading.orientation == "auto" and fits_turned and not fits):
            mask = upright
    if not _same_shape(mask.shape, image.shape):
        raise InputError(
            f"{labels}: is {mask.shape[1]}x{mask.shape[0]} pixels, but {file} is {image.shape[1]}x{image.shape[0]}"
        )
    remarks: tuple[str, ...] = (f"images have {LOST_BANDS}.",) if picture.lost_bands else ()
    if mask.shape != image.shape[:2]:
        mask = np.asarray(Image.fromarray(mask).resize(image.shape[1::-1], Image.Resampling.NEAREST))
        remarks = (*remarks, "masks have their images' shape at another scale, and are resized to fit.")
    return Decoded(file.read_bytes() if picture.plain else encode_png(image), mask, guessed, remarks=remarks)


def _same_shape(mask: tuple[int, ...], image: tuple[int, ...]) -> bool:
    """Whether they are equal, or one is the other scaled. A few pixels more or less may be a crop, and do not count."""
    small, large = sorted([mask[:2], image[:2]], key=math.prod)
    scale = max(large) / max(small)
    return small == large or (scale >= 1.1 and all(abs(a - b / scale) < 1 for a, b in zip(small, large, strict=True)))


@dataclass(frozen=True)
class Source:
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

    def check_unnamed(self, known: Sequence[str]) -> None:
        """Before a model learns from this data. Two exports' `value 1` need not be the same thing."""
        shared = [name for name in objects(names_of(self.classes)) if name in known]
        if self.how_to_name and shared:
            raise InputError(
                f"The model has a class {shared[0]!r} from an export without names, and this one has no names either. "
                "Equal values may be different things, so say what they are. A name that you leave as it is joins the "
                f"model's class. {self.how_to_name}"
            )


def open_source(source: Source, config: DataConfig) -> tuple[Source, Reading]:
    """Tells the user what was found, and gives the rules for reading it."""
    for note in source.notes:
        log.info(note, extra={"once": True})
    for warning in source.warnings:
        log.warning(warning)
    layered = any(isinstance(sample, Pair) and sample.layers for sample in source.train[:1])
    if config.mask_encoding == "binary" and len(source.classes) != 2 and not layered:
        raise InputError(f"--mask_encoding=binary needs two classes, and the data has {len(source.classes)}.")
    return source, Reading(source.rules, config.mask_encoding, config.mask_orientation, config.working_size)


def color_rules(classes: Sequence[Class], declared: bool = False) -> MaskRules:
    """Masks hold class values, or the classes' colours with VOC's for void."""
    return MaskRules(len(classes), {VOID_COLOR: VOID, **{item.color: item.id for item in classes}}, declared)


def pair_up(images: Path, masks: Path, ids: Iterable[str] | None = None, mask_suffix: str = "") -> list[Pair]:
    """The pairs of two folders by file stem: those of `ids`, or all."""
    pictures = files_by_stem(images)
    labels: dict[str, list[Path]] = {}
    for stem, paths in files_by_stem(masks, MASK_SUFFIXES).items():
        labels.setdefault(stem.removesuffix(mask_suffix), []).extend(paths)
    return [
        Pair(name, pictures.get(name, ()), labels.get(name, ()), (images, masks))
        for name in sorted(pictures.keys() | labels.keys() if ids is None else ids)
    ]


def find(roots: Sequence[Path], places: Sequence[str], marker: str) -> Path | None:
    """The first folder ROOT/PLACE that holds `marker`."""
    return next(
        (path.resolve() for root in roots for place in places if (path := root / place).joinpath(marker).exists()), None
    )


def require(roots: Sequence[Path], places: Sequence[str], marker: str, advice: str) -> Path:
    if found := find(roots, places, marker):
        return found
    held = sorted(path.name for root in roots for path in root.iterdir())
    raise InputError(
        f"Found no {marker} under {', '.join(map(str, roots))}, which holds {', '.join(held[:8]) or 'nothing'}. "
        f"{advice}"
    )


def is_held_out(image_id: str) -> bool:
    """About a fifth of the images, by id alone, so that adding images moves none."""
    return zlib.crc32(image_id.encode(errors="replace")) % 5 == 0
