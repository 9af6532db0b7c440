"""Id lists and `classes.txt`, however they were saved."""

import logging
import re
from pathlib import Path

from kd_incremental.core.classes import VOID, Class, Color, is_background, name_key, voc_color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.text import MAX_TABLE_BYTES, read_lines

log = logging.getLogger(__name__)

_FIRST_FILE = re.compile(r"(.*?)\.(?:jpe?g|jfif|png|bmp|tiff?|webp|mat)(?:[\s,;\"']|$)", re.IGNORECASE)


def read_paths(path: Path) -> list[list[str]]:
    """The folders and the id in each line of a list of images."""
    paths = []
    for _, line in read_lines(path):
        match = _FIRST_FILE.match(line)
        paths.append([part.strip("\"',; \t") for part in re.split(r"[/\\]", match[1] if match else line)])
    return paths


def read_ids(path: Path) -> list[str]:
    """Image ids, from lines that hold an id, a file name, or an image path and a mask path."""
    ids = [parts[-1] for parts in read_paths(path)]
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
    lines = read_lines(path, MAX_TABLE_BYTES)
    if lines and lines[0][1] == "__ignore__":  # labelme's first line is its void, and takes no value.
        del lines[0]
    _check_unnumbered(path, [line for _, line in lines])
    for number, line in lines[: VOID + 1]:
        name, color = _parse_class(line, f"{path}, line {number}")
        colored = colored or color is not None
        append_class(classes, Class(name, len(classes), color or voc_color(len(classes))), f"{path}, line {number}")
    if not 1 <= len(classes) <= VOID:
        raise InputError(f"{path} lists {len(lines)} classes; it needs 1 to {VOID}, one name a line.")
    return tuple(classes), colored


def append_class(classes: list[Class], new: Class, place: str) -> None:
    for earlier in classes:
        if name_key(earlier.name) == name_key(new.name) or earlier.color == new.color or earlier.id == new.id:
            raise InputError(
                f"{place}: {new.name!r} {new.color} repeats the name, the value or the colour of "
                f"{earlier.name!r} {earlier.color}. Give each class its own."
            )
    classes.append(new)


def _check_unnumbered(path: Path, lines: list[str]) -> None:
    """Refuses numbered lines, whose numbers would be taken for part of the names."""
    if any(is_background(line.partition(":")[0].strip('" ')) for line in lines):
        return
    leading = [re.match(r'"?(\d{1,9})\W+\w', line) for line in lines]
    numbers = sorted(int(match[1]) for match in leading if match)
    counted = len(numbers) > 1 and all(leading[1:]) and (numbers[0] == 0 or numbers == [*range(1, len(numbers) + 1)])
    if counted or any(re.fullmatch(r'"?_?background_?[\s,;=]+\d+"?', line, re.IGNORECASE) for line in lines):
        raise InputError(
            f"{path} numbers its classes ({lines[-1]!r}). Give the names alone, with no heading: the first line is "
            "mask value 0, the next 1, and so on."
        )


def _parse_class(line: str, place: str) -> tuple[str, Color | None]:
    line = " ".join(line.split())
    if len(line) > 1000:
        raise InputError(f"{place} is longer than the limit of 1000 characters.")
    if line.startswith("#"):
        raise InputError(f'{place}: {line!r} may be a comment or a name. Write "# " for a comment, or quote a name.')
    if len(line) > 2 and line[0] == line[-1] == '"':  # A spreadsheet quotes a line that holds commas.
        line = line[1:-1].replace('""', '"').strip()
    name, colon, tail = line.rstrip(": ").rpartition(":")
    if colon and re.match(r"\s*[#(\[]|\s*-?\d+\s*([,; ]|$)", tail):
        values = re.fullmatch(r"\s*\(?(\d{1,9})\s*,\s*(\d{1,9})\s*,\s*(\d{1,9})\)?\s*", tail)
        if not values or not name.strip() or max(map(int, values.groups())) > 255:
            raise InputError(f"{place}: {line!r} is not NAME: R,G,B with values from 0 to 255.")
        return name.strip(), (int(values[1]), int(values[2]), int(values[3]))
    if re.search(r"\d+\s*[,;]\s*\d+\s*[,;]\s*\d+|( \d+){3}$", line) or not line.rstrip(": "):
        raise InputError(f"{place}: {line!r} is neither NAME nor NAME: R,G,B. A colon must come before a colour.")
    return line.rstrip(": "), None
