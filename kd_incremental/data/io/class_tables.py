"""The class lists and colour tables that come with masks."""

import re
from pathlib import Path
from typing import NamedTuple

from kd_incremental.core.classes import VOID, Class, Color, name_key, voc_color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.lists import append_class, read_classes
from kd_incremental.data.io.text import MAX_TABLE_BYTES, read_lines, read_rows

_HEADINGS = {
    "name": r"(class|label|category)? ?names?|class(es)?|labels?|category",
    "value": r"(pixel|mask|gr[ae]y)? ?value|(class|label)? ?(id|idx|index)",
    "r": r"r|red",
    "g": r"g|green",
    "b": r"b|blue",
    "color": r"(hex|rgb)? ?colou?r|hex|rgb",
}
# A spreadsheet parts the line at its commas, and saves it with its own separator and quotes.
_CVAT_LINE = re.compile(r"([^:]+?) *: *" + r'[",;\s]{1,5}'.join([r"(\d{1,3})(?:\.0+)?"] * 3) + r" *(?::[^:]*){0,2}")
_NO_CLASS = re.compile(r'"?# ?label:|[",;\s]*$', re.IGNORECASE)
_CAMVID_LINE = re.compile(r"(\d{1,3})\s+(\d{1,3})\s+(\d{1,3})\s+(\D.*)")


class ClassTable(NamedTuple):
    classes: tuple[Class, ...]
    """Each `id` is the value that masks hold."""
    colored: bool = False
    file: Path | None = None
    repeats: tuple[tuple[int, str], ...] = ()
    """Further values of listed classes. Roboflow lists a labelled `background` beside its own."""
    black_and_white: bool = False


def read_table(path: Path) -> ClassTable:
    """A CSV file, CVAT's `labelmap.txt`, CamVid's `R G B NAME` lines, or a `classes.txt`."""
    if path.suffix.lower() in (".csv", ".tsv"):
        return _read_csv(path)
    lines = [(n, line) for n, line in read_lines(path, MAX_TABLE_BYTES) if not _NO_CLASS.match(line)]
    for pattern, name, color in ((_CVAT_LINE, 1, (2, 3, 4)), (_CAMVID_LINE, 4, (1, 2, 3))):
        matches = {number: pattern.fullmatch(line[:1000].strip('"')) for number, line in lines}
        if matches and all(matches.values()):
            rows = {n: {"name": m[name], "color": ",".join(m.group(*color))} for n, m in matches.items() if m}
            return _table(path, rows)
    return ClassTable(*read_classes(path), path)


def _read_csv(path: Path) -> ClassTable:
    rows = read_rows(path)
    for place, (_, cells) in enumerate(rows[:10]):  # Whatever stands above the heading is a title.
        words = [re.sub(r"[\W_]+", " ", cell.lower()).strip() for cell in cells]
        columns = {
            key: i for key, form in _HEADINGS.items() for i, word in enumerate(words) if re.fullmatch(form, word)
        }
        if "name" in columns and (len(columns) > 1 or all(len(row) == 1 for _, row in rows)):
            rows = rows[place + 1 :]
            break
    else:
        shapes = {"0a": ("value", "name"), "a0": ("name", "value"), "a000": ("name", *"rgb"), "000a": (*"rgb", "name")}
        shape = "".join("0" if cell.isdecimal() else "a" for cell in rows[0][1] if cell) if rows else ""
        if shape not in shapes:
            raise InputError(f"{path} has no heading such as name,r,g,b or value,name, and its columns are unclear.")
        columns = {key: i for i, key in enumerate(shapes[shape])}
    named = {number: {key: "".join(cells[i : i + 1]) for key, i in columns.items()} for number, cells in rows}
    for row in named.values():
        if {"r", "g", "b"} & row.keys():
            row["color"] = ",".join(row.get(key, "") for key in "rgb")
    return _table(path, named)


def _table(path: Path, rows: dict[int, dict[str, str]]) -> ClassTable:
    if not 1 <= len(rows) <= VOID:
        raise InputError(f"{path} lists {len(rows)} classes; it needs 1 to {VOID}.")
    classes: list[Class] = []
    repeats: dict[int, str] = {}
    for number, row in rows.items():
        place = f"{path}, line {number}"
        value = re.fullmatch(r"(\d{1,5})(\.0+)?", row.get("value", str(len(classes))))
        if not value or not row["name"]:
            raise InputError(
                f"{place}: a class needs a name, and a whole number as its value; found {[*row.values()]}."
            )
        color = parse_color(row["color"]) if "color" in row else voc_color(int(value[1]))
        if color is None:
            raise InputError(f"{place}: {row['color']!r} is not a colour: three values from 0 to 255, or #RRGGBB.")
        if int(value[1]) in repeats:
            raise InputError(f"{place}: the value {value[1]} is listed twice.")
        is_listed = name_key(row["name"]) in (name_key(item.name) for item in classes)
        if is_listed and row.keys() == {"name", "value"} and all(item.id != int(value[1]) for item in classes):
            repeats[int(value[1])] = row["name"]
            continue
        append_class(classes, Class(" ".join(row["name"].split()), int(value[1]), color), place)
    return ClassTable(tuple(classes), "color" in next(iter(rows.values())), path, tuple(repeats.items()))


def parse_color(text: str) -> Color | None:
    if match := re.fullmatch(r"#(..)(..)(..)", text) if re.fullmatch(r"#[0-9a-fA-F]{6}", text) else None:
        return int(match[1], 16), int(match[2], 16), int(match[3], 16)
    match = re.fullmatch(r"[(\[]?(\d{1,3})[, ]+(\d{1,3})[, ]+(\d{1,3})[)\]]?", re.sub(r"\.0+\b", "", text))
    return (int(match[1]), int(match[2]), int(match[3])) if match and max(map(int, match.groups())) <= 255 else None
