"""CVAT's own XML, "CVAT for images 1.1", with polygons."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import write_text
from kd_incremental.writing.tracing import trace
from kd_incremental.writing.writer import Photo, Writer


class Format(Writer):
    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._root, self._count = Element("annotations"), 0
        SubElement(self._root, "version").text = "1.1"
        labels = SubElement(SubElement(SubElement(self._root, "meta"), "task"), "labels")
        for name, _, color in (classes[channel] for channel in self.objects):
            label = SubElement(labels, "label")
            for tag, text in (("name", name), ("color", f"#{bytes(color).hex()}"), ("type", "any"), ("attributes", "")):
                SubElement(label, tag).text = text

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        if any(character < " " or "\ud800" <= character <= "\udfff" for character in str(photo.name)):
            raise InputError(f"{str(photo.name)!r}: XML cannot hold a character of this name; rename the file")
        name, (height, width) = self.copy_photo(photo, "images"), map(str, channels.shape)
        image = SubElement(self._root, "image", id=str(self._count), name=str(name), width=width, height=height)
        self._count += 1
        for order, (channel, points) in enumerate(trace(channels, self.objects)):
            text, label = ";".join(f"{x:.2f},{y:.2f}" for x, y in points), self.classes[channel].name
            SubElement(image, "polygon", label=label, source="auto", occluded="0", points=text, z_order=str(order))
        return self.folder / "images" / name

    def finish(self) -> None:
        indent(self._root)
        text = tostring(self._root, encoding="unicode")
        write_text(self.folder / "annotations.xml", f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
