"""The encoder against recordings of the reference model, and the probe on it."""

import dataclasses
import json

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st

import kd_incremental as kd
from kd_incremental import evaluate, reproduce, train
from kd_incremental.core.classes import numbered
from kd_incremental.core.model_spec import BLOCKS
from kd_incremental.core.tiles import equal_tiles
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learner import networks
from kd_incremental.models.encoders.dinov2 import DinoV2Small
from kd_incremental.models.probe import model as probe
from kd_incremental.models.probe.refining import Refined, smoothed, with_presence
from kd_incremental.ridge.solve import solve
from kd_incremental.settings.completion import make_config
from tests.helpers import ROOT, discs, fresh_dino, metrics_of, refusal, relative_error, sums_of, write_discs, write_voc
from tests.models import record_dinov2 as recorded

NAMES = ("background", "car", "bike", "truck")


def largest_errors(encoder, kind):
    """Of the layer's own call, and of its fast function for one image."""
    errors, fast = [], encoder.image_function()
    for size in recorded.SIZES[kind]:
        image, expected = tf.constant(recorded.image(size)[None]), np.load(recorded.FILE)[f"{kind} {size}"]
        blocks = encoder(tf.concat([image, image[:, ::-1]], 0))
        both = np.concatenate([blocks[name][0] for name in BLOCKS[1:]], -1), fast(image).numpy()[0]
        errors += [np.abs(recorded.thinned(features) - expected).max() for features in both]
    return errors


def test_the_features_are_those_of_the_reference(small_dino):
    assert max(largest_errors(fresh_dino(small_dino, 448).encoder, "small")) < 1e-5


@pytest.fixture(scope="module")
def fitted(small_dino):
    model = networks.with_head(fresh_dino(small_dino, 140, pixel_stage=0), numbered(NAMES[:3]))
    model.set_linear(solve(sums_of(model, discs(0, 12, car=1, bike=2)), model.class_names))
    return model


def test_ridge_sees_the_linear_layer_that_predicts(fitted):
    image = discs(1, 1, car=1)[0][0][:50]
    weights = np.vstack(fitted.head.get_weights())
    patches = fitted._patch_logits(fitted.encoder(fitted.fitted(image[None])))
    assert patches.shape == (1, 8, 10, 3)
    assert relative_error(fitted.patch_reader(None)(image).phi @ weights, patches.numpy().reshape(-1, 3)) < 5e-3
    assert np.mean(np.argmax(fitted(image[None])[0], -1) == Predictor(fitted)(image)) > 0.99


def test_smoothing_moves_a_boundary_onto_the_photos_edge_and_keeps_a_constant():
    image = np.zeros((1, 56, 112, 3), np.float32)
    image[:, :, 49:] = 200
    left = (np.arange(8) < 4).astype(np.float32) * np.ones((1, 4, 1), np.float32)  # Its boundary is at pixel 56.
    scores = smoothed(tf.stack([left, 1 - left, 0 * left - 7], -1), image).numpy()[0]
    assert np.sum(scores[8, :, 0] > scores[8, :, 1]) == 49 / 3.5
    np.testing.assert_allclose(scores[..., 2], -7, rtol=1e-5)


def test_a_doubtful_patch_stays_only_if_its_photo_shows_the_class_clearly_elsewhere():
    alone, backed = [[0.99, 0.01], [0.4, 0.6], [0.99, 0.01]], [[0.99, 0.01], [0.4, 0.6], [0.05, 0.95]]
    logits = with_presence(tf.math.log([[alone], [backed]]), 2).numpy()[:, 0]
    assert logits.argmax(axis=-1).tolist() == [[0, 0, 0], [0, 1, 1]]
    np.testing.assert_allclose(np.exp(1.5 * logits[0, 1]), [0.4 * 0.99**2, 0.6 * 0.6**2], rtol=1e-5)


@given(st.integers(1, 300), st.integers(1, 300), st.integers(20, 90))
def test_equal_tiles_keep_each_pixel_once(height, width, side):
    counts = np.zeros((height, width), int)
    for seen, kept in equal_tiles((height, width), side, 12):
        assert counts[seen].shape == (min(side, height), min(side, width))
        counts[seen][kept] += 1
    assert (counts == 1).all()


def test_tiles_show_no_seams(fitted, monkeypatch):
    for name, value in (("WHOLE", 100), ("TILE", 10), ("OVERLAP", 4)):
        monkeypatch.setattr(probe, name, value)
    monkeypatch.setattr(fitted, "spec", dataclasses.replace(fitted.spec, working_size=None))
    calls = iter(range(100))  # Each tile answers with its own number, which is the worst that seams can be.
    monkeypatch.setattr(
        probe.inference, "_decoder", lambda _: lambda *_: Refined(*[tf.fill([1, 40, 40, 3], float(next(calls)))] * 2)
    )
    logits = fitted.logits_function()(np.zeros((140, 14 * 28, 3), np.uint8), lambda _: None)[20, :, 0]
    assert (logits[0], logits[-1]) == pytest.approx((0, 3))
    assert np.abs(np.diff(logits)).max() < 0.1


@pytest.fixture(scope="module")
def flags(small_dino, tmp_path_factory):
    train_pairs = [pair for value in (1, 2, 3) for pair in discs(value, 4, **{NAMES[value]: value})]
    data = write_discs(tmp_path_factory.mktemp("data"), NAMES, train_pairs, discs(9, 3, car=1) + train_pairs[4::4])
    return [
        "--dataset=folder",
        f"--data_dir={data}",
        "--preset=dino",
        f"--pretrained={small_dino}",
        "--working_size=140",
    ]


def test_ridge_takes_no_gradient_step_and_encodes_each_photo_once(flags, tmp_path, monkeypatch, capsys):
    image_function, encoded = DinoV2Small.image_function, []

    def counting(self):
        encode = image_function(self)
        return lambda image: encoded.append(image.numpy().tobytes()) or encode(image)

    monkeypatch.setattr(DinoV2Small, "image_function", counting)
    assert train.main([*flags, "--loss=ridge", "--scenario=1-1", f"--output_dir={tmp_path}"]) == 0
    last = metrics_of(tmp_path / "step_2")
    assert (len(encoded), metrics_of(tmp_path / "step_0")["updates"], last["updates"]) == (12 + 5, 0, 0)
    assert last["miou"] > 70
    assert not (tmp_path / ".features").exists()
    capsys.readouterr()
    assert evaluate.main([f"--model={tmp_path}/step_2", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == last


def test_a_least_size_enlarges_small_photos_and_stays_with_the_model(flags, tmp_path):
    first = [*flags[:-1], "--loss=ridge", "--scenario=2-1", "--least_size=168", f"--output_dir={tmp_path}"]
    assert train.main(first) == 0
    model = kd.load_model(tmp_path / "step_1")
    assert model.fitted(np.zeros((1, 30, 60, 3))).shape == (1, 84, 168, 3)
    assert model.fitted(np.zeros((1, 140, 280, 3))).shape == (1, 140, 280, 3)
    assert metrics_of(tmp_path / "step_1")["miou"] > 70
    assert make_config(base=tmp_path / "step_0").least_size == 168
    with pytest.raises(kd.InputError, match="--least_size=140 differs from 168"):  # The sums hold one scale.
        make_config(base=tmp_path / "step_0", least_size=140)
    assert make_config(preset="dino", least_size=672).working_size == 672  # Or photos would be shrunk first.


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "freeze", "precision"), [("cls_t", "encoder", "float32"), ("mib,enc", "first_two", "mixed_bfloat16")]
)
def test_gradient_methods_train_what_is_not_frozen(flags, tmp_path, loss, freeze, precision):
    method = [f"--loss={loss}", f"--freeze={freeze}", f"--precision={precision}", "--incremental_lr=0.01"]
    schedule = ["--scenario=2-1", "--steps_per_class=2", "--crop_size=45", f"--output_dir={tmp_path}"]
    assert train.main([*flags, *method, *schedule]) == 0
    before, after = (kd.load_model(tmp_path / f"step_{k}") for k in (0, 1))
    pairs = zip(before.encoder.in_order(), after.encoder.in_order(), strict=True)
    moved = [not all(map(np.array_equal, a.get_weights(), b.get_weights())) for a, b in pairs]
    assert moved == [False, False, *[freeze != "encoder"] * 4]
    assert not np.array_equal(before.head.bias, after.head.bias[:3])


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--loss=dec", "no meaning on --decoder=linear"),
        ("--loss=plop", "takes --decoder=linear"),
        ("--pretrained=imagenet", "no ImageNet weights"),
        ("--least_size=200", "at most --working_size"),
        ("--backbone=resnet50", "does not fit --preset=dino"),
    ],
)
def test_what_does_not_fit_is_refused(flags, tmp_path, capsys, flag, message):
    assert message in refusal(train, [*flags, "--scenario=2-1", flag, f"--output_dir={tmp_path}"], capsys)


def test_the_later_tables_get_the_row_only_when_it_is_asked_for(tmp_path, capsys):
    write_voc(tmp_path)

    def methods(*flags):
        assert reproduce.main([f"{ROOT}/experiments/later/overlapped_15_1.py", "--dry_run", *flags]) == 0
        return [line.split()[1] for line in capsys.readouterr().out.splitlines()[1:]]

    assert methods("--preset=dino") == methods("--methods=dino", "--crop_size=99") == ["base", "dino"]
    assert {*methods("--preset=small_later")} == {*"base finetune ef_cls_t mib plop dkd star joint".split()}
    assert reproduce.main([f"{ROOT}/experiments/extra/camvid.py", "--dry_run"]) == 0
    assert "Estimated" not in capsys.readouterr().err  # An estimate from updates would be seconds, for minutes of work.
