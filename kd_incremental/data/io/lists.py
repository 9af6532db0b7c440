"""Reading lists of image ids and `classes.txt`, however they were saved."""

import logging
import re
from pathlib import Path

from kd_incremental.core.classes import VOID, Class, Color, is_background, name_key, voc_color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.text import MAX_TABLE_BYTES, read_lines

log = logging.getLogger(__name__)

MAX_LINE_LENGTH = 1000
# Its group is the first path in a line, without the extension.
_FIRST_FILE = re.compile(r"(.*?)\.(?:jpe?g|jfif|png|bmp|tiff?|webp|mat)(?:[\s,;\"']|$)", re.IGNORECASE)


def read_paths(path: Path) -> list[list[str]]:
    """Returns, for each line of a list of images, the folders that it names followed by the image's id.

    The line `images/a.jpg masks/a.png` gives `["images", "a"]`.
    """
    paths = []
    for _, line in read_lines(path):
        match = _FIRST_FILE.match(line)
        image_path = match[1] if match else line
        paths.append([part.strip("\"',; \t") for part in re.split(r"[/\\]", image_path)])
    return paths


def read_ids(path: Path) -> list[str]:
    """Returns each image id once, from lines that hold an id, a file name, or an image path and a mask path."""
    ids = [parts[-1] for parts in read_paths(path) if parts[-1]]
    unique = list(dict.fromkeys(ids))
    if not unique:
        raise InputError(f"{path} lists no images.")
    if len(unique) < len(ids):
        log.warning("%s repeats %d ids; each image is used once.", path, len(ids) - len(unique))
    return unique


def read_classes(path: Path) -> tuple[tuple[Class, ...], bool]:
    """Returns the classes of a `classes.txt`, with the values 0, 1, ..., and whether any line gives a colour."""
    classes: list[Class] = []
    colored = False
    lines = read_lines(path, MAX_TABLE_BYTES)
    texts = [line for _, line in lines]
    if texts[:1] == ["__ignore__"]:  # labelme's first line is its void, and takes no value.
        lines = lines[1:]
        texts = texts[1:]
    _check_unnumbered(path, texts)
    for value, (number, line) in enumerate(lines[: VOID + 1]):
        location = f"{path}, line {number}"
        name, color = _parse_class(line, location)
        colored = colored or color is not None
        append_class(classes, Class(name, value, color or voc_color(value)), location)
    if not 1 <= len(classes) <= VOID:
        raise InputError(f"{path} lists {len(lines)} classes; it needs 1 to {VOID}, one name a line.")
    return tuple(classes), colored


def append_class(classes: list[Class], new: Class, location: str) -> None:
    """Appends `new` to `classes`. Raises InputError, naming `location`, if its name, value or colour is taken."""
    for earlier in classes:
        if name_key(earlier.name) == name_key(new.name) or earlier.color == new.color or earlier.id == new.id:
            raise InputError(
                f"{location}: {new.name!r} {new.color} repeats the name, the value or the colour of "
                f"{earlier.name!r} {earlier.color}. Give each class its own."
            )
    classes.append(new)


def _check_unnumbered(path: Path, lines: list[str]) -> None:
    """Raises InputError if the lines are numbered, since the numbers would be taken for part of the names."""
    has_plain_background = any(is_background(line.partition(":")[0].strip('" ')) for line in lines)
    if has_plain_background:
        return
    leading_numbers = [re.match(r'"?(\d{1,9})\W+\w', line) for line in lines]
    numbers = sorted(int(match[1]) for match in leading_numbers if match)
    all_begin_with_number = len(numbers) > 1 and all(leading_numbers[1:])  # The first line may be a heading.
    is_counting = 0 in numbers or numbers == list(range(1, len(numbers) + 1))
    number_follows_background = any(
        re.fullmatch(r'"?_?background_?[\s,;=]+\d+"?', line, re.IGNORECASE) for line in lines
    )
    if (all_begin_with_number and is_counting) or number_follows_background:
        raise InputError(
            f"{path} numbers its classes ({lines[-1]!r}). Give the names alone, with no heading: the first line is "
            "mask value 0, the next 1, and so on."
        )


def _parse_class(line: str, location: str) -> tuple[str, Color | None]:
    """Returns the name and the colour in a line `NAME: R,G,B`, or the name and None for a line `NAME`."""
    line = " ".join(line.split())
    if len(line) > MAX_LINE_LENGTH:
        raise InputError(f"{location} is longer than the limit of {MAX_LINE_LENGTH} characters.")
    if line.startswith("#"):
        raise InputError(f'{location}: {line!r} may be a comment or a name. Write "# " for a comment, or quote a name.')
    if len(line) > 2 and line[0] == line[-1] == '"':  # A spreadsheet quotes a line that holds commas.
        line = line[1:-1].replace('""', '"').strip()
    text = line.rstrip(": ")
    name, colon, tail = text.rpartition(":")
    tail_is_meant_as_color = colon and re.match(r"\s*[#(\[]|\s*-?\d+\s*([,; ]|$)", tail)
    if tail_is_meant_as_color:
        rgb = re.fullmatch(r"\s*\(?(\d{1,9})\s*,\s*(\d{1,9})\s*,\s*(\d{1,9})\)?\s*", tail)
        if not rgb or not name.strip() or max(map(int, rgb.groups())) > 255:
            raise InputError(f"{location}: {line!r} is not NAME: R,G,B with values from 0 to 255.")
        red, green, blue = map(int, rgb.groups())
        return name.strip(), (red, green, blue)
    has_color_without_colon = re.search(r"\d+\s*[,;]\s*\d+\s*[,;]\s*\d+|( \d+){3}$", line)
    if has_color_without_colon or not text:
        raise InputError(f"{location}: {line!r} is neither NAME nor NAME: R,G,B. A colon must come before a colour.")
    return text, None
