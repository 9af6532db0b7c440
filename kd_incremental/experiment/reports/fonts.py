"""Drawing class names as they are written, in any script that an installed font has."""

import contextlib
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import matplotlib
from matplotlib import font_manager, ft2font

log = logging.getLogger(__name__)

_DEFAULT_FAMILY = "DejaVu Sans"


@contextlib.contextmanager
def able_to_draw(texts: Iterable[str]) -> Iterator[None]:
    """Lets the figures that are made and saved inside the block fall back on the fonts that `texts` need."""
    settings: dict[Any, Any] = {
        "font.family": _families_for(texts),
        "text.parse_math": False,  # So that a $ in a class name is drawn as it is.
    }
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _families_for(texts: Iterable[str]) -> list[str]:
    """Returns the default font family and the others that `texts` need, which it registers with Matplotlib.

    It warns of the characters that no installed font has.
    """
    families = [_DEFAULT_FAMILY]
    missing = {ord(character) for text in texts for character in text if character.isprintable()}
    missing -= _characters(font_manager.findfont(_DEFAULT_FAMILY))
    if not missing:
        return families
    # Matplotlib's own list of fonts is cached, and lacks those installed since.
    installed = font_manager.findSystemFonts()
    regular_first = sorted(installed, key=lambda path: ("Regular" not in path, path))
    for path in regular_first:
        found = missing & _characters(path)
        if found:
            font_manager.fontManager.addfont(path)
            families.append(ft2font.FT2Font(path).family_name)
            missing -= found
        if not missing:
            return families
    examples = "".join(map(chr, sorted(missing)))[:20]
    log.warning("No installed font has %s. Install one, such as Noto, to see it in pictures.", examples)
    return families


def _characters(path: str) -> set[int]:
    """Returns the code points in a font file. The set is empty for an unreadable file or a bitmap font."""
    try:
        font = ft2font.FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return set(font.get_charmap()) if font.scalable else set()
