"""The pixel stage: its features are fixed, and ridge solves for just the layer that predicts."""

import numpy as np
import pytest
import scipy.ndimage
import tensorflow as tf

from kd_incremental.core import tiles
from kd_incremental.core.classes import VOID, numbered
from kd_incremental.core.parallel import in_order
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learner import networks
from kd_incremental.models.probe import model as probe
from kd_incremental.models.probe import pixel_stage
from kd_incremental.ridge.solve import solve
from tests.helpers import discs, fresh_dino, relative_error, sums_of
from tests.learner.scenes import grain_tiles


@pytest.fixture(scope="module")
def model(small_dino):
    return networks.with_head(fresh_dino(small_dino, 56), numbered(["background", "car"]))


def test_the_responses_are_those_of_scipys_filters_away_from_the_edge():
    image = scipy.ndimage.gaussian_filter(np.random.default_rng(0).uniform(0, 255, (150, 150, 3)), (1, 1, 0))
    ours = np.sinh(pixel_stage.filter_responses(tf.constant(image[None], tf.float32))[0, 60:90, 60:90].numpy())

    def blurred(plane, scale, order=0):
        return scipy.ndimage.gaussian_filter(plane, scale, order)[60:90, 60:90]

    brightness = image @ [0.299, 0.587, 0.114]
    down, mixed, across = (blurred(brightness, 2.8, order) for order in ((2, 0), (1, 1), (0, 2)))
    curvatures = np.linalg.eigvalsh(np.stack([down, mixed, mixed, across], -1).reshape(30, 30, 2, 2))
    expected = {
        13: blurred(image[..., 1], 2.8) - blurred(image[..., 1], 12),
        15: np.hypot(blurred(brightness, 2.8, (0, 1)), blurred(brightness, 2.8, (1, 0))),
        16: curvatures[..., 1],
        17: curvatures[..., 0],
    }
    for channel, values in expected.items():
        assert np.corrcoef(ours[..., channel].ravel(), values.ravel())[0, 1] > 0.995


def test_a_photo_gets_the_same_sums_each_time_and_on_any_thread(model):
    ((image, mask),) = discs(0, 1, car=1)
    read = model.patch_reader(None)
    assert len({*in_order(lambda _: read(image).pixels.sums(mask, True)[1].tobytes(), range(60), 2)}) == 1


def test_the_statistics_are_those_of_a_row_for_each_pixel_and_each_patch_that_it_reads(model):
    image, mask = (each[10:38, 8:50].copy() for each in discs(0, 1, car=1, bike=1, van=1, sign=1)[0])
    mask[::3, ::2] = VOID
    statistics = sums_of(model, [(image, mask)])

    phi = model.patch_reader(None)(image).phi
    grid = np.array(model.fitted(image[None]).shape[1:3]) // 14
    reads = tf.image.resize(np.eye(len(phi)).reshape(*grid, -1), mask.shape).numpy()[mask != VOID]
    responses = model.patch_reader(None)(image).pixels._responses[mask != VOID]
    projection, offset = model.pixels.get_weights()
    of_pixels = np.hstack([responses, np.maximum(responses @ projection + offset, 0)])
    pixel, patch = np.nonzero(reads)
    rows = np.hstack([of_pixels[pixel], phi[patch]])
    weighted = rows * reads[pixel, patch, None]
    assert (
        relative_error(
            statistics.gram[np.triu_indices(rows.shape[1])], (weighted.T @ rows)[np.triu_indices(rows.shape[1])]
        )
        < 1e-6
    )
    assert relative_error(statistics.cross, weighted.T @ np.eye(2)[mask[mask != VOID][pixel]]) < 1e-6


def test_it_draws_a_line_that_is_far_thinner_than_a_patch_whole_and_in_tiles(small_dino, monkeypatch):
    train, ((image, mask),) = (
        [(np.dstack([grey] * 3), mask) for grey, mask in grain_tiles(*each)] for each in ((0, [True] * 4), (1, [True]))
    )

    def iou(pixel_stage):
        model = networks.with_head(fresh_dino(small_dino, 112, pixel_stage), numbered(["background", "crack"]))
        model.set_linear(solve(sums_of(model, train), model.class_names))
        predicted = Predictor(model)(image)
        return np.sum(predicted & mask) / np.sum(predicted | mask)

    assert iou(pixel_stage=0) < 0.3 < 0.9 < iou(pixel_stage=1)
    monkeypatch.setattr(probe, "PIXEL_TILE", 70)
    assert len(tiles.equal_tiles(mask.shape, 70, 8)) == 4 and iou(pixel_stage=1) > 0.9
