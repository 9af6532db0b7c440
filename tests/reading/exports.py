"""One scene, written as each labelling tool would."""

import base64
import io
import json

import numpy as np
from PIL import Image
from pycocotools import mask as coco

from tests.helpers import with_palette

HEIGHT, WIDTH = 24, 32
NAMES = ("background", "no", "écrou 猫")
COLORS = ((9, 9, 60), (200, 10, 10), (10, 200, 30))
IDS = {"train": ("a1", "a2"), "val": ("b1",)}
# Class, left, top, right, bottom. The second lies over the first, and is smaller.
BOXES = ((1, 2, 3, 20, 18), (2, 14, 10, 28, 20))
MASK = np.zeros((HEIGHT, WIDTH), np.uint8)
for _value, _left, _top, _right, _bottom in BOXES:
    MASK[_top:_bottom, _left:_right] = _value
PICTURE = np.array(COLORS, np.uint8)[MASK]


def put(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    if isinstance(content, np.ndarray | Image.Image):
        (Image.fromarray(content) if isinstance(content, np.ndarray) else content).save(path)
    else:
        path.write_text(
            content if isinstance(content, str) else json.dumps(content, ensure_ascii=False, indent=1), "utf-8"
        )


def each():
    return [(split, name) for split, names in IDS.items() for name in names]


def corners(left, top, right, bottom):
    return [[left, top], [right, top], [right, bottom], [left, bottom]]


def coco_file(names, annotations=None):
    first, second = (np.ravel(corners(*box[1:])).tolist() for box in BOXES)
    code = coco.frPyObjects([second], HEIGHT, WIDTH)[0]
    shapes = [{"category_id": 7, "segmentation": code | {"counts": code["counts"].decode()}}]
    shapes = annotations or [*shapes, {"category_id": 3, "segmentation": [first]}]
    return {
        "images": [
            {"id": i, "file_name": f"{name}.png", "height": HEIGHT, "width": WIDTH} for i, name in enumerate(names)
        ],
        "annotations": [shape | {"image_id": i} for i in range(len(names)) for shape in shapes],
        "categories": [{"id": 0, "name": "unused"}, {"id": 3, "name": NAMES[1]}, {"id": 7, "name": NAMES[2]}],
    }


def write_coco(root):
    for split, names in IDS.items():
        put(root / f"annotations/instances_{split}2017.json", coco_file(names))
        put(root / f"annotations/captions_{split}2017.json", {"images": [], "annotations": []})
    for split, name in each():
        put(root / f"{split}2017/{name}.png", PICTURE)


def write_labelme(root):
    # labelme's polygons include their last row and column.
    shapes = [{"label": NAMES[c], "points": corners(x, y, r - 1, b - 1)} for c, x, y, r, b in BOXES]
    encoded = io.BytesIO()
    Image.fromarray(PICTURE).save(encoded, "PNG")
    for split, name in each():
        content = {"shapes": shapes, "imagePath": "..\\..\\gone.png", "imageHeight": HEIGHT, "imageWidth": WIDTH}
        if name == "a2":
            content["imageData"] = base64.b64encode(encoded.getvalue()).decode()
        else:
            put(root / split / f"{name}.png", PICTURE)
        put(root / split / f"{name}.json", content)


def write_yolo(root):
    put(root / "my data.yaml", f'train: "C:\\Users\\me\\train"\nnames:\n  0: {NAMES[1]}\n  1: {NAMES[2]}\n')
    rows = [[c - 1, *(np.array(corners(*box)) / (WIDTH, HEIGHT)).ravel()] for c, *box in reversed(BOXES)]
    for split, name in each():
        put(root / f"images/{split}/{name}.png", PICTURE)
        put(root / f"labels/{split}/{name}.txt", "".join(" ".join(map(str, row)) + "\n" for row in rows))


def _voc(root, mask):
    for _, name in each():
        put(root / f"JPEGImages/{name}.png", PICTURE)
        put(root / f"SegmentationClass/{name}.png", mask)
        put(root / f"SegmentationObject/{name}.png", MASK * 0)
    for split, names in {**IDS, "trainval": IDS["train"] + IDS["val"], "test": ()}.items():
        put(root / f"ImageSets/Segmentation/{split}.txt", "\n".join(names))


def write_cvat(root):
    _voc(root, with_palette(MASK, COLORS))
    lines = [f"{NAMES[i]}:{','.join(map(str, COLORS[i]))}::" for i in (2, 0, 1)]
    put(root / "labelmap.txt", "\n".join(["# label:color_rgb:parts:actions", *lines]))


def write_voc_tree(root):
    _voc(root / "VOCdevkit/VOC2007", MASK)
    put(root / "VOCdevkit/VOC2007/class_names.txt", "\n".join(NAMES))


def write_roboflow(root):
    for split, name in each():
        folder, values = (root / "valid", (0, 2, 1)) if split == "val" else (root / split, (0, 1, 2))
        put(folder / f"{name}.rf.x.png", PICTURE)
        put(folder / f"{name}.rf.x_mask.png", np.array(values, np.uint8)[MASK])
        put(
            folder / "_classes.csv",
            "Pixel Value, Class\n" + "".join(f"{v}, {n}\n" for v, n in zip(values, NAMES, strict=True)),
        )


def write_mmsegmentation(root):
    put(root / "classes.txt", "\n".join(NAMES))
    for split, name in each():
        put(root / f"img_dir/{split}/{name}.png", PICTURE)
        put(root / f"ann_dir/{split}/{name}.png", MASK)


def write_two_folders(root):
    put(
        root / "class_dict.csv",
        "name,r,g,b\n" + "".join(f"{n},{r},{g},{b}\n" for n, (r, g, b) in zip(NAMES, COLORS, strict=True)),
    )
    for split, name in each():
        split = split.replace("val", "test")
        put(root / f"{split}/img_{name}.png", PICTURE)
        put(root / f"{split}_labels/mask_{name}.png", with_palette(2 - MASK, COLORS[::-1]) if name == "a1" else PICTURE)


def write_plain(root):
    put(root / "classes.txt", "\n".join(NAMES))
    for split, name in each():
        put(root / f"{split}/images/{name}.png", PICTURE)
        put(root / f"{split}/masks/{name}_mask.png", MASK)


WRITERS = {name.removeprefix("write_"): value for name, value in dict(globals()).items() if name.startswith("write_")}
