"""YOLO segmentation: a YAML file of names, and for each image a text file with a polygon in each row."""

import functools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import yaml

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import write_text
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, no_outlines, table_of
from kd_incremental.data.formats.shared.outlines import Outlined, Shape, Size, box_shape, points_of, polygon_shape
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.tree import Tree, stem_of
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.text import read_lines, read_text, read_yaml_entry

TITLE = "YOLO polygons"
_ROW = re.compile(r"\d+(\.0+)?(\s+-?[01]?[.,]?\d[\d.eE+-]*){3}\s.*")


def _texts(tree: Tree, folder: Path) -> dict[str, Path]:
    files = tree.folders[folder]
    return {stem_of(file): file for file in files if file.suffix.lower() == ".txt" and file.stem.lower() != "classes"}


def _rows(files: Iterable[Path]) -> Iterator[str]:
    return (line for file in files for _, line in read_lines(file))


def _label_folders(tree: Tree) -> dict[Path, Path | None]:
    """For each folder of images: `labels` in place of `images` in its path, or itself if rows lie beside them."""
    by_place = {tuple(map(_plural, tree.parts(folder))): folder for folder in tree.folders if _texts(tree, folder)}
    found: dict[Path, Path | None] = {}
    for folder in tree.image_folders:
        place = [*map(_plural, tree.parts(folder))]
        if "images" in place:
            place[len(place) - 1 - place[::-1].index("images")] = "labels"
            found[folder] = by_place.get(tuple(place))
        if not found.get(folder) and _holds_rows(tree, folder, folder):
            found[folder] = folder
    # Pictures among another folder's labels are the masks that the rows were traced from.
    return {folder: labels for folder, labels in found.items() if not any(v == folder != k for k, v in found.items())}


def _plural(name: str) -> str:
    return {"image": "images", "img": "images", "imgs": "images", "label": "labels"}.get(name.lower(), name.lower())


def _holds_rows(tree: Tree, images: Path, labels: Path) -> bool:
    texts = _texts(tree, labels)
    files = [texts[stem] for stem in map(stem_of, tree.images_in(images)) if stem in texts]
    return bool(_ROW.fullmatch(next(_rows(files), "")[:200]))


def fits(tree: Tree) -> bool:
    """Whether there are rows of YOLO labels. The name is not enough: a folder of masks may be called `labels`."""
    return any(
        labels and (not tree.images_in(labels) or _holds_rows(tree, images, labels))
        for images, labels in _label_folders(tree).items()
    )


def read(tree: Tree, config: DataConfig) -> Contents:
    """Reads the images and labels. The folders' names give the splits, since the YAML file's paths are often wrong."""
    folders = _label_folders(tree)
    boxes = config.boxes.replace("auto", "void")
    rows = _rows(file for labels in folders.values() if labels for file in _texts(tree, labels).values())
    if boxes != "fill" and not any(len(row.split()) != 5 for row in rows):
        raise no_outlines(tree.root)
    names, table = _names(tree, config)
    contents = Contents(table, drawn=True)
    splits = [*map(tree.split_of, folders)]
    for (folder, label_folder), split in zip(folders.items(), splits, strict=True):
        if not label_folder:
            contents.warnings.append(f"Skipping {folder}: there is no folder of labels for those images.")
            continue
        labels = _texts(tree, label_folder)
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        images = tree.images_in(folder)
        for image in images:
            label = labels.get(stem_of(image))
            shapes = functools.partial(_shapes, label, names)
            sources = [label, image] if label else [image]
            sample = Outlined(prefix + stem_of(image), sources, image.absolute, shapes, boxes, repr(names))
            contents.add(split, [sample])
        if orphans := sorted(labels.keys() - {*map(stem_of, images)}):
            contents.warnings.append(f"Skipping the labels {few(orphans)}: {folder} has no such images.")
    return contents


def _names_in(file: Path) -> dict[int, str]:
    """The class names in a YAML file. Empty for a file of another kind, which need not even be valid."""
    if not re.search(r"(?i)\bnames\W*:", read_text(file)) or (entry := read_yaml_entry(file, "names")) is None:
        return {}
    listed = {str(index): name for index, name in enumerate(entry)} if isinstance(entry, list) else entry
    if not listed or isinstance(listed, str) or not all(re.fullmatch(r"[0-9]{1,9}", key) for key in listed):
        raise InputError(f"{file}: names must be a list, or map each class's number to its name.")
    if read_yaml_entry(file, "kpt_shape"):
        raise InputError(f"{file} has a kpt_shape, so its rows hold keypoints, not outlines.")
    return dict(sorted((int(key), name) for key, name in listed.items()))


def _names(tree: Tree, config: DataConfig) -> tuple[dict[int, str], ClassTable]:
    files = [] if config.class_list else tree.files(".yaml", ".yml")
    for chosen in ([file for file in files if file.stem.lower() in ("data", "dataset")], files):
        found = {file: names for file in chosen if (names := _names_in(file))}
        for file, names in found.items():
            if any(other != names for other in found.values()):
                raise InputError(f"{few(found)} name different classes. Keep one, or list the names in --class_list.")
            return names, table_of(names.values(), file)
    if table := class_table(tree, config):
        return {item.id: item.name for item in table.classes}, table
    raise InputError(
        f"{tree.root} has YOLO labels but no YAML file with their names. Write one name a line, for the classes "
        "0, 1, ... in turn, into a file anywhere, and pass it as --class_list."
    )


def _shapes(file: Path | None, names: dict[int, str], size: Size) -> tuple[Size, list[Shape]]:
    shapes = []
    scale = np.array(size[::-1])
    lines = read_lines(file) if file else []
    for number, line in lines:
        try:
            # Commas are decimal marks where something else parts the numbers.
            spaced = line.replace(",", ".") if re.search(r"\d[\s;]+[-\d]", line) else line
            index, *numbers = map(float, re.split(r"[\s,;]+", spaced.strip(",;")))
            if index not in names:
                raise ValueError(f"class {index:g} has no name; the names are for {few(names)}")
            if len(numbers) < 4 or len(numbers) % 2 or not all(-0.5 <= value <= 1.5 for value in numbers):
                raise ValueError("it needs a box or pairs of x and y, scaled to 0..1")
            points = points_of(np.reshape(numbers, (-1, 2)) * scale, size)
        except ValueError as error:
            raise ValueError(f"line {number}: {error}") from error
        if len(points) == 2:
            (x, y), (width, height) = points
            shapes.append(box_shape(names[int(index)], x - width / 2, y - height / 2, width, height, size))
        else:
            shapes.append(polygon_shape(names[int(index)], [points], size))
    return size, shapes


_IMAGES = "images/train"


class FormatWriter(Writer):
    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        file = self.folder / "labels/train" / self.copy_photo(photo, _IMAGES).with_suffix(".txt")
        rows = [
            [str(self.objects.index(channel)), *map("{:.6f}".format, (points / channels.shape[::-1]).ravel())]
            for channel, points in trace(channels, self.objects)
        ]
        write_text(file, "".join(" ".join(row) + "\n" for row in rows))
        return file

    def finish(self) -> None:
        names = {number: self.classes[channel].name for number, channel in enumerate(self.objects)}
        content = {"train": _IMAGES, "val": _IMAGES, "names": names}  # Ultralytics insists on a val.
        write_text(self.folder / "data.yaml", yaml.safe_dump(content, allow_unicode=True, sort_keys=False))
