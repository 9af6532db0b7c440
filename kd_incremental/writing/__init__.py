"""One module for each value of `predict --format`, and the list of them. Each has a subclass `Format` of `Writer`."""

FORMATS = ("masks", "labelme", "coco", "cvat", "yolo")
