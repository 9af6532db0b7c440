"""One scene, written as each labelling tool would."""

import base64
import io
import itertools
import json
import zlib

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


def write_yolo_semantic(root):
    names = "".join(f"  {number}: {name}\n" for number, name in enumerate(NAMES))
    put(root / "scene.yaml", f"masks_dir: annotations\nnames:\n{names}label_mapping:\n  7: 1\n  1: 2\n")
    for split, name in each():
        put(root / f"images/{split}/{name}.png", PICTURE)
        put(root / f"annotations/{split}/{name}.png", np.uint8([0, 7, 1])[MASK])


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


def write_nnunet(root):
    put(root / "dataset.json", {"labels": {name: value for value, name in enumerate(NAMES)}, "file_ending": ".png"})
    for split, name in each():
        ending = "Tr" if split == "train" else "Ts"
        put(root / f"images{ending}/{name}_0000.png", PICTURE)
        put(root / f"labels{ending}/{name}.png", MASK)


def write_cvat_xml(root):
    (_, *first), (_, left, top, right, bottom) = BOXES
    points, (width, height) = ";".join(f"{x},{y}" for x, y in corners(*first)), (right - left, bottom - top)
    for split, names in IDS.items():
        lines = ['<?xml version="1.0" encoding="utf-8"?>', "<annotations>"]
        for name in names:
            put(root / f"{split}/images/{name}.png", PICTURE)
            lines += [
                f'<image name="{name}.png" width="{WIDTH}" height="{HEIGHT}"> <tag label="sunny"/>',
                f'<mask label="{NAMES[2]}" rle="0, {width * height}" left="{left}" top="{top}" width="{width}" '
                f'height="{height}" z_order="1"/>',
                f'<polygon label="{NAMES[1]}" points="{points}" z_order="0"/> </image>',
            ]
        put(root / f"{split}/annotations.xml", "\n".join([*lines, "</annotations>"]))


def brush_code(mask):
    """Label Studio's stream of bits, with each run of one RGBA value written as a repeat."""
    values = np.repeat(mask.ravel() * 255, 4)
    bits = f"{len(values):032b}{7:05b}" + f"{15:04b}" * 4
    for value, run in itertools.groupby(values):
        bits += f"100{len(list(run)) - 1:016b}{value:08b}"
    return [int(bits[place : place + 8].ljust(8, "0"), 2) for place in range(0, len(bits), 8)]


def write_label_studio(root):
    size, tasks = {"original_width": WIDTH, "original_height": HEIGHT}, []
    points = (np.array(corners(*BOXES[0][1:])) * 100 / (WIDTH, HEIGHT)).tolist()
    result = [
        {"id": "p", **size, "type": "polygon", "value": {"points": points}},
        {"id": "p", **size, "type": "labels", "value": {"points": points, "labels": [NAMES[1]]}},
        {"id": "b", **size, "type": "brushlabels", "value": {"rle": brush_code(MASK == 2), "brushlabels": [NAMES[2]]}},
    ]
    for split, name in each():
        put(root / f"{split}/{name}.png", PICTURE)
        done = [{"result": result, "was_cancelled": False}, {"result": [], "was_cancelled": True}]
        tasks.append({"data": {"image": f"/data/upload/3/0a1b2c3d-{name}.png"}, "annotations": done})
    put(root / "project-3.json", tasks)


def write_via(root):
    shapes = [
        dict(zip(("all_points_x", "all_points_y"), np.transpose(corners(*b[1:])).tolist(), strict=True)) for b in BOXES
    ]
    values = [{"class": NAMES[1], "quality": "good"}, {"class": {NAMES[2]: True, NAMES[1]: False}}]
    regions = [
        {"shape_attributes": {"name": "polygon", **shape}, "region_attributes": value}
        for shape, value in zip(shapes, values, strict=True)
    ]
    for split, name in each():
        put(root / f"{split}/{name}.png", PICTURE)
    images = {f"{name}.png9": {"filename": f"{name}.png", "regions": regions} for _, name in each()}
    put(root / "via_project.json", {"_via_settings": {}, "_via_img_metadata": images})


def write_supervisely(root):
    (_, x, y, r, b), (_, left, top, right, bottom) = BOXES
    png = io.BytesIO()
    with_palette(np.ones((bottom - top, right - left)), [(0, 0, 0), (255, 255, 255)]).save(png, "PNG", transparency=0)
    bitmap = {"data": base64.b64encode(zlib.compress(png.getvalue())).decode(), "origin": [left, top]}
    objects = [
        {"classTitle": NAMES[1], "geometryType": "polygon", "points": {"exterior": corners(x, y, r - 1, b - 1)}},
        {"classTitle": NAMES[2], "geometryType": "bitmap", "bitmap": bitmap},
    ]
    for split, name in each():
        put(root / f"{split}/img/{name}.png", PICTURE)
        put(root / f"{split}/ann/{name}.png.json", {"size": {"height": HEIGHT, "width": WIDTH}, "objects": objects})


def write_same_name(root):
    put(root / "classes.txt", "\n".join(NAMES))
    for split, name in each():
        put(root / f"{split}/{name}.png", PICTURE)
        (root / f"{split}/{name}.png").rename(root / f"{split}/{name}.jpg")  # Lossless, for the tests to compare.
        put(root / f"{split}/{name}.png", MASK)


WRITERS = {name.removeprefix("write_"): value for name, value in dict(globals()).items() if name.startswith("write_")}
