"""Learning from a few strokes, where what was not drawn is unknown."""

import json
import re

import numpy as np
import pytest
from PIL import Image

from kd_incremental import learn
from kd_incremental.core.classes import VOID
from kd_incremental.learner.labelled import BOTH, LEARN
from kd_incremental.learner.sources import open_labelled
from kd_incremental.models.encoders.dinov2 import DinoV2Small
from tests.data.exports import put
from tests.helpers import discs
from tests.learner.scenes import grain_tiles, state_of

PAIRS = discs(0, 4, car=1)
IS_DRAWN = (np.arange(64) % 16 < 2)[:, None] & np.ones(64, bool)


def write_masks(folder, paint):
    """Writes PAIRS. `paint` makes a mask file's pixels from a mask that has void where nothing is drawn."""
    for number, (image, mask) in enumerate(PAIRS):
        put(folder / f"images/{number}.png", image)
        put(folder / f"masks/{number}.png", paint(np.where(IS_DRAWN, mask, VOID).astype(np.uint8)))
    return folder


def on_canvas_0(mask):
    return np.select([mask == VOID, mask == 1], [0, 1], 2).astype(np.uint8)


def on_transparent(mask):
    return np.dstack([(mask == 1) * 255, 0 * mask, 0 * mask, (mask != VOID) * 255]).astype(np.uint8)


def on_white(mask):
    return np.select([mask[..., None] == VOID, mask[..., None] == 1], [[255] * 3, [255, 0, 0]], [0] * 3).astype(
        np.uint8
    )


@pytest.mark.parametrize(
    ("paint", "flags"), [(np.copy, {}), (on_canvas_0, {"background": "value 2"}), (on_transparent, {}), (on_white, {})]
)
def test_in_masks_the_canvas_is_unknown_and_the_drawn_background_stays(tmp_path, paint, flags):
    data = open_labelled(write_masks(tmp_path, paint), None, None, flags | {"strokes": True}, learning=True)
    is_object = np.array([item.name != "background" for item in data.classes] + [False] * 254)
    assert is_object.sum() == 1
    for item in data.read([LEARN, BOTH]):
        np.testing.assert_array_equal(item.labels != VOID, IS_DRAWN)
        np.testing.assert_array_equal(is_object[item.labels], IS_DRAWN & (PAIRS[int(item.name[0])][1] == 1))


def test_in_polygons_too(tmp_path):
    put(tmp_path / "a.png", PAIRS[0][0])
    boxes = {"car": [[2, 2], [10, 2], [10, 6], [2, 6]], "background": [[20, 20], [40, 20], [40, 24], [20, 24]]}
    shapes = [{"label": name, "points": points, "shape_type": "polygon"} for name, points in boxes.items()]
    put(tmp_path / "a.json", json.dumps({"shapes": shapes, "imagePath": "a.png", "imageHeight": 64, "imageWidth": 64}))
    (item,) = open_labelled(tmp_path, None, None, {"strokes": True}, learning=True).read([LEARN, BOTH])
    assert item.labels[[4, 22, 50], [5, 30, 50]].tolist() == [1, 0, VOID]


def test_masks_that_look_like_strokes_get_the_flag_named(small_dino, tmp_path, capsys):
    flags = [
        f"--data_dir={write_masks(tmp_path / 'data', on_canvas_0)}",
        f"--pretrained={small_dino}",
        "--working_size=140",
    ]
    assert learn.main([*flags, f"--model={tmp_path}/a"]) == 0
    assert re.search("look like strokes.*--strokes, or --void=0", capsys.readouterr().err)
    assert learn.main([*flags, f"--model={tmp_path}/b", "--strokes"]) == 0
    out, err = capsys.readouterr()
    assert "look like strokes" not in err and float(out.split("mean ")[1].split(".")[0]) >= 80


def test_cracks_do_not_look_like_strokes(new_model, caplog):
    new_model().learn(grain_tiles(0, [True] * 3), ["background", "crack"])
    assert "look like strokes" not in caplog.text


def test_a_further_stroke_on_a_known_photo_encodes_nothing(new_model, monkeypatch):
    image_function, encoded = DinoV2Small.image_function, []

    def counting(self):
        encode = image_function(self)
        return lambda image: encoded.append(image) or encode(image)

    monkeypatch.setattr(DinoV2Small, "image_function", counting)
    image, mask = PAIRS[0]
    model = new_model()
    model.learn([(image, np.where(IS_DRAWN, mask, VOID))], ["background", "car"], strokes=True)
    on_background_alone = np.full_like(mask, VOID)
    on_background_alone[63, mask[63] == 0] = 0
    before = state_of(model).statistics.pixels
    model.learn([(image, on_background_alone)], strokes=True)
    assert (state_of(model).statistics.pixels - before).round().tolist() == [np.sum(mask[63] == 0), 0]
    assert (np.mean(model.predict(Image.fromarray(image)) == mask) > 0.95, len(encoded)) == (True, 1)
