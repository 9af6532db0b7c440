"""Text, JSON, YAML and CSV files, however they were saved. Each reader gives data or an InputError."""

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

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))
_COMMENT = re.compile(r"^\s*#+(\s.*)?$|\s#+\s.*")


def read_text(path: Path, limit: int = MAX_TEXT_BYTES) -> str:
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
    """One form of each accent, and none of the characters that editors leave unseen."""
    return unicodedata.normalize("NFC", text).translate(_INVISIBLE)


def read_lines(path: Path, limit: int = MAX_TEXT_BYTES) -> list[tuple[int, str]]:
    """The number and trimmed text of each line that holds more than a `# comment`."""
    lines = tidy(read_text(path, limit)).splitlines()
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


def ends_of(path: Path) -> bytes:
    """The start and the end of a text file, in lower case, for a quick look at its ASCII in any encoding."""
    try:
        with path.open("rb") as file:
            head = file.read(1 << 18)
            file.seek(max(file.tell(), path.stat().st_size - (1 << 18)))
            return (head + file.read()).replace(b"\0", b"").lower()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error


def mentions(path: Path, *keys: str) -> bool:
    """Whether a JSON file has one of `keys` near its start or its end. It does not read the rest."""
    ends = ends_of(path)
    return any(re.search(rf'"{key}"\s*:'.encode(), ends) for key in keys)


class _Spelled(dict[str, Any]):
    """An object with keys in lower case, which also knows how they were written."""

    def __init__(self, pairs: list[tuple[str, Any]]) -> None:
        super().__init__(_lowered(pairs))
        self.spelling = {key.lower(): key for key, _ in pairs}


def _lowered(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return {key.lower(): value for key, value in pairs}


def read_any_json(path: Path, keep_spelling: bool = False) -> Any:
    """The keys of its objects are in lower case. With `keep_spelling`, each object's `spelling` has the originals."""
    text = read_text(path, MAX_JSON_BYTES).strip("\ufeff\x1a\0 \r\n\t")
    try:
        return json.loads(text, object_pairs_hook=_Spelled if keep_spelling else _lowered, strict=False)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply to be an export.") from None
    except ValueError as error:
        raise InputError(f"{path} is not valid JSON: {error}. Is it complete?") from error


def read_object(path: Path) -> dict[str, Any]:
    value = read_any_json(path)
    if not isinstance(value, dict):
        raise InputError(f"{path} holds a {type(value).__name__}, not a JSON object.")
    return value


def read_xml(path: Path) -> Element:
    """Its root, with tags and attributes in lower case. Entities, which can read files or explode, are refused."""
    from defusedxml import DefusedXmlException, ElementTree

    # The declaration names the encoding of the tool that wrote it, which an editor may have changed.
    text = re.sub(r"(?i)^<\?xml[^>]*>", "", read_text(path).strip("\ufeff\x1a\0 \r\n\t"))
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
    return element


def read_yaml_entry(path: Path, key: str) -> list[str] | dict[str, str] | str | None:
    """A top-level entry as it is written. No value is converted, so classes named `no` or `007` keep their names."""
    import yaml

    # Paths are not used, and those typed on Windows are often not valid YAML.
    text = re.sub(
        r"(?im)^(path|train|val|test)\s*:.*\\.*$", "", "\n".join(tidy(read_text(path, MAX_TABLE_BYTES)).splitlines())
    )
    text = text.replace("\t", "  ").replace("\xa0", " ")
    try:
        depth = 0
        for event in yaml.parse(text, yaml.SafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MAX_NESTING:
                raise InputError(f"{path} is nested more than {MAX_NESTING} deep.")
        root = yaml.compose(text, yaml.SafeLoader)
    except (yaml.YAMLError, ValueError, OverflowError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())[:300]}") from error

    def word(node: Any) -> str:
        if not isinstance(node, yaml.ScalarNode):
            raise InputError(f"{path}, line {node.start_mark.line + 1}: {key} must hold plain names.")
        return node.value.strip()

    entries = root.value if isinstance(root, yaml.MappingNode) else ()
    found = [node for name, node in entries if isinstance(name, yaml.ScalarNode) and name.value.lower() == key]
    if not found:
        return None
    if isinstance(found[-1], yaml.MappingNode):
        mapping = {word(name): word(node) for name, node in found[-1].value}
        if len(mapping) < len(found[-1].value):
            raise InputError(f"{path}: {key} gives one number to two classes.")
        return mapping
    return [*map(word, found[-1].value)] if isinstance(found[-1], yaml.SequenceNode) else word(found[-1])


def read_rows(path: Path) -> list[tuple[int, list[str]]]:
    """The number and trimmed cells of each row that is not empty. The separator is the one that most rows have."""
    lines = tidy(read_text(path, MAX_TABLE_BYTES)).splitlines(keepends=True)
    try:
        tables = [list(csv.reader(lines, delimiter=mark, skipinitialspace=True)) for mark in ";\t|,"]
    except csv.Error as error:
        raise InputError(f"{path} is not a readable table: {error}.") from error
    table = max(tables, key=lambda rows: sum(len(row) > 1 for row in rows))
    rows = [(number, [cell.strip() for cell in row]) for number, row in enumerate(table, 1)]
    return [(number, row) for number, row in rows if any(row)]
