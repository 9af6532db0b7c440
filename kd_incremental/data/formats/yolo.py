"""Reads and writes YOLO segmentation: a YAML file of names, and for each image a text file with a polygon a row.

`fits` and `read` take polygons and boxes. `FormatWriter` writes polygons for `predict --format=yolo`.
"""

import functools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import yaml

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import write_text
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, no_outlines, table_of
from kd_incremental.data.formats.shared.outlines import Outlined, box_treatment
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.shapes import MAX_REACH, Shape, Size, box_shape, points_of, polygon_shape
from kd_incremental.data.formats.shared.tree import Tree, stem_of
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.formats.shared.yolo_names import yaml_names
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.text import read_lines

TITLE = "YOLO polygons"
# A class's number, three numbers that look like coordinates from 0 to 1, and something more.
_ROW = re.compile(r"\d+(\.0+)?(\s+-?[01]?[.,]?\d[\d.eE+-]*){3}\s.*")
_NUMBERS_IN_BOX_ROW = 5
_IMAGE_FOLDER_NAMES = ("images", "image", "imgs", "img")
_LABEL_FOLDER_NAMES = ("labels", "label")
_WRITTEN_IMAGES = "images/train"
_EMPTY_VAL = "images/val"
_YAML_HEADING = "# To train with Ultralytics, first move some photos to images/val, and their labels to labels/val.\n"


def _label_files(tree: Tree, folder: Path) -> dict[str, Path]:
    """Returns a folder's text files by stem, without `classes.txt`."""
    files = tree.folders[folder]
    return {stem_of(file): file for file in files if file.suffix.lower() == ".txt" and file.stem.lower() != "classes"}


def _rows(files: Iterable[Path]) -> Iterator[str]:
    """Yields the lines of the files, reading each file only when it is reached."""
    return (line for file in files for _, line in read_lines(file))


def _label_folders(tree: Tree) -> dict[Path, Path | None]:
    """Returns the folder of labels for each folder of images, or None for an `images` folder that lacks one.

    It has `labels` in place of an `images` in the path, or is the same folder if label files lie beside the images.
    """
    text_folders = {_lowered_path(tree, folder): folder for folder in tree.folders if _label_files(tree, folder)}
    labels_of: dict[Path, Path | None] = {}
    for folder in tree.image_folders:
        if candidates := _label_paths(_lowered_path(tree, folder)):
            labels_of[folder] = next((text_folders[path] for path in candidates if path in text_folders), None)
        if not labels_of.get(folder) and _holds_rows(tree, folder, folder):
            labels_of[folder] = folder
    # Pictures among another folder's labels are the masks that the rows were traced from.
    labels_of_others = {labels for images, labels in labels_of.items() if labels != images}
    return {images: labels for images, labels in labels_of.items() if images not in labels_of_others}


def _lowered_path(tree: Tree, folder: Path) -> tuple[str, ...]:
    return tuple(name.lower() for name in tree.parts(folder))


def _label_paths(path: tuple[str, ...]) -> list[tuple[str, ...]]:
    """Returns the path with `labels` in place of each `images` in turn. The last comes first, as in Ultralytics."""
    levels = [level for level, name in enumerate(path) if name in _IMAGE_FOLDER_NAMES]
    return [(*path[:level], name, *path[level + 1 :]) for level in reversed(levels) for name in _LABEL_FOLDER_NAMES]


def _holds_rows(tree: Tree, images: Path, labels: Path) -> bool:
    """Returns whether the text files in `labels` that are named after files in `images` begin with a YOLO row."""
    label_files = _label_files(tree, labels)
    files = [label_files[stem] for stem in map(stem_of, tree.images_in(images)) if stem in label_files]
    first_row = next(_rows(files), "")
    return bool(_ROW.fullmatch(first_row[:200]))


def fits(tree: Tree) -> bool:
    """Returns whether images have a folder of label files. If pictures lie there too, the files must hold YOLO rows.

    The name is not enough then, since a folder of masks may be called `labels`.
    """
    return any(
        labels and (not tree.images_in(labels) or _holds_rows(tree, images, labels))
        for images, labels in _label_folders(tree).items()
    )


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each image in a folder with labels. One without a label file is all background.

    The folders' names give the splits, since the YAML file's paths are often wrong.
    """
    folders = _label_folders(tree)
    boxes = box_treatment(config, default="void")
    all_label_files = (file for labels in folders.values() if labels for file in _label_files(tree, labels).values())
    if boxes != "fill" and all(len(row.split()) == _NUMBERS_IN_BOX_ROW for row in _rows(all_label_files)):
        raise no_outlines(tree.root)
    names, table = _class_names(tree, config)
    contents = Contents(table, drawn=True)
    splits = [tree.split_of(folder) for folder in folders]
    for (folder, label_folder), split in zip(folders.items(), splits, strict=True):
        if not label_folder:
            contents.tally("Skipping {folders}: there is no folder of labels for those images.", folder)
            contents.reported.update(tree.images_in(folder))
            continue
        label_files = _label_files(tree, label_folder)
        prefix = tree.id_prefix(folder) if splits.count(split) > 1 else ""
        images = tree.images_in(folder)
        for image in images:
            label_file = label_files.get(stem_of(image))
            sample = Outlined(
                id=prefix + stem_of(image),
                files=[label_file, image] if label_file else [image],
                image=image.absolute,
                shapes=functools.partial(_shapes, label_file, names),
                boxes=boxes,
                context=repr(names),
            )
            contents.add(split, [sample])
        if orphans := sorted(label_files.keys() - {*map(stem_of, images)}):
            contents.tally("Skipping the labels {names}: there are no such images in {folders}.", folder, orphans)
    return contents


def _class_names(tree: Tree, config: DataConfig) -> tuple[dict[int, str], ClassTable]:
    """Returns the name behind each class number of the rows, and the class list.

    They come from `--class_list`, or else `data.yaml` or `dataset.yaml`, or else any YAML file, or else a class list.
    """
    if not config.class_list and (found := yaml_names(tree.files(".yaml", ".yml"))):
        file, names = found
        return names, table_of(names.values(), file)
    if table := class_table(tree, config):
        return {item.id: item.name for item in table.classes}, table
    raise InputError(
        f"{tree.root} has YOLO labels but no YAML file with their names. Write one name a line, for the classes "
        "0, 1, ... in turn, into a file anywhere, and pass it as --class_list."
    )


def _shapes(file: Path | None, names: dict[int, str], size: Size) -> tuple[Size, list[Shape]]:
    """Returns the image's own size, and a shape for each row of its label file. Four coordinates are a box."""
    shapes = []
    rows = read_lines(file) if file else []
    for line_number, row in rows:
        try:
            name, points = _parse_row(row, names, size)
        except ValueError as error:
            raise ValueError(f"line {line_number}: {error}") from error
        if len(points) == 2:
            (centre_x, centre_y), (width, height) = points
            shapes.append(box_shape(name, centre_x - width / 2, centre_y - height / 2, width, height, size))
        else:
            shapes.append(polygon_shape(name, [points], size))
    return size, shapes


def _parse_row(row: str, names: dict[int, str], size: Size) -> tuple[str, np.ndarray]:
    """Returns a row's class name, and its other numbers in pixels as [pairs, 2]. Raises ValueError for a bad row."""
    commas_are_decimal_marks = re.search(r"\d[\s;]+[-\d]", row)  # Since something else separates the numbers.
    if commas_are_decimal_marks:
        row = row.replace(",", ".")
    class_number, *coordinates = map(float, re.split(r"[\s,;]+", row.strip(",;")))
    if class_number not in names:
        raise ValueError(f"class {class_number:g} has no name; the names are for {few(names)}")
    are_scaled = all(abs(value) <= MAX_REACH for value in coordinates)
    if len(coordinates) < 4 or len(coordinates) % 2 or not are_scaled:
        raise ValueError("it needs a box or pairs of x and y, scaled to 0..1")
    height, width = size
    return names[int(class_number)], points_of(np.reshape(coordinates, (-1, 2)) * (width, height), size)


class FormatWriter(Writer):
    """Copies the photos into `images/train/`, and writes their polygons to `labels/train/`, and a `data.yaml`."""

    def names_for(self, photo: PurePosixPath) -> list[str]:
        return super().names_for(_written_name(photo))

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name = self.copy_photo(photo._replace(name=_written_name(photo.name)), _WRITTEN_IMAGES)
        height, width = channels.shape
        rows = []
        for channel, points in trace(channels, self.objects):
            coordinates = " ".join(f"{value:.6f}" for value in (points / (width, height)).ravel())
            rows.append(f"{self.objects.index(channel)} {coordinates}\n")
        file = self.folder / "labels/train" / name.with_suffix(".txt")
        write_text(file, "".join(rows))
        return file

    def finish(self) -> None:
        names = {number: self.classes[channel].name for number, channel in enumerate(self.objects)}
        # Ultralytics refuses a file without a val. Tools import the photos of each split, so it must not repeat train.
        content = {"train": _WRITTEN_IMAGES, "val": _EMPTY_VAL, "names": names}
        text = yaml.safe_dump(content, allow_unicode=True, sort_keys=False)
        write_text(self.folder / "data.yaml", _YAML_HEADING + text)
        for folder in (_EMPTY_VAL, "labels/val"):
            (self.folder / folder).mkdir(parents=True, exist_ok=True)


def _written_name(photo: PurePosixPath) -> PurePosixPath:
    """Returns a photo's path with `images_` for each folder `images`, which Ultralytics would turn into `labels`."""
    folders = ["images_" if name == "images" else name for name in photo.parent.parts]
    return PurePosixPath(*folders, photo.name)
