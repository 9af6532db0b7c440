"""Pairing masks with images whose names differ from theirs by a prefix or a suffix."""

import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from kd_incremental.core.errors import few
from kd_incremental.data.formats.shared.tree import stem_of
from kd_incremental.data.samples import Pair

_BOUNDARY = re.compile(r"(?<=[\W_])|(?=[\W_])|(?<=\d)(?=\D)|(?<=\D)(?=\d)")


def pair_files(
    images: Sequence[Path], masks: Sequence[Path], folders: tuple[Path, Path], prefix: str = ""
) -> list[Pair]:
    """A pair for each image or mask, sorted. Its id is `prefix` and the image's stem."""
    image_stems = {*map(stem_of, images)}
    mask_stems = {*map(stem_of, masks)}
    image_key, mask_key = _keys(image_stems, mask_stems)
    keys = {stem: mask_key(stem) for stem in mask_stems}
    owners = {stem: image_key(stem) for stem in image_stems}
    if {*keys.values()} - {*owners.values()}:
        keys, owners = _with_further_masks(keys, owners)
    groups: dict[str, tuple[list[Path], list[Path]]] = {}
    for side, (paths, key) in enumerate(((images, owners), (masks, keys))):
        for path in paths:
            groups.setdefault(key[stem_of(path)], ([], []))[side].append(path)
    pairs = [Pair(prefix + stem_of((own or theirs)[0]), own, theirs, folders) for own, theirs in groups.values()]
    return sorted(pairs, key=lambda pair: pair.id)


def _with_further_masks(keys: dict[str, str], owners: dict[str, str]) -> tuple[dict[str, str], dict[str, str]]:
    """Gives an image the masks whose names go on from its own, as `7_mask` and `7_mask_1` do from `7`.

    That holds only where every mask then has an image. A mask `7_2` may instead have lost the image `7_2`.
    """
    whole = {*owners.values()}

    def owner(stem: str) -> str | None:
        starts = [stem[:place] for place in reversed(_places(stem)) if not stem[place].isalnum()]
        return stem if stem in owners else next((start for start in starts if start in owners), None)

    def first_part(stem: str) -> str | None:
        plain = re.sub(r"[ _.-]\(?\d{1,2}\)?$", "", stem)
        return keys[plain] if keys.get(plain) in whole else None

    numbered_alike = any(
        stem != (plain := re.sub(r"[ _.-]\(?\d+\)?$", "", stem)) and plain in owners for stem in owners
    )
    by_start = {stem: start for stem in keys if (start := owner(stem))}
    if len(by_start) == len(keys) and not numbered_alike:
        return by_start, {stem: stem for stem in owners}
    if numbered_alike:
        return keys, owners
    return {stem: key if key in whole else first_part(stem) or key for stem, key in keys.items()}, owners


def count_whole(pairs: Iterable[Pair]) -> int:
    return sum(bool(pair.images and pair.masks) for pair in pairs)


def labelled(pairs: Sequence[Pair], warnings: list[str]) -> Sequence[Pair]:
    """Drops the images that have no mask. If a mask is left over too, all stay, and decoding reports the names."""
    bare = [pair.id for pair in pairs if not pair.masks]
    if not bare or not all(pair.images for pair in pairs):
        return pairs
    warnings.append(f"Skipping {few(bare)}: they have no mask in {pairs[0].folders[1]}.")
    return [pair for pair in pairs if pair.masks]


def _keys(images: Collection[str], masks: Collection[str]) -> tuple[Callable[[str], str], Callable[[str], str]]:
    """A function for each side that trims its file names so that most match. No trimming wins a tie."""
    best: tuple[Callable[[str], str], Callable[[str], str]] = (str, str)
    most = len({*images} & {*masks})
    enough = min(len(images), len(masks))
    for cuts in (_prefix_cuts, _suffix_cuts, _either_cuts):
        if most >= enough or (cuts is _either_cuts and most):  # That one is slow, and so the last resort.
            break
        options = [
            [(cut, {*map(cut, stems)} - {""}) for cut in cuts(sorted(stems)[len(stems) // 2])]
            for stems in (images, masks)
        ]
        for (image_cut, image_keys), (mask_cut, mask_keys) in itertools.product(*options):
            if (matched := len(image_keys & mask_keys)) > most and 2 * matched >= enough:
                best = (image_cut, mask_cut)
                most = matched
    return best


def _places(stem: str) -> list[int]:
    return [match.start() for match in _BOUNDARY.finditer(stem) if 0 < match.start() < len(stem)]


def _is_affix(text: str) -> bool:
    """Whether this part of a name may be trimmed. Digits alone may not, since they tell images apart."""
    return not re.search(r"\d", text) or bool(re.search(r"[^\W\d_]{3}", text))


def _prefix_cuts(stem: str) -> list[Callable[[str], str]]:
    affixes = [stem[:place] for place in _places(stem) if _is_affix(stem[:place])][:12]
    return [str, *(operator.methodcaller("removeprefix", affix) for affix in affixes)]


def _suffix_cuts(stem: str) -> list[Callable[[str], str]]:
    affixes = [stem[place:] for place in reversed(_places(stem)) if _is_affix(stem[place:])][:12]
    return [str, *(operator.methodcaller("removesuffix", affix) for affix in affixes)]


def _either_cuts(stem: str) -> list[Callable[[str], str]]:
    return [*_prefix_cuts(stem), *_suffix_cuts(stem)[1:]]
