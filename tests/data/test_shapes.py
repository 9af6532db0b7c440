"""The shapes of the labelling tools: those outside their image, open lines, and each tool's own kinds."""

import base64
import io
import math

import numpy as np
import pytest
from PIL import Image

from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging
from kd_incremental.data.samples import Reading
from kd_incremental.data.survey import Survey
from tests.data.exports import HEIGHT, MASK, PICTURE, WIDTH, WRITERS, coco_file, corners, put
from tests.data.test_layouts import named_masks, source_of

SIZE = {"original_width": WIDTH, "original_height": HEIGHT}
SQUARE = corners(4, 4, 12, 12)


def mask_of(root, **settings):
    return named_masks(source_of(root, **settings))[0]


def warnings_of(root, **settings):
    source = source_of(root, **settings)
    reading = Reading(source.rules)
    survey = Survey(reading)
    list(survey.checked(source.train, lambda sample: (sample.decode(reading), None), threads=1))
    return "\n".join(survey.verdict())


def in_base64(pixels):
    png = io.BytesIO()
    Image.fromarray(pixels).save(png, "PNG")
    return base64.b64encode(png.getvalue()).decode()


def in_percent(points):
    return (np.array(points) * 100 / (WIDTH, HEIGHT)).tolist()


def coco(root, polygons):
    shapes = [{"category_id": 3, "segmentation": [np.ravel(points).tolist()]} for points in polygons]
    put(root / "a.png", PICTURE)
    put(root / "labels.json", coco_file(["a"], shapes))


def labelme(root, polygons, form="polygon"):
    put(root / "a.png", PICTURE)
    put(root / "a.json", {"shapes": [{"label": "nut", "shape_type": form, "points": points} for points in polygons]})


def yolo(root, polygons):
    rows = [" ".join(map(str, [0, *(np.array(points) / (WIDTH, HEIGHT)).ravel()])) for points in polygons]
    put(root / "images/a.png", PICTURE)
    put(root / "labels/a.txt", "\n".join(rows))
    put(root / "data.yaml", "names: [nut]")


def cvat_elements(root, elements):
    put(root / "a.png", PICTURE)
    put(root / "annotations.xml", f'<annotations><image name="a.png">{"".join(elements)}</image></annotations>')


def cvat(root, polygons, form="polygon"):
    texts = [";".join(f"{x},{y}" for x, y in points) for points in polygons]
    cvat_elements(root, [f'<{form} label="nut" points="{text}"/>' for text in texts])


def cvat_brushes(root, boxes):
    elements = []
    for (left, top), _, (right, bottom), _ in boxes:
        width, height = right - left, bottom - top
        place = f'left="{left}" top="{top}" width="{width}" height="{height}"'
        elements.append(f'<mask label="nut" rle="0, {width * height}" {place}/>')
    cvat_elements(root, elements)


def via_region(points, form="polygon", value="nut"):
    x, y = np.transpose(points).tolist()
    shape = {"name": form, "all_points_x": x, "all_points_y": y}
    return {"shape_attributes": shape, "region_attributes": {"Kind": value}}


def via(root, polygons, form="polygon"):
    put(root / "a.png", PICTURE)
    put(root / "via.json", {"a": {"filename": "a.png", "regions": [via_region(points, form) for points in polygons]}})


def supervisely_objects(root, objects):
    named = [{"classTitle": "nut", **item} for item in objects]
    put(root / "img/a.png", PICTURE)
    put(root / "ann/a.png.json", {"size": {"height": HEIGHT, "width": WIDTH}, "objects": named})


def supervisely(root, polygons, form="polygon"):
    supervisely_objects(root, [{"geometryType": form, "points": {"exterior": points}} for points in polygons])


def supervisely_bitmaps(root, boxes):
    bitmaps = [
        {"origin": [left, top], "data": in_base64(np.full((bottom - top, right - left), 255, np.uint8))}
        for (left, top), _, (right, bottom), _ in boxes
    ]
    supervisely_objects(root, [{"geometryType": "bitmap", "bitmap": bitmap} for bitmap in bitmaps])


def studio_values(root, values):
    result = [{**SIZE, "value": {"labels": ["nut"], **value}} for value in values]
    put(root / "a.png", PICTURE)
    put(root / "tasks.json", [{"data": {"image": "a.png"}, "annotations": [{"result": result}]}])


def studio(root, polygons):
    studio_values(root, [{"points": in_percent(points)} for points in polygons])


def vertices(points):
    return [
        {"id": f"v{index}", "prevPointId": f"v{index - 1}" if index else None, "x": x, "y": y}
        for index, (x, y) in enumerate(in_percent(points))
    ]


def studio_vectors(root, polygons, closed=True):
    studio_values(root, [{"vertices": vertices(points), "closed": closed} for points in polygons])


@pytest.mark.parametrize(
    "write", [coco, labelme, yolo, cvat, cvat_brushes, via, supervisely, supervisely_bitmaps, studio, studio_vectors]
)
def test_shapes_outside_their_image_are_counted(tmp_path, write):
    at_the_edges = [SQUARE, corners(24, 16, WIDTH + 2, HEIGHT + 1), corners(-2, -1, 3, 3)]
    write(tmp_path / "near", at_the_edges)
    assert "outside" not in warnings_of(tmp_path / "near")
    far_right, far_above = corners(26, 2, 56, 8), corners(14, -9, 20, 4)
    wholly = [corners(40, 30, 58, 44), corners(WIDTH + 1, 4, WIDTH + 3, 9)]
    write(tmp_path / "far", [*at_the_edges, far_right, far_above, *wholly])
    assert "4 shapes lie outside their images" in warnings_of(tmp_path / "far")


def test_a_circle_reaches_beyond_its_points_and_yolo_rows_in_pixels_are_refused(tmp_path):
    labelme(tmp_path / "circles", [[[28, 12], [18, 12]], [[16, 12], [20, 12]]], "circle")
    assert "1 shapes lie outside" in warnings_of(tmp_path / "circles")
    yolo(tmp_path / "rows", [np.multiply(SQUARE, (WIDTH, HEIGHT))])
    with pytest.raises(InputError, match=r"scaled to 0\.\.1"):
        mask_of(tmp_path / "rows")


def test_an_image_with_shapes_is_read_through_the_intensity_window(tmp_path):
    labelme(tmp_path, [SQUARE])
    put(tmp_path / "a.png", np.where(MASK, 1200, 1000).astype(np.uint16))
    source = source_of(tmp_path)
    decoded = source.train[0].decode(Reading(source.rules, imaging=Imaging((1000, 1200))))
    assert np.unique(Image.open(io.BytesIO(decoded.image))).tolist() == [0, 255]


BENT_LINE = [[4, 5], [25, 5], [25, 20]]
LINE_WRITERS = {
    "cvat": lambda root: cvat(root, [BENT_LINE], "polyline"),
    "supervisely": lambda root: supervisely(root, [BENT_LINE], "line"),
    "label_studio": lambda root: studio_vectors(root, [BENT_LINE], closed=False),
    "via": lambda root: via(root, [BENT_LINE], "polyline"),
}


@pytest.mark.parametrize("tool", LINE_WRITERS)
def test_open_lines_are_strokes_only_under_the_flag(tmp_path, tool):
    LINE_WRITERS[tool](tmp_path)
    mask = mask_of(tmp_path, strokes=True)
    assert np.flatnonzero(mask[:, 14] == "nut").tolist() == [4, 5, 6]
    assert np.flatnonzero(mask[12] == "nut").tolist() == [24, 25, 26]
    assert set(mask.ravel()) == {"nut", "void"}
    assert warnings_of(tmp_path, strokes=True) == ""
    if tool == "via":
        assert mask_of(tmp_path)[9, 20] == "nut"  # It is filled.
    else:
        with pytest.raises(InputError, match="open lines, which --strokes draws"):
            source_of(tmp_path)


def test_a_line_beside_an_outline_is_left_out_or_lies_over_it(tmp_path):
    line = '<polyline label="crack" points="2,8;20,8"/>'
    cvat_elements(tmp_path, [line, '<polygon label="nut" points="4,4;12,4;12,12;4,12"/>'])
    assert "crack" not in mask_of(tmp_path)
    assert "1 shapes are open lines, and are left out. --strokes" in warnings_of(tmp_path)
    assert mask_of(tmp_path, strokes=True)[[8, 5, 20], 8].tolist() == ["crack", "nut", "void"]


@pytest.mark.parametrize("boxes", ["auto", "fill"])
def test_an_export_in_which_nothing_is_finished_is_refused_in_words(tmp_path, boxes):
    put(tmp_path / "a.png", PICTURE)
    put(tmp_path / "tasks.json", [{"data": {"image": "a.png"}, "annotations": [{"result": [], "was_cancelled": True}]}])
    with pytest.raises(InputError, match="hold no labelled image"):
        source_of(tmp_path, boxes=boxes)


OLD = {"created_at": "2025-03-01T12:00:00+02:00"}
NEW = {"created_at": "2025-03-01T10:00:00.500000Z"}


@pytest.mark.parametrize(
    "records",
    [
        {"new": NEW, "old": OLD},
        {"old": OLD | {"annotation_id": 9}, "new": NEW | {"annotation_id": 2}},
        {"old": {"annotation_id": 9}, "new": {"annotation_id": 10}},
        {"new": {}, "old": {}},
    ],
)
def test_json_min_gives_its_newest_annotation(tmp_path, records):
    tasks = [
        {"image": "a.png", "label": [{"points": in_percent(SQUARE), "polygonlabels": [name], **SIZE}], **record}
        for name, record in records.items()
    ]
    put(tmp_path / "a.png", PICTURE)
    put(tmp_path / "min.json", tasks)
    assert names_of(source_of(tmp_path).classes) == ("background", "new")


@pytest.mark.parametrize(
    "records",
    [
        {"used": NEW, "other": OLD},
        {"other": {}, "used": {}},
        {"used": OLD | {"ground_truth": True}, "other": NEW},
        {"used": OLD, "other": NEW | {"skipped": True}},
    ],
)
def test_the_full_json_gives_its_ground_truth_or_its_newest_annotation(tmp_path, records):
    annotations = [
        {"result": [{**SIZE, "value": {"points": in_percent(SQUARE), "polygonlabels": [name]}}], **record}
        for name, record in records.items()
    ]
    put(tmp_path / "a.png", PICTURE)
    put(tmp_path / "tasks.json", [{"data": {"image": "a.png"}, "annotations": annotations}])
    assert names_of(source_of(tmp_path).classes) == ("background", "used")


def test_a_bitmask_is_black_paint_on_a_transparent_picture(tmp_path):
    painted = np.zeros((HEIGHT, WIDTH, 4), np.uint8)
    painted[MASK == 1, 3] = 255
    value = {"imageDataURL": f"data:image/png;base64,{in_base64(painted)}", "bitmasklabels": ["nut"]}
    studio_values(tmp_path, [value, {"imageDataURL": None}])
    np.testing.assert_array_equal(mask_of(tmp_path) == "nut", MASK == 1)
    put(tmp_path / "tasks.json", [{"image": "a.png", "annotation_id": 1, "paint": [value | SIZE]}])
    np.testing.assert_array_equal(mask_of(tmp_path) == "nut", MASK == 1)
    studio_values(tmp_path, [{"imageDataURL": f"data:image/png;base64,{in_base64(painted[:9])}"}])
    with pytest.raises(InputError, match="a bitmask does not cover"):
        mask_of(tmp_path)


@pytest.mark.parametrize("links", ["open", "closed", "none"])
def test_a_closed_vector_follows_the_links_between_its_vertices(tmp_path, links):
    first, second, third, fourth = vertices(SQUARE)
    listed = [third, first | {"prevPointId": "v3" if links == "closed" else None}, fourth, second]
    if links == "none":
        listed = [{"x": x, "y": y} for x, y in in_percent(SQUARE)]
    studio_values(tmp_path, [{"vertices": listed, "closed": True}])
    expected = np.zeros(MASK.shape, bool)
    expected[4:12, 4:12] = True
    np.testing.assert_array_equal(mask_of(tmp_path) == "nut", expected)


def test_a_vectors_curves_and_branches(tmp_path):
    start, end = vertices([[4, 22], [28, 22]])
    leaving, arriving = ({"x": x, "y": y} for x, y in in_percent([[4, 2], [28, 2]]))
    arch = [start | {"isBezier": True, "controlPoint2": leaving}, end | {"isBezier": True, "controlPoint1": arriving}]
    studio_values(tmp_path, [{"vertices": arch, "closed": True}])
    # Such an arch covers 3/5 of the box of its control points.
    assert np.sum(mask_of(tmp_path) == "nut") == pytest.approx(0.6 * 24 * 20, abs=6)

    *stem, branch = vertices([[4, 4], [16, 4], [28, 4], [16, 20]])
    fork = [*stem, branch | {"prevPointId": "v1"}]
    studio_values(tmp_path, [{"vertices": fork}])
    assert mask_of(tmp_path, strokes=True)[12, [16, 22]].tolist() == ["nut", "void"]
    studio_values(tmp_path, [{"vertices": fork, "closed": True}])
    with pytest.raises(InputError, match="do not form one ring"):
        mask_of(tmp_path)


@pytest.mark.parametrize("in_project", [True, False])
@pytest.mark.parametrize(
    ("kind", "value", "name"),
    [
        ("dropdown", "1", "Hex nut"),
        ("radio", "B", "Bolt"),
        ("dropdown", "bare", "bare"),
        ("checkbox", {"1": True, "B": True, "bare": False}, "Hex nut+Bolt"),
        ("image", "1", "1"),
    ],
)
def test_vias_options_go_by_their_text(tmp_path, in_project, kind, value, name):
    definition = {"type": kind, "options": {"1": "Hex nut", "B": "Bolt", "bare": ""}, "default_options": {}}
    definitions = {"region": {"Kind": definition}, "file": {}}
    images = {"a": {"filename": "a.png", "regions": [via_region(SQUARE, value=value)]}}
    put(tmp_path / "a.png", PICTURE)
    if in_project:
        put(tmp_path / "project.json", {"_via_img_metadata": images, "_via_attributes": definitions})
    else:
        put(tmp_path / "regions.json", images)
        put(tmp_path / "attributes.json", definitions)
    assert mask_of(tmp_path)[8, 8] == name


def test_a_multipolygon_may_have_an_island_in_its_hole(tmp_path):
    island = {"exterior": corners(9, 9, 11, 11)}
    ring = {"exterior": corners(2, 2, 18, 18), "interior": [corners(6, 6, 14, 14)]}
    supervisely_objects(tmp_path, [{"geometryType": "multipolygon", "parts": [island, ring]}])
    assert np.sum(mask_of(tmp_path) == "nut") == 17 * 17 - 9 * 9 + 3 * 3


def test_an_oriented_box_turns_clockwise_about_its_centre(tmp_path):
    def box(angle):
        return {"geometryType": "oriented_bbox", "points": [[6, 10], [26, 14]], "angle": angle}

    supervisely_objects(tmp_path, [box(math.pi / 2)])
    expected = np.zeros(MASK.shape, bool)
    expected[2:23, 14:19] = True
    np.testing.assert_array_equal(mask_of(tmp_path, boxes="fill") == "nut", expected)
    with pytest.raises(InputError, match="--boxes=fill"):
        source_of(tmp_path)
    supervisely_objects(tmp_path, [box(math.pi / 4), {"points": {"exterior": corners(0, 0, 2, 2)}}])
    assert mask_of(tmp_path)[[17, 7], 21].tolist() == ["void", "background"]


@pytest.mark.parametrize("layout", WRITERS)
def test_no_shape_of_the_usual_scene_is_outside(tmp_path, layout):
    WRITERS[layout](tmp_path)
    assert "outside" not in warnings_of(tmp_path)
