"""Id lists and `classes.txt`, however they were saved."""

import codecs
import logging
import re
import unicodedata
from pathlib import Path

from kd_incremental.core.classes import VOID, Class, Color, is_background, name_key, voc_color
from kd_incremental.core.errors import InputError

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_FIRST_FILE = re.compile(r"(.*?)\.(?:jpe?g|jfif|png|bmp|tiff?|webp|mat)(?:[\s,;\"']|$)", re.IGNORECASE)
_COMMENT = re.compile(r"^\s*#+(\s.*)?$|\s#+\s.*")


def read_lines(path: Path) -> list[tuple[int, str]]:
    """The number and trimmed text of each line that holds more than a `# comment`."""
    try:
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from error
    if text.startswith("{\\rtf"):
        raise InputError(f"{path} is rich text (RTF). Save it as plain text.")
    lines = unicodedata.normalize("NFC", text).translate(_INVISIBLE).splitlines()
    return [(number, kept) for number, line in enumerate(lines, 1) if (kept := _COMMENT.sub("", line).strip())]


def _decode(raw: bytes, path: Path) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw:  # UTF-16 without its mark: the zero bytes of ASCII give the byte order.
        return raw.decode("utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
        log.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If its accents look wrong, save it as UTF-8.", path
        )
        return text


def read_ids(path: Path) -> list[str]:
    """Image ids, from lines that hold an id, a file name, or an image path and a mask path."""
    ids = []
    for _, line in read_lines(path):
        match = _FIRST_FILE.match(line)
        ids.append(re.split(r"[/\\]", match[1] if match else line)[-1].strip("\"',; \t"))
    unique = list(dict.fromkeys(filter(None, ids)))
    if not unique:
        raise InputError(f"{path} lists no images.")
    if repeats := sum(map(bool, ids)) - len(unique):
        log.warning("%s repeats %d ids; each image is used once.", path, repeats)
    return unique


def read_classes(path: Path) -> tuple[tuple[Class, ...], bool]:
    """The classes of a `classes.txt`, and whether it gives colours."""
    classes: list[Class] = []
    colored = False
    lines = read_lines(path)
    if lines and lines[0][1] == "__ignore__":  # labelme's first line is its void, and takes no value.
        del lines[0]
    _check_unnumbered(path, [line for _, line in lines])
    for number, line in lines:
        name, color = _parse_class(line, f"{path}, line {number}")
        new = Class(name, len(classes), color or voc_color(len(classes)))
        colored = colored or color is not None
        for earlier in classes:
            if name_key(earlier.name) == name_key(name) or earlier.color == new.color:
                raise InputError(
                    f"{path}, line {number}: {name!r} {new.color} repeats the name or the colour of "
                    f"{earlier.name!r} {earlier.color}. Give each class its own."
                )
        classes.append(new)
    if not 1 <= len(classes) <= VOID:
        raise InputError(f"{path} lists {len(classes)} classes; it needs 1 to {VOID}, one name a line.")
    return tuple(classes), colored


def _check_unnumbered(path: Path, lines: list[str]) -> None:
    """A table of values and names would be taken for names alone, whatever its values say."""
    if any(is_background(line.partition(":")[0].strip('" ')) for line in lines):
        return
    leading = [re.match(r'"?(\d+)\W+\w', line) for line in lines]
    numbers = sorted(int(match[1]) for match in leading if match)
    counted = len(numbers) > 1 and all(leading[1:]) and (numbers[0] == 0 or numbers == [*range(1, len(numbers) + 1)])
    if counted or any(re.fullmatch(r'"?_?background_?[\s,;=]+\d+"?', line, re.IGNORECASE) for line in lines):
        raise InputError(
            f"{path} numbers its classes ({lines[-1]!r}). Give the names alone, with no heading: the first line is "
            "mask value 0, the next 1, and so on."
        )


def _parse_class(line: str, place: str) -> tuple[str, Color | None]:
    line = " ".join(line.split())
    if line.startswith("#"):
        raise InputError(f'{place}: {line!r} may be a comment or a name. Write "# " for a comment, or quote a name.')
    if len(line) > 2 and line[0] == line[-1] == '"':  # A spreadsheet quotes a line that holds commas.
        line = line[1:-1].replace('""', '"').strip()
    name, colon, tail = line.rstrip(": ").rpartition(":")
    if colon and re.match(r"\s*[#(\[]|\s*-?\d+\s*([,; ]|$)", tail):
        values = re.fullmatch(r"\s*\(?(\d+)\s*,\s*(\d+)\s*,\s*(\d+)\)?\s*", tail)
        if not values or not name.strip() or max(map(int, values.groups())) > 255:
            raise InputError(f"{place}: {line!r} is not NAME: R,G,B with values from 0 to 255.")
        return name.strip(), (int(values[1]), int(values[2]), int(values[3]))
    if re.search(r"\d+\s*[,;]\s*\d+\s*[,;]\s*\d+|( \d+){3}$", line) or not line.rstrip(": "):
        raise InputError(f"{place}: {line!r} is neither NAME nor NAME: R,G,B. A colon must come before a colour.")
    return line.rstrip(": "), None
