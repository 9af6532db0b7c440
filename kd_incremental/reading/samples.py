"""A data set as its files lie on disk, before anything is decoded."""

import dataclasses
import logging
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from kd_incremental.core.classes import VOID, VOID_COLOR, Class, Color
from kd_incremental.core.errors import InputError
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.reading.images import (
    LOST_BANDS,
    Embedded,
    Picture,
    encode_png,
    files_by_stem,
    read_image,
    turn_upright,
)
from kd_incremental.reading.masks import MaskRules, read_mask
from kd_incremental.reading.stored_pixels import MASK_SUFFIXES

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
    """An image and its mask. Each list should hold one file; decoding reports it if not."""

    id: str
    images: Sequence[Path]
    masks: Sequence[Path]
    folders: tuple[Path, Path]
    names: tuple[tuple[int, str], ...] = ()
    """The class behind each value, if the mask's folder has a list of its own."""

    @property
    def files(self) -> Sequence[Path]:
        return [*self.images, *self.masks]

    def decode(self, reading: Reading) -> Decoded:
        problems = [
            f"{self.id}: has no {kind} in {folder}" + "".join(f" (for {path.name})" for path in self.files)
            if not paths
            else f"{self.id}: has several {kind}s, {' and '.join(map(str, paths))}; keep one"
            for kind, paths, folder in zip(("image", "mask"), (self.images, self.masks), self.folders, strict=True)
            if len(paths) != 1
        ]
        try:
            if self.images:
                picture = read_image(self.images[0])
        except InputError as error:
            problems.append(str(error))
        try:
            if self.masks:
                rules = reading.rules
                if self.names:
                    rules = dataclasses.replace(
                        rules, values={**(rules.values or {}), **{v: rules.meaning(n) for v, n in self.names}}
                    )
                mask, mask_orientation, palette = read_mask(self.masks[0], rules, reading.encoding)
        except InputError as error:
            problems.append(str(error))
        if problems:
            raise InputError("\n".join(problems))
        decoded = join(self.images[0], picture, self.masks[0], mask, reading, turned=mask_orientation != 1)
        return decoded._replace(palette=tuple(palette.items()))


def join(
    file: Path | Embedded, picture: Picture, labels: Path, mask: np.ndarray, reading: Reading, turned: bool
) -> Decoded:
    """An image with the mask that `labels` gave. `turned` says that the mask is known to be upright."""
    image, guessed = picture.pixels, False
    if picture.orientation != 1 and not turned:
        # The mask was drawn either on the picture as viewers show it, or on its stored pixels.
        upright = turn_upright(mask, picture.orientation)
        fits, fits_turned = mask.shape == image.shape[:2], upright.shape == image.shape[:2]
        guessed = reading.orientation == "auto" and fits and fits_turned
        if reading.orientation == "stored" or (reading.orientation == "auto" and fits_turned and not fits):
            mask = upright
    if mask.shape != image.shape[:2]:
        raise InputError(
            f"{labels}: is {mask.shape[1]}x{mask.shape[0]} pixels, but {file} is {image.shape[1]}x{image.shape[0]}"
        )
    remarks = (f"images have {LOST_BANDS}.",) if picture.lost_bands else ()
    return Decoded(file.read_bytes() if picture.plain else encode_png(image), mask, guessed, remarks=remarks)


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


def open_source(source: Source, config: DataConfig) -> tuple[Source, Reading]:
    """Tells the user what was found, and gives the rules for reading it."""
    for note in source.notes:
        log.info(note, extra={"once": True})
    for warning in source.warnings:
        log.warning(warning)
    if config.mask_encoding == "binary" and len(source.classes) != 2:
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
