"""Reading the class lists and colour tables that come with masks."""

import re
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.classes import VOID, Class, Color, name_key, voc_color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.lists import MAX_LINE_LENGTH, append_class, read_classes
from kd_incremental.data.io.text import MAX_TABLE_BYTES, read_lines, read_rows

# For each column of a CSV file, the headings that it may have.
_HEADINGS = {
    "name": r"(class|label|category)? ?names?|class(es)?|labels?|category",
    "value": r"(pixel|mask|gr[ae]y)? ?value|(class|label)? ?(id|idx|index)",
    "r": r"r|red",
    "g": r"g|green",
    "b": r"b|blue",
    "color": r"(hex|rgb)? ?colou?r|hex|rgb",
}
_ROWS_SEARCHED_FOR_HEADING = 10
# The columns of a CSV file without a heading, by the cells of its first row: 0 is a number, and a is text.
_COLUMNS_BY_CELL_TYPES = {
    "0a": ("value", "name"),
    "a0": ("name", "value"),
    "a000": ("name", "r", "g", "b"),
    "000a": ("r", "g", "b", "name"),
}

# `NAME:R,G,B:PARTS:ACTIONS`. A spreadsheet splits it at the commas, and saves it with its own separator and quotes.
_CVAT_COLOR = r'[",;\s]{1,5}'.join(rf"(?P<{channel}>\d{{1,3}})(?:\.0+)?" for channel in "rgb")
_CVAT_LINE = re.compile(r"(?P<name>[^:]+?) *: *" + _CVAT_COLOR + r" *(?::[^:]*){0,2}")
_CVAT_HEADING_OR_EMPTY_ROW = re.compile(r'"?# ?label:|[",;\s]*$', re.IGNORECASE)
# `R G B NAME`.
_CAMVID_LINE = re.compile(r"(?P<r>\d{1,3})\s+(?P<g>\d{1,3})\s+(?P<b>\d{1,3})\s+(?P<name>\D.*)")


class ClassTable(NamedTuple):
    """The classes as an export lists them, before `--void` and `--background` apply."""

    classes: tuple[Class, ...]
    """Each `id` is the value that masks hold."""
    colored: bool = False
    """Whether the colours come from the export. Otherwise they are defaults."""
    file: Path | None = None
    """The file that lists the classes, or the data's folder if no single file does."""
    repeats: tuple[tuple[int, str], ...] = ()
    """Further (value, name) pairs for listed classes. Roboflow lists a labelled `background` beside its own."""
    black_and_white: bool = False
    """Whether every mask shows one class in white on black."""


def read_table(path: Path) -> ClassTable:
    """Returns the classes in a CSV file, CVAT's `labelmap.txt`, CamVid's `R G B NAME` lines, or a `classes.txt`."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _read_csv(path)
    lines = {
        number: line[:MAX_LINE_LENGTH].strip('"')
        for number, line in read_lines(path, MAX_TABLE_BYTES)
        if not _CVAT_HEADING_OR_EMPTY_ROW.match(line)
    }
    for pattern in (_CVAT_LINE, _CAMVID_LINE):
        if rows := _parse_color_lines(lines, pattern):
            return _table_from_rows(path, rows)
    classes, colored = read_classes(path)
    return ClassTable(classes, colored, path)


def _parse_color_lines(lines: dict[int, str], pattern: re.Pattern[str]) -> dict[int, dict[str, str]]:
    """Returns the `name` and `color` of each line, by line number. It is empty unless every line fits `pattern`."""
    rows = {}
    for number, line in lines.items():
        match = pattern.fullmatch(line)
        if not match:
            return {}
        rows[number] = {"name": match["name"], "color": ",".join(match.group("r", "g", "b"))}
    return rows


def _read_csv(path: Path) -> ClassTable:
    columns, class_rows = _find_columns(path, read_rows(path))
    rows = {}
    for number, cells in class_rows:
        row = {key: cells[index] if index < len(cells) else "" for key, index in columns.items()}
        if {"r", "g", "b"} & row.keys():
            row["color"] = ",".join(row.get(channel, "") for channel in "rgb")
        rows[number] = row
    return _table_from_rows(path, rows)


def _find_columns(path: Path, rows: list[tuple[int, list[str]]]) -> tuple[dict[str, int], list[tuple[int, list[str]]]]:
    """Returns the index of each column of `_HEADINGS` that a CSV file has, and the rows that hold classes."""
    one_column = all(len(cells) == 1 for _, cells in rows)
    for position, (_, cells) in enumerate(rows[:_ROWS_SEARCHED_FOR_HEADING]):
        columns = _columns_in_heading(cells)
        if "name" in columns and (len(columns) > 1 or one_column):
            return columns, rows[position + 1 :]  # Whatever stands above the heading is a title.
    _, first_cells = rows[0] if rows else (0, [])
    cell_types = "".join("0" if cell.removeprefix("-").isdecimal() else "a" for cell in first_cells if cell)
    if cell_types not in _COLUMNS_BY_CELL_TYPES:
        raise InputError(f"{path} has no heading such as name,r,g,b or value,name, and its columns are unclear.")
    return {key: index for index, key in enumerate(_COLUMNS_BY_CELL_TYPES[cell_types])}, rows


def _columns_in_heading(cells: list[str]) -> dict[str, int]:
    """Returns the index of each column of `_HEADINGS` that the cells name. Of two for one column, the later wins."""
    headings = [re.sub(r"[\W_]+", " ", cell.lower()).strip() for cell in cells]
    columns = {}
    for key, pattern in _HEADINGS.items():
        for index, heading in enumerate(headings):
            if re.fullmatch(pattern, heading):
                columns[key] = index
    return columns


def _table_from_rows(path: Path, rows: dict[int, dict[str, str]]) -> ClassTable:
    """Returns the checked classes of `rows`, which give by line number a `name`, and perhaps a `value` and `color`."""
    count = len({name_key(row["name"]) for row in rows.values()})
    if not 1 <= count <= VOID:
        raise InputError(f"{path} lists {count} classes; it needs 1 to {VOID}.")
    classes: list[Class] = []
    repeats: dict[int, str] = {}
    for number, row in rows.items():
        location = f"{path}, line {number}"
        whole_number = re.fullmatch(r"(-?\d{1,10})(\.0+)?", row.get("value", str(len(classes))))
        if not whole_number or not row["name"]:
            raise InputError(
                f"{location}: a class needs a name, and a whole number as its value; found {[*row.values()]}."
            )
        digits = whole_number[1]
        value = int(digits)
        color = parse_color(row["color"]) if "color" in row else voc_color(value)
        if color is None:
            raise InputError(f"{location}: {row['color']!r} is not a colour: three values from 0 to 255, or #RRGGBB.")
        if value in repeats:
            raise InputError(f"{location}: the value {digits} is listed twice.")
        name_is_listed = any(name_key(item.name) == name_key(row["name"]) for item in classes)
        value_is_new = all(item.id != value for item in classes)
        if name_is_listed and value_is_new and row.keys() == {"name", "value"}:
            repeats[value] = row["name"]
        else:
            append_class(classes, Class(" ".join(row["name"].split()), value, color), location)
    first_row = next(iter(rows.values()))
    return ClassTable(tuple(classes), colored="color" in first_row, file=path, repeats=tuple(repeats.items()))


def parse_color(text: str) -> Color | None:
    """Returns the colour in `#RRGGBB` or in three numbers such as `(128, 64, 0)`, or None for any other text."""
    if re.fullmatch(r"#[0-9a-fA-F]{6}", text):
        red, green, blue = bytes.fromhex(text[1:])
        return red, green, blue
    without_decimals = re.sub(r"\.0+\b", "", text)
    match = re.fullmatch(r"[(\[]?(\d{1,3})[, ]+(\d{1,3})[, ]+(\d{1,3})[)\]]?", without_decimals)
    if not match:
        return None
    red, green, blue = map(int, match.groups())
    return (red, green, blue) if max(red, green, blue) <= 255 else None
