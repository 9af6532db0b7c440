"""Reading text, JSON, XML, YAML and CSV files, however they were saved. A bad file raises InputError."""

import codecs
import csv
import io
import json
import logging
import re
import unicodedata
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from kd_incremental.core.errors import InputError

log = logging.getLogger(__name__)

MAX_JSON_BYTES = 2 << 30
MAX_TEXT_BYTES = 256 << 20
MAX_TABLE_BYTES = 1 << 20
MAX_NESTING = 100

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_END_BYTES = 1 << 18  # How much `ends_of` reads at each end.
# A table for `str.translate` that deletes byte-order marks, zero-width spaces and DOS's end-of-file mark.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_PADDING = "\ufeff\x1a\0 \r\n\t"  # What editors and tools leave around a JSON or XML document.
_COMMENT = re.compile(r"^\s*#+(\s.*)?$|\s#+\s.*")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
    """Returns the text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, and of at most `limit` bytes."""
    try:
        if path.stat().st_size > limit:
            raise InputError(f"{path} is larger than the limit of {limit >> 20} MB for such a file.")
        text = _decode(path.read_bytes(), path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    except UnicodeError as error:
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.") from error
    if text.startswith("{\\rtf"):
        raise InputError(f"{path} is rich text (RTF). Save it as plain text.")
    return text


def tidy(text: str) -> str:
    """Returns the text with its accents composed (NFC), and without the invisible characters that editors leave."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def read_lines(path: Path, limit: int = MAX_TEXT_BYTES) -> list[tuple[int, str]]:
    """Returns the number, from 1, and the trimmed text of each line, without `# comments` and empty lines."""
    lines = []
    for number, line in enumerate(tidy(read_text(path, limit)).splitlines(), 1):
        text = _COMMENT.sub("", line).strip()
        if text:
            lines.append((number, text))
    return lines


def _decode(raw: bytes, path: Path) -> str:
    """Returns a file's bytes as text, in the encoding that they look like. `path` names the file in a warning."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding)
    if b"\0" in raw:  # UTF-16 without its mark: the zero bytes of ASCII give the byte order.
        zeros_come_first = raw[::2].count(0) > raw[1::2].count(0)
        return raw.decode("utf-16-be" if zeros_come_first else "utf-16-le")
    try:
        return raw.decode("utf-8")
    except UnicodeDecodeError:
        text = raw.decode("cp1252")
        log.warning(
            "%s is not UTF-8, so it is read as Windows-1252. If its accents look wrong, save it as UTF-8.", path
        )
        return text


def ends_of(path: Path) -> bytes:
    """Returns the first and the last 256 KB of a text file, for a quick search of its ASCII.

    The bytes are in lower case and without zeros, so that a search works on UTF-16 too.
    """
    try:
        with path.open("rb") as file:
            head = file.read(_END_BYTES)
            file.seek(max(file.tell(), path.stat().st_size - _END_BYTES))
            tail = file.read()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    return (head + tail).replace(b"\0", b"").lower()


def mentions(path: Path, *keys: str) -> bool:
    """Returns whether a JSON file has one of the lower-case `keys` near its start or its end. The rest is not read."""
    ends = ends_of(path)
    return any(re.search(rf'"{key}"\s*:'.encode(), ends) for key in keys)


class _Spelled(dict[str, Any]):
    """A JSON object with its keys in lower case. `spelling` maps each of them to the key as it was written."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(_lowered(pairs))
        self.spelling = {key.lower(): key for key, _ in pairs}


def _lowered(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.lower(): value for key, value in pairs}


def read_any_json(path: Path, keep_spelling: bool = False) -> Any:
    """Returns the value in a JSON file, with the keys of its objects in lower case.

    With `keep_spelling`, each object has an attribute `spelling` that maps its keys to the keys as written.
    """
    text = read_text(path, MAX_JSON_BYTES).strip(_PADDING)
    try:
        return json.loads(text, object_pairs_hook=_Spelled if keep_spelling else _lowered, strict=False)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be an export.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}. Is it complete?") from error


def read_object(path: Path) -> dict[str, Any]:
    """Returns the object in a JSON file, with all keys in lower case. Raises InputError for any other value."""
    value = read_any_json(path)
    if not isinstance(value, dict):
        raise InputError(f"{path} holds a {type(value).__name__}, not a JSON object.")
    return value


def read_xml(path: Path) -> Element:
    """Returns the root of an XML file, with its tags and attribute names in lower case.

    Document types and entities are refused, since they can read other files or expand without limit.
    """
    from defusedxml import DefusedXmlException, ElementTree

    # The declaration names the encoding of the tool that wrote it, which an editor may have changed.
    text = re.sub(r"(?i)^<\?xml[^>]*>", "", read_text(path).strip(_PADDING))
    depth = 0
    try:
        for event, element in ElementTree.iterparse(io.StringIO(text), ("start", "end"), forbid_dtd=True):
            depth += 1 if event == "start" else -1
            if depth > MAX_NESTING:
                raise InputError(f"{path} is nested more than {MAX_NESTING} deep.")
            element.tag = element.tag.lower()
            element.attrib = _lowered(element.attrib.items())
    except DefusedXmlException as error:
        raise InputError(f"{path} declares a document type or entities, which no export needs. Remove them.") from error
    except ElementTree.ParseError as error:
        raise InputError(f"{path} is not valid XML: {error}. Is it complete?") from error
    return element  # The last event is the end of the root.


def read_yaml_entry(path: Path, key: str) -> list[str] | dict[str, str] | str | None:
    """Returns the value of a YAML file's top-level `key`, given in lower case, or None if it has no such key.

    Every scalar stays text, so classes named `no` or `007` keep their names.
    """
    import yaml

    def text_of_scalar(node: Any) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise InputError(f"{path}, line {node.start_mark.line + 1}: {key} must hold plain names.")
        return node.value.strip()

    root = _parse_yaml(path)
    entries = root.value if isinstance(root, yaml.MappingNode) else ()
    matches = [node for name, node in entries if isinstance(name, yaml.ScalarNode) and name.value.lower() == key]
    if not matches:
        return None
    entry = matches[-1]
    if isinstance(entry, yaml.MappingNode):
        mapping = {text_of_scalar(name): text_of_scalar(node) for name, node in entry.value}
        if len(mapping) < len(entry.value):
            raise InputError(f"{path}: {key} gives one number to two classes.")
        return mapping
    if isinstance(entry, yaml.SequenceNode):
        return [text_of_scalar(node) for node in entry.value]
    return text_of_scalar(entry)


def _parse_yaml(path: Path) -> Any:
    """Returns the root node of a YAML file, or None for an empty one."""
    import yaml

    text = "\n".join(tidy(read_text(path, MAX_TABLE_BYTES)).splitlines())
    # Paths with backslashes, as typed on Windows, are often not valid YAML. They are not used, so they are dropped.
    text = re.sub(r"(?im)^(path|train|val|test)\s*:.*\\.*$", "", text)
    text = text.replace("\t", "  ").replace("\xa0", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            if isinstance(event, yaml.CollectionStartEvent):
                depth += 1
            elif isinstance(event, yaml.CollectionEndEvent):
                depth -= 1
            if depth > MAX_NESTING:
                raise InputError(f"{path} is nested more than {MAX_NESTING} deep.")
        return yaml.compose(text, yaml.SafeLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from error


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """Returns the number, from 1, and the trimmed cells of each row of a CSV file that is not empty.

    The separator is whichever of semicolon, tab, bar and comma splits the most rows.
    """
    lines = tidy(read_text(path, MAX_TABLE_BYTES)).splitlines(keepends=True)
    try:
        candidates = [list(csv.reader(lines, delimiter=separator, skipinitialspace=True)) for separator in ";\t|,"]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}.") from error
    table = max(candidates, key=lambda rows: sum(len(row) > 1 for row in rows))
    trimmed = [[cell.strip() for cell in row] for row in table]
    return [(number, cells) for number, cells in enumerate(trimmed, 1) if any(cells)]
