import dataclasses
import json
import shutil
import signal

import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

import kd_incremental as kd
from kd_incremental import evaluate, train
from kd_incremental.core import tiles
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.keras_file import save_model
from kd_incremental.ridge import accumulate, increment, solve
from tests.helpers import (
    PALETTE,
    ROOT,
    block_mask,
    finish,
    metrics_of,
    quick_flags,
    refusal,
    relative_error,
    start_python,
    sums_of,
    tiny_model,
    weights_of,
    write_folder,
    write_pair,
)

NAMES = ("background", "a", "b", "c", "d", "e", "f")


def flags(data, run, **changes):
    settings = {"loss": "ridge", "steps_per_class": 0, "incremental_lr": None, "distill_pixels": None}
    return quick_flags(data, run, **settings | changes)


def decoder(step, names=NAMES):
    model = kd.load_model(step)
    order = [model.class_names.index(name) for name in names]
    return np.concatenate([weight[..., order].ravel() for weight in model.aspp.get_weights()])


def examples(*values, background=0):
    masks = [np.roll(block_mask(value, background=background), shift, axis=1) for value in values for shift in (0, 5)]
    return [(PALETTE[mask], mask) for mask in masks]


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """Each image shows two classes, so that old and new ones meet."""
    folder = write_folder(tmp_path_factory.mktemp("data"), NAMES, copies=1)
    for value in range(1, 7):
        mask = block_mask(value)
        mask[16:, 20:] = value % 6 + 1
        write_pair(folder, "train", f"both_{value}", mask)
    return folder


@pytest.fixture(scope="module")
def random_base(tmp_path_factory):
    folder = tmp_path_factory.mktemp("base")
    save_model(tiny_model(NAMES[:3]), folder / "model.keras")
    return folder


@pytest.fixture(scope="module")
def at_once(data, random_base, tmp_path_factory):
    """All six classes in one pass."""
    pairs = [
        [np.asarray(Image.open(data / "train" / kind / path.name)) for kind in ("images", "masks")]
        for path in sorted((data / "train/images").iterdir())
    ]
    folder = tmp_path_factory.mktemp("at_once")
    save_model(kd.load_model(random_base).grow(NAMES[3:]), folder / "start/model.keras")
    kd.fit_ridge(folder / "start", pairs, output_dir=folder, unlabelled=[])
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("order", ["default", "a,f,c,e,b,d"])
def test_five_steps_give_the_weights_of_one(data, at_once, random_base, tmp_path, order):
    save_model(tiny_model(NAMES[:2]), tmp_path / "base/model.keras")
    model = kd.load_model(tmp_path / "base")
    model.encoder.set_weights(kd.load_model(random_base).encoder.get_weights())
    save_model(model, tmp_path / "base/model.keras")
    assert train.main(flags(data, tmp_path / "run", scenario="1-1", order=order, base=tmp_path / "base")) == 0
    assert relative_error(decoder(tmp_path / "run/step_5"), decoder(at_once)) < 1e-6
    assert metrics_of(tmp_path / "run/step_5")["miou"] > 85


def test_an_image_that_returns_with_a_new_class_is_counted_once(data, at_once, random_base, tmp_path):
    """Under `overlapped`, step 0 has counted the later objects as background."""
    assert train.main(flags(data, tmp_path, scenario="2-4", protocol="overlapped", base=random_base)) == 0
    ours, joint = (np.load(folder / "ridge.npz") for folder in (tmp_path / "step_1", at_once))
    assert relative_error(ours["gram"], joint["gram"]) < 1e-12
    assert relative_error(ours["cross"][:, 3:], joint["cross"][:, 3:]) < 1e-12
    assert relative_error(ours["cross"].sum(axis=1), joint["cross"].sum(axis=1)) < 1e-12


def test_the_solution_is_an_independent_least_squares_fit():
    """One row for each pixel and each patch that it reads, straight from the model's own layers."""
    model, (image, labels) = tiny_model().aligned(), examples(1)[0]
    labels = np.where(np.arange(32) > 25, 2, labels).astype(np.int32)
    sums = sums_of(model, [(image, labels)])

    x = model.features(tf.constant(image[None], tf.float32))["encoder"][0].numpy()
    padded = np.pad(x, [(6, 6), (6, 6), (0, 0)])
    shifts = [(0, 0), *((r * i, r * j) for r in (1, 2, 4, 6) for i in (-1, 0, 1) for j in (-1, 0, 1) if i or j)]
    phi = np.dstack([*(padded[6 + i :, 6 + j :][:7, :9] for i, j in shifts), np.ones((7, 9))]).reshape(63, -1)
    reads = model.upsampling(tf.reshape(tf.eye(63), [1, 7, 9, 63]), tf.constant([24, 32])).numpy()[0][labels != 255]
    pixel, patch = np.nonzero(reads)
    root = np.sqrt(reads[pixel, patch], dtype=np.float64)[:, None]
    rows, targets = root * phi[patch], root * np.eye(3)[labels[labels != 255][pixel]]
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    expected = right.T * (values / (values**2 + 0.03 * np.mean(np.sum(rows**2, axis=0)))) @ left.T @ targets
    assert relative_error(solve.least_squares(sums), expected) < 1e-5


def test_tiles_add_up_to_the_whole_image(monkeypatch):
    model, labels = tiny_model().aligned(), np.kron(block_mask(2), np.ones((5, 6), np.int32))
    whole = sums_of(model, [(PALETTE[labels], labels)]).arrays()
    for name, value in (("WHOLE_PIXELS", 100), ("TILE", 96), ("MARGIN", 48)):
        monkeypatch.setattr(tiles, name, value)
    tiled = sums_of(model, [(PALETTE[labels], labels)]).arrays()
    assert max(relative_error(tiled[name], whole[name]) for name in ("gram", "cross")) < 1e-6


@pytest.mark.parametrize(
    ("case", "expected"),
    [
        ("constant features", {0}),
        ("one image", {0, 1}),
        ("ten pixels", {0, 1, 2}),
        ("no background", {1, 2}),
        ("no pixel", {0, 1}),
    ],
)
def test_hard_cases_give_a_finite_model_that_predicts_what_it_can(tmp_path, case, expected):
    model, pairs = tiny_model(), examples(1, 2)
    if case == "constant features":
        model.encoder.set_weights([0 * weight for weight in model.encoder.get_weights()])
    elif case == "one image":
        pairs = pairs[:1]
    elif case == "ten pixels":
        pairs = pairs[:2]
        pairs[0][1][20, :10] = 2
    else:
        pairs = examples(1, background=2) if case == "no background" else pairs[:2]
    save_model(model, tmp_path / "model.keras")
    fitted = kd.fit_ridge(tmp_path, pairs, output_dir=tmp_path / "out", unlabelled=[])
    assert np.isfinite(weights_of(tmp_path / "out")).all()
    predicted = np.unique(np.argmax(fitted(np.stack([image for image, _ in pairs])), axis=-1))
    assert set(predicted) == expected


@pytest.mark.slow
def test_rounds_on_a_users_folders_keep_an_old_class_that_is_labelled_background(tmp_path, capsys):
    old = write_folder(tmp_path / "old", NAMES[:3])
    assert train.main(quick_flags(old, tmp_path / "0", scenario=None, loss="enc")) == 0
    base = tmp_path / "0/step_0"
    assert train.main(flags(old, tmp_path / "again", scenario=None, base=base)) == 0
    assert "This round labels a, b." in capsys.readouterr().err
    base = tmp_path / "again/step_1"
    assert np.array_equal(np.load(base / "ridge.npz")["gram"], np.load(tmp_path / "0/step_0/ridge.npz")["gram"])
    for value, loss in ((3, "ridge"), (4, "cls"), (5, "ridge")):
        new = tmp_path / NAMES[value]
        for number in range(12):
            shown = np.roll(block_mask(1, (24, 64)), number, axis=1)
            shown[4:18, 40:56] = value
            write_pair(new, "train" if number else "val", str(number), shown == value, PALETTE[shown])
        (new / "classes.txt").write_text(f"background\n{NAMES[value]}\n")
        # A gradient method can go on from such a model, and with a frozen encoder it hands the sums on.
        more = {"loss": loss, "freeze": "encoder", "steps_per_class": 1} if loss != "ridge" else {}
        assert train.main(flags(new, tmp_path / str(value), scenario=None, base=base, **more)) == 0
        base = tmp_path / f"{value}/step_1"
    assert metrics_of(base)["iou"]["e"] > 75
    assert "This round labels e, and says nothing about a, b, c, d." in capsys.readouterr().err
    assert evaluate.main([f"--model={base}", f"--data_dir={old}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["iou"]["a"] > 75


def test_a_released_model_gets_its_sums_from_its_old_data(tmp_path, capsys):
    released, new = ROOT / "tests/fixtures/format_1/step_1", write_folder(tmp_path / "new", ("background", "owl"))
    message = refusal(train, flags(new, tmp_path / "run", scenario=None, base=released), capsys)
    assert all(part in message for part in ("ridge.npz", "old training data", "--loss=mib"))
    assert not (tmp_path / "run").exists()
    cats = write_folder(tmp_path / "cats", values=[1])
    assert "does not show: dog, bird" in refusal(
        train, flags(cats, tmp_path / "run", scenario=None, base=released), capsys
    )
    with pytest.raises(kd.InputError, match="does not show: cat, bird"):
        kd.fit_ridge(released, examples(1), output_dir=tmp_path / "run")
    for loss in ("mib", "dkd"):
        base = tmp_path / loss
        save_model(DeepLab(dataclasses.replace(tiny_model().spec, decoder="v3")), base / "model.keras")
        again = quick_flags(
            write_folder(base / "data", ("background", "cat")), base / "run", scenario=None, base=base, loss=loss
        )
        assert "learns only new classes" in refusal(train, again, capsys)
    assert train.main(flags(write_folder(tmp_path / "old"), tmp_path / "sums", scenario=None, base=released)) == 0
    assert metrics_of(tmp_path / "sums/step_1")["miou"] > 85
    assert train.main(flags(new, tmp_path / "run", scenario=None, base=tmp_path / "sums/step_1")) == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"encoder": np.array("0")}, "another model"),
        ({"classes": np.array(NAMES[::-1])}, "another model"),
        ({"gram": np.zeros(3)}, "its gram is not"),
        ({"cross": np.full((1585, 7), np.nan)}, "its cross is not"),
        ({"images": None}, "lacks images"),
        ({"images": np.array([{}])}, "is damaged"),
        (None, "is damaged"),
    ],
)
def test_damaged_or_mismatched_sums_are_refused_by_name(at_once, tmp_path, change, message):
    file = shutil.copytree(at_once, tmp_path / "base") / "ridge.npz"
    if change:
        np.savez(file, **{name: value for name, value in (dict(np.load(file)) | change).items() if value is not None})
    else:
        file.write_bytes(file.read_bytes()[:5000] + b"oops" + file.read_bytes()[5004:])
    with pytest.raises(kd.InputError, match=rf"ridge\.npz.*{message}"):
        kd.fit_ridge(file.parent, examples(1), ["g"], output_dir=tmp_path / "out")


def test_a_pass_resumes_exactly(data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(increment, "GROUP", 4)
    assert train.main(flags(data, tmp_path / "whole", scenario=None)) == 0
    of_image = accumulate.Accumulator._of_image

    def stop(self, example):
        if example[0] == 9:
            signal.raise_signal(signal.SIGTERM)
        return of_image(self, example)

    with monkeypatch.context() as patch:
        patch.setattr(accumulate.Accumulator, "_of_image", stop)
        assert train.main(flags(data, tmp_path / "run", scenario=None)) == 128 + signal.SIGTERM
    assert train.main(flags(data, tmp_path / "run", scenario=None)) == 0
    assert "Resuming after image 8" in capsys.readouterr().err
    assert weights_of(tmp_path / "run/step_0").tobytes() == weights_of(tmp_path / "whole/step_0").tobytes()


def test_mistakes_in_python_are_named(at_once, tmp_path):
    image, labels = examples(1)[0]
    for pairs, message in (
        ([(image / 255, labels)], "uint8"),
        ([(image, labels * 0 + 9)], "label 9"),
        ([], "no labelled"),
    ):
        with pytest.raises(kd.InputError, match=message):
            kd.fit_ridge(at_once, pairs, ["g"], output_dir=tmp_path)
    with pytest.raises(kd.InputError, match="holds a model already"):
        kd.fit_ridge(at_once, [], output_dir=at_once)


@pytest.mark.parametrize("case", ["a new class", "no sums", "no sums, and its own data lacks a class"])
def test_the_command_and_fit_ridge_give_the_same_model(at_once, tmp_path, case):
    base, names, shown = at_once, (*NAMES, "g"), [7]
    if case != "a new class":
        base, names, shown = tmp_path / "base", NAMES[:3], [1, 2] if case == "no sums" else [1]
        model = tiny_model(names)
        model.spec = dataclasses.replace(model.spec, train_images=2)
        save_model(model, base / "model.keras")
    pairs = examples(*shown)
    for number, (image, labels) in enumerate(pairs):
        image[18:, :12] = PALETTE[2]  # An old object that is labelled background.
        for split in ("train", "val"):
            write_pair(tmp_path / "data", split, str(number), labels, image)
    data = write_folder(tmp_path / "data", names, copies=0)
    assert train.main(flags(data, tmp_path / "run", scenario=None, base=base)) == 0
    kd.fit_ridge(base, iter(pairs), names[7:], output_dir=tmp_path / "fitted")
    assert weights_of(tmp_path / "fitted").tobytes() == weights_of(tmp_path / "run/step_1").tobytes()


@pytest.mark.parametrize("freeze", ["none", "encoder"])
def test_a_round_that_ends_the_sums_says_so_before_it_trains(at_once, tmp_path, capsys, freeze):
    data = write_folder(tmp_path / "data", ("background", "owl"), copies=1)
    assert train.main(quick_flags(data, tmp_path / "run", scenario=None, base=at_once, freeze=freeze)) == 0
    before = capsys.readouterr().err.partition("Step 1 learns")[0]
    kept = (tmp_path / "run/step_1/ridge.npz").exists()
    assert (kept, "ends the model's sums" in before, "--loss=ridge" in before) == (
        freeze == "encoder",
        not kept,
        not kept,
    )


def test_ridge_fits_any_linear_model_without_tensorflow():
    code = """
import io, sys, numpy as np
from types import SimpleNamespace as Thing
from kd_incremental.core.tiles import tiles_of
from kd_incremental.ridge import driver, statistics
from kd_incremental.ridge.protocols import Patches
from kd_incremental.ridge.spooled import SpooledImages

def patches(image):  # Each pixel is a patch, and its colour is the feature.
    phi = np.c_[image.reshape(-1, 3) / 255, np.ones(image.size // 3)]
    return Patches(phi, lambda labels: np.eye(2)[labels.ravel()], None)

labels, found = np.eye(4, dtype=int), []
image = np.uint8([[0, 0, 255], [255, 0, 0]])[labels]
model = Thing(class_names=["background", "red"], linear_width=4, frozen_digest=str, set_linear=found.append)
model.patch_reader, model.tiles, model.ridge_constants = lambda teacher: patches, tiles_of, statistics.Constants()
images = SpooledImages(model.class_names, io.BytesIO())
images.append(image, labels)
driver.fit_step(model, images, (), None)
print(((patches(image).phi @ found[0]).argmax(1) == labels.ravel()).all(), "tensorflow" in sys.modules)
"""
    assert finish(start_python("-c", code))[0].split() == ["True", "False"]
