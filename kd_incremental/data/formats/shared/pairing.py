"""Pairing masks with images whose names differ from theirs by a prefix, a suffix, or a word such as `mask`."""

import itertools
import operator
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.tree import stem_of, words_of
from kd_incremental.data.samples import Pair

# The places where a name may be cut: on either side of a separator, and between a digit and anything else.
_BOUNDARY = re.compile(r"(?<=[\W_])|(?=[\W_])|(?<=\d)(?=\D)|(?<=\D)(?=\d)")
# Endings such as `_1` or ` (2)`.
_NUMBER_AT_END = re.compile(r"[ _.-]\(?\d+\)?$")
_PART_NUMBER_AT_END = re.compile(r"[ _.-]\(?\d{1,2}\)?$")
_MAX_AFFIXES = 12
# The words that say what a file is, and not which image it belongs to.
_MASK_WORD = re.compile(r"masks?|labels?|gt|groundtruth|seg|segmentation|anno(tation)?s?")
_PHOTO_WORD = re.compile(r"images?|imgs?|photo|raw|rgb")

_Trim = Callable[[str], str]
"""Takes a part off a stem. What remains is its key, and files with equal keys form a pair."""


def pair_files(
    images: Sequence[Path], masks: Sequence[Path], folders: tuple[Path, Path], prefix: str = ""
) -> list[Pair]:
    """Returns images and masks paired by name, sorted by id. A file without a partner gets an incomplete pair.

    Args:
        images: The image files.
        masks: The mask files. Several may go to one image, as `7_mask` and `7_mask_1` do.
        folders: The folders of the images and of the masks, for messages.
        prefix: What each id has before the stem of its image, or of its mask if it has no image.
    """
    image_stems = {*map(stem_of, images)}
    mask_stems = {*map(stem_of, masks)}
    trim_image, trim_mask = _best_trims(image_stems, mask_stems)
    image_keys = {stem: trim_image(stem) for stem in image_stems}
    mask_keys = {stem: trim_mask(stem) for stem in mask_stems}
    if not {*mask_keys.values()} <= {*image_keys.values()}:
        image_keys, mask_keys = _match_leftover_masks(image_keys, mask_keys)
    images_by_key = _group_by_key(images, image_keys)
    masks_by_key = _group_by_key(masks, mask_keys)
    pairs = []
    for key in images_by_key | masks_by_key:
        pair_images = images_by_key.get(key, [])
        pair_masks = masks_by_key.get(key, [])
        first_file = (pair_images or pair_masks)[0]
        pairs.append(Pair(prefix + stem_of(first_file), pair_images, pair_masks, folders))
    return sorted(pairs, key=lambda pair: pair.id)


def _group_by_key(paths: Sequence[Path], key_of_stem: dict[str, str]) -> dict[str, list[Path]]:
    groups: dict[str, list[Path]] = {}
    for path in paths:
        groups.setdefault(key_of_stem[stem_of(path)], []).append(path)
    return groups


def _match_leftover_masks(
    image_keys: dict[str, str], mask_keys: dict[str, str]
) -> tuple[dict[str, str], dict[str, str]]:
    """Returns the key of each image stem and of each mask stem, changed so that an image may have several masks.

    If every mask's name begins with an image's, as `7_mask` and `7_mask_1` begin with `7`, that decides. Otherwise a
    leftover `7_mask_1` goes where `7_mask` went.
    """
    image_stems = image_keys.keys()
    # Where images are named like `7` and `7_1`, a leftover mask `7_2` has more likely lost its own image.
    if any(_NUMBER_AT_END.search(stem) and _NUMBER_AT_END.sub("", stem) in image_stems for stem in image_stems):
        return image_keys, mask_keys

    image_of_mask = {stem: image for stem in mask_keys if (image := _image_at_start(stem, image_stems))}
    if len(image_of_mask) == len(mask_keys):
        return {stem: stem for stem in image_stems}, image_of_mask

    keys_with_image = {*image_keys.values()}
    new_mask_keys = dict(mask_keys)
    for stem, key in mask_keys.items():
        first_part_key = mask_keys.get(_PART_NUMBER_AT_END.sub("", stem))
        if key not in keys_with_image and first_part_key and first_part_key in keys_with_image:
            new_mask_keys[stem] = first_part_key
    return image_keys, new_mask_keys


def _image_at_start(mask_stem: str, image_stems: Collection[str]) -> str | None:
    """Returns the longest image stem that is the mask's stem, or the start of it up to a separator."""
    ends = [end for end in reversed(_boundaries(mask_stem)) if not mask_stem[end].isalnum()]
    starts = [mask_stem, *(mask_stem[:end] for end in ends)]
    return next((start for start in starts if start in image_stems), None)


def count_complete(pairs: Iterable[Pair]) -> int:
    """Returns how many of the pairs have both an image and a mask."""
    return sum(bool(pair.images and pair.masks) for pair in pairs)


def drop_unlabelled(pairs: Sequence[Pair], contents: Contents) -> Sequence[Pair]:
    """Returns the pairs that have a mask, and notes a warning about the others in `contents`.

    If a mask lacks its image too, the names may be at fault. Then all pairs stay, so that decoding reports them.
    """
    unlabelled = [pair for pair in pairs if not pair.masks]
    if not unlabelled or not all(pair.images for pair in pairs):
        return pairs
    _, mask_folder = pairs[0].folders
    contents.tally("Skipping {names}: they have no mask in {folders}.", mask_folder, [pair.id for pair in unlabelled])
    contents.reported.update(path for pair in unlabelled for path in pair.images)
    return [pair for pair in pairs if pair.masks]


def without_role(stem: str) -> str:
    """Returns a stem without words such as `mask` and `img`: `a_mask_1`, `aMask1` and `a-img-1` all give `a_1`."""
    words = [word for word in _words_in(stem) if not _MASK_WORD.fullmatch(word) and not _PHOTO_WORD.fullmatch(word)]
    return "_".join(words)


def count_mask_words(stem: str) -> int:
    """Returns how many words such as `mask` and `gt` a stem has, at any place."""
    return sum(bool(_MASK_WORD.fullmatch(word)) for word in _words_in(stem))


def _words_in(stem: str) -> list[str]:
    """Returns a stem's words in lower case, and its numbers."""
    text = re.sub(r"ground.?truth", "groundtruth", words_of(stem))
    return re.findall(r"\d+|[^\W\d_]+", text)


def _best_trims(image_stems: Collection[str], mask_stems: Collection[str]) -> tuple[_Trim, _Trim]:
    """Returns the trim for the images' stems and the one for the masks' under which the most stems match.

    Trims must match at least half of the smaller side. In a tie the stems are left as they are.
    """
    best: tuple[_Trim, _Trim] = (_untrimmed, _untrimmed)
    most_matched = len({*image_stems} & {*mask_stems})
    most_possible = min(len(image_stems), len(mask_stems))
    for trims_for in (_prefix_trims, _suffix_trims, _prefix_or_suffix_trims):
        if most_matched >= most_possible:
            break
        if most_matched and trims_for is _prefix_or_suffix_trims:  # It is slow, and so the last resort.
            break
        options = itertools.product(_try_trims(image_stems, trims_for), _try_trims(mask_stems, trims_for))
        for (trim_image, image_keys), (trim_mask, mask_keys) in options:
            matched = len(image_keys & mask_keys)
            if matched > most_matched and 2 * matched >= most_possible:
                best = (trim_image, trim_mask)
                most_matched = matched
    if most_matched < most_possible:
        matched = _count_matched_without_role(image_stems, mask_stems)
        if matched > most_matched and 2 * matched >= most_possible:
            return without_role, without_role
    return best


def _count_matched_without_role(image_stems: Collection[str], mask_stems: Collection[str]) -> int:
    """Returns how many images get a mask under `without_role`, or 0 if that would make two images one."""
    image_keys = {*map(without_role, image_stems)}
    if len(image_keys) < len(image_stems):
        return 0
    return len(image_keys & {*map(without_role, mask_stems)} - {""})


def _try_trims(stems: Collection[str], trims_for: Callable[[str], list[_Trim]]) -> list[tuple[_Trim, set[str]]]:
    """Returns each trim that `trims_for` proposes for a typical stem, with the keys that it makes of all the stems."""
    median_stem = sorted(stems)[len(stems) // 2]
    return [(trim, {*map(trim, stems)} - {""}) for trim in trims_for(median_stem)]


def _untrimmed(stem: str) -> str:
    return stem


def _boundaries(stem: str) -> list[int]:
    """Returns the positions inside a stem at which it may be cut, from left to right."""
    return [match.start() for match in _BOUNDARY.finditer(stem) if 0 < match.start() < len(stem)]


def _is_affix(text: str) -> bool:
    """Returns whether this part of a name may be trimmed. Digits tell images apart, unless a word comes with them."""
    has_digit = re.search(r"\d", text)
    has_word = re.search(r"[^\W\d_]{3}", text)
    return bool(has_word or not has_digit)


def _prefix_trims(stem: str) -> list[_Trim]:
    """Returns `_untrimmed`, and then a trim for each prefix of `stem` that may go, the shortest first."""
    prefixes = [stem[:end] for end in _boundaries(stem) if _is_affix(stem[:end])]
    return [_untrimmed, *(operator.methodcaller("removeprefix", prefix) for prefix in prefixes[:_MAX_AFFIXES])]


def _suffix_trims(stem: str) -> list[_Trim]:
    """Returns `_untrimmed`, and then a trim for each suffix of `stem` that may go, the shortest first."""
    suffixes = [stem[start:] for start in reversed(_boundaries(stem)) if _is_affix(stem[start:])]
    return [_untrimmed, *(operator.methodcaller("removesuffix", suffix) for suffix in suffixes[:_MAX_AFFIXES])]


def _prefix_or_suffix_trims(stem: str) -> list[_Trim]:
    """Returns both kinds of trim, for names such as `img_7` and `7_mask`."""
    return _prefix_trims(stem) + [trim for trim in _suffix_trims(stem) if trim is not _untrimmed]
