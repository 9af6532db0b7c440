"""Drawing class names as they are written, in any script that an installed font has."""

import contextlib
import logging
import warnings
from collections.abc import Iterable, Iterator

import matplotlib
from matplotlib import font_manager, ft2font

log = logging.getLogger(__name__)


@contextlib.contextmanager
def able_to_draw(texts: Iterable[str]) -> Iterator[None]:
    """Figures made and saved inside fall back on the fonts that `texts` need."""
    missing = {ord(character) for text in texts for character in text if character.isprintable()}
    missing -= _characters(font_manager.findfont("DejaVu Sans"))
    families = ["DejaVu Sans"]
    # Matplotlib's own list of fonts is cached, and lacks those installed since.
    installed = font_manager.findSystemFonts() if missing else []
    for path in sorted(installed, key=lambda path: ("Regular" not in path, path)):
        if found := missing & _characters(path):
            font_manager.fontManager.addfont(path)
            families.append(ft2font.FT2Font(path).family_name)
            missing -= found
        if not missing:
            break
    if missing:
        log.warning(
            "No installed font has %s. Install one, such as Noto, to see it in pictures.",
            "".join(map(chr, sorted(missing)))[:20],
        )
    # Without parse_math, a $ in a class name is a $.
    with matplotlib.rc_context({"font.family": families, "text.parse_math": False}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _characters(path: str) -> set[int]:
    try:
        font = ft2font.FT2Font(path)
    except (OSError, RuntimeError):
        return set()
    return set(font.get_charmap()) if font.scalable else set()
