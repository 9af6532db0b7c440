"""The class names in the YAML file of a data set for Ultralytics."""

import re
from collections.abc import Iterable
from pathlib import Path

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.io.text import read_text, read_yaml_entry


def yaml_names(yaml_files: list[Path]) -> tuple[Path, dict[int, str]] | None:
    """Returns the file that names the classes, and their names by number; or None if no file has any.

    `data.yaml` and `dataset.yaml` win over others. Raises InputError if files of equal rank name different classes.
    """
    usual_files = [file for file in yaml_files if file.stem.lower() in ("data", "dataset")]
    names_by_file = _names_by_file(usual_files) or _names_by_file(yaml_files)
    if not names_by_file:
        return None
    file, names = next(iter(names_by_file.items()))
    if any(other != names for other in names_by_file.values()):
        raise InputError(f"{few(names_by_file)} name different classes. Keep one, or list the names in --class_list.")
    return file, names


def _names_by_file(yaml_files: Iterable[Path]) -> dict[Path, dict[int, str]]:
    """Returns the class names in each of the files that has any."""
    return {file: names for file in yaml_files if (names := _names_in(file))}


def _names_in(file: Path) -> dict[int, str]:
    """Returns a YAML file's class names by number. A file without `names` gives none, and need not even be valid."""
    if not re.search(r"(?i)\bnames\W*:", read_text(file)):
        return {}
    entry = read_yaml_entry(file, "names")
    if entry is None:
        return {}
    names = {str(number): name for number, name in enumerate(entry)} if isinstance(entry, list) else entry
    if not names or isinstance(names, str) or not all(re.fullmatch(r"[0-9]{1,9}", number) for number in names):
        raise InputError(f"{file}: names must be a list, or map each class's number to its name.")
    if read_yaml_entry(file, "kpt_shape"):
        raise InputError(f"{file} has a kpt_shape, so its rows hold keypoints, not outlines.")
    return dict(sorted((int(number), name) for number, name in names.items()))
