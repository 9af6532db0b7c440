"""The scale follows the labels."""

import numpy as np
import pytest

from kd_incremental.core.classes import VOID
from kd_incremental.learner.scale import Scale, Survey, choose_scale
from kd_incremental.learner.sources import open_labelled
from tests.helpers import write_discs
from tests.learner.scenes import boards, only


def strip(side, thickness):
    """A photo with a dark strip across it."""
    mask = np.zeros((side // 4, side), np.uint8)
    mask[20 : 20 + thickness] = 1
    return np.repeat(150 - 100 * mask[..., None], 3, axis=2), mask


@pytest.mark.parametrize(
    ("side", "thickness", "expected"),
    [
        (3000, 300, Scale(448, 322, None)),
        (3000, 24, Scale(672, 672, 3000)),
        (3000, 12, Scale(896, 896, 3000)),
        (3840, 3, Scale(3584, 896, 3840)),
        (480, 2, Scale(480, 896, 480)),
        (200, 1, Scale(448, 400, 200)),
    ],
)
def test_thin_things_are_shrunk_less_or_enlarged(side, thickness, expected):
    assert choose_scale(Survey.of([strip(side, thickness)], ["background", "crack"]), None)[0] == expected


def test_a_given_working_size_enlarges_too():
    assert choose_scale(Survey.of([strip(300, 30)], ["background", "road"]), 896)[0] == Scale(896, 896, None)


def test_the_width_of_a_brush_does_not_set_the_scale():
    image, mask = only(boards(0, 1), 1)[0]
    strokes = np.where(np.arange(600)[:, None] % 100 < 3, mask, VOID).astype(np.uint8)
    assert choose_scale(Survey.of([(image, strokes)], ["background", "plate"]), None)[0] == Scale(448, 322, None)


def test_a_rare_class_counts_too(tmp_path):
    pairs = [strip(900, 3 if number == 31 else 0) for number in range(60)]
    data = open_labelled(write_discs(tmp_path, ["background", "crack"], pairs), None, None, {}, learning=True)
    assert choose_scale(data.survey(), None)[0] == Scale(896, 896, 900)


def test_a_thin_class_that_comes_late_is_told_which_size_would_suit_it(new_model, caplog):
    pairs = boards(0, 2)
    model = new_model(None)
    model.learn(only(pairs, 1), ["background", "plate"])
    assert "Too thin" not in caplog.text
    model.learn(only(pairs, 1, 2, 3), ["background", "plate", "screw", "wire"])
    assert "working size of 448 pixels: screw, wire." in caplog.text and "--working_size=1200" in caplog.text
