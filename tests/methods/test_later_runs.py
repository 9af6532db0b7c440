"""DeepLab-v3, and the later methods as whole runs."""

import json
import shutil
import signal

import numpy as np
import pytest
import tensorflow as tf
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import kd_incremental as kd
from kd_incremental import evaluate, export, predict, train
from kd_incremental.data.pipeline.resized_crops import random_box
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Schedule
from kd_incremental.methods import star
from kd_incremental.methods.nesterov import DecayToZero, Nesterov
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.convolution import convolve_by_products
from kd_incremental.models.styles import STYLES
from kd_incremental.settings.completion import make_config
from kd_incremental.training.plan import make_plan
from kd_incremental.training.progress import Progress
from kd_incremental.training.students import make_student
from tests.helpers import LATER, ROOT, metrics_of, quick_flags, refusal, weights_of, write_folder, write_voc

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def runs(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("runs")
    for loss in ("plop", "dkd", "star"):
        assert train.main(quick_flags(data, root / loss, **LATER, loss=loss)) == 0
    return root


@pytest.mark.parametrize("loss", ["plop", "dkd", "star"])
def test_a_run_resumes_exactly_with_its_dropout_thresholds_and_replay(data, runs, tmp_path, monkeypatch, loss):
    # Stopping step 0 once covers its dropout for all three.
    base, stops = (None, 2) if loss == "star" else (runs / loss / "step_0", 1)
    flags = quick_flags(data, tmp_path, **LATER, loss=loss, base=base)
    with monkeypatch.context() as patch:
        patch.setattr(Progress, "update", lambda self, done, *_: done == 1 and signal.raise_signal(signal.SIGTERM))
        assert [train.main([*flags, "--checkpoint_every=2"]) for _ in range(stops)] == [128 + signal.SIGTERM] * stops
    assert np.load(tmp_path / "step_1/checkpoint.npz")["updates_done"] == 3
    assert train.main(flags) == 0
    assert weights_of(tmp_path / "step_1").tobytes() == weights_of(runs / loss / "step_1").tobytes()
    if loss == "star":
        assert (tmp_path / "step_1/star.npz").read_bytes() == (runs / "star/step_1/star.npz").read_bytes()


@pytest.mark.parametrize("loss", ["dkd", "star"])
def test_norms_train_in_step_0_and_are_then_frozen(runs, loss):
    first, second = (kd.load_model(runs / loss / step) for step in ("step_0", "step_1"))
    for before, after in zip(first.convs, second.convs, strict=True):
        assert before.moving_mean.numpy().any()
        same = [*map(np.array_equal, before.get_weights(), after.get_weights())]
        assert same == [False, True, True, True, True], before.name


def test_evaluate_predict_and_export_share_the_sigmoid_rule(data, runs, tmp_path, capsys):
    step, image = runs / "dkd/step_1", np.asarray(Image.open(data / "val/images/1_0.png"))
    model = kd.load_model(step)
    raw = tf.image.resize(model.features(tf.constant(image[None], tf.float32))["small_logits"], image.shape[:2])[
        0
    ].numpy()
    expected = np.where(raw[..., 1:].max(axis=-1) > 0, raw[..., 1:].argmax(axis=-1) + 1, 0)
    assert (expected != raw.argmax(axis=-1)).any()
    assert predict.main([f"--model={step}", f"--images={data}/val/images/1_0.png", f"--output_dir={tmp_path}"]) == 0
    assert export.main([f"--model={step}", f"--output={tmp_path}/saved"]) == 0
    np.testing.assert_array_equal(Image.open(tmp_path / "1_0.png"), expected)
    np.testing.assert_array_equal(tf.saved_model.load(f"{tmp_path}/saved")(image[None])["class_ids"][0], expected)
    np.testing.assert_array_equal(np.argmax(model.grow(["owl"])(image[None])[0, ..., :4], -1), expected)
    capsys.readouterr()
    assert evaluate.main([f"--model={step}", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == metrics_of(step)


def test_a_base_must_be_the_methods_own_and_ridge_takes_any(data, runs, tmp_path, capsys):
    def flags(base, loss):
        return quick_flags(data, tmp_path / loss, **LATER, loss=loss, base=base)

    assert "a first step of its own" in refusal(train, flags(runs / "star/step_0", "dkd"), capsys)
    mixed = shutil.copytree(runs / "star/step_0", tmp_path / "mixed", ignore=shutil.ignore_patterns("star.npz"))
    assert "There is no memory" in refusal(train, flags(mixed, "star"), capsys)
    shutil.copy(runs / "star/step_1/star.npz", mixed)
    assert "memory of another model" in refusal(train, flags(mixed, "star"), capsys)
    assert "needs --decoder=v3" in refusal(train, flags(ROOT / "tests/fixtures/format_1/step_0", "dkd"), capsys)
    assert "no meaning on --decoder=v3" in refusal(train, flags(mixed, "dec"), capsys)
    assert train.main(flags(runs / "star/step_0", "star")) == train.main(flags(mixed, "ridge")) == 0
    assert weights_of(tmp_path / "star/step_1").tobytes() == weights_of(runs / "star/step_1").tobytes()
    assert kd.load_model(tmp_path / "ridge/step_1").spec.rule == "softmax"


def test_stars_empty_terms_are_zero():
    memory = {"counts": np.zeros(2), "prototypes": np.zeros((1, 4)), "spread": np.zeros((1, 4))}
    replay = star.Replay.plan(memory | {"norm_mean": np.zeros(1), "norm_std": np.zeros(1)}, np.zeros(2), 1, 3, True)
    student = {"decoded": tf.zeros([1, 2, 2, 4]), "kernel": tf.ones([4, 3]), "bias": tf.zeros(3)}
    arguments = student, student | {"kernel": tf.ones([4, 2]), "bias": tf.zeros(2)}, tf.fill([1, 8, 8], 255)
    with tf.GradientTape() as tape:
        tape.watch(student)
        first = star.Balanced(4, replay, 4, lambda: (0, 0)).own_cross_entropy(*arguments)
        terms = tf.stack([first, star.Keep(4, weight=1)(*arguments), star.Apart(memory["prototypes"])(*arguments)])
    assert terms.numpy().tolist() == pytest.approx([np.log(2), 0, 0])
    assert all(np.isfinite(gradient).all() for gradient in tape.gradient(terms, student).values())


def test_a_norm_that_trains_uses_the_batch_and_stores_the_unbiased_variance():
    conv, x = ConvNorm(1, 1, 1, STYLES["torchvision"], activation=None, name="c"), tf.reshape([1.0, 3.0], [2, 1, 1, 1])
    conv.kernel.assign(np.full((1, 1, 1, 1), 2))
    conv.momentum = 0.9
    assert np.ravel(conv(x)) == pytest.approx([2, 6], rel=1e-4)
    assert np.ravel(conv(x, training=True)) == pytest.approx([-1, 1], rel=1e-4)
    assert (conv.moving_mean.numpy()[0], conv.moving_variance.numpy()[0]) == pytest.approx((0.4, 0.9 + 0.8))


@given(st.sampled_from([1, 3]), st.integers(1, 7), st.integers(1, 6), st.integers(1, 6))
def test_matrix_products_give_the_dilated_convolution(size, rate, rows, columns):
    rng = np.random.default_rng(0)
    x, kernel = (rng.normal(size=shape).astype(np.float32) for shape in ((2, rows, columns, 3), (size, size, 3, 4)))
    expected = tf.nn.conv2d(x, kernel, 1, "SAME", dilations=rate)
    np.testing.assert_allclose(convolve_by_products(tf.constant(x), tf.constant(kernel), rate), expected, atol=1e-5)


@pytest.mark.parametrize("apart", [False, True])
def test_nesterov_and_its_schedule(apart):
    """A variable with one rate takes another path than a classifier, which has a rate for each class."""
    variables = [tf.keras.Variable(value) for value in ([[1.0], [1.0]] if apart else [[1.0, 1.0]])]
    optimizer = Nesterov(0.1, *(rule if apart else [np.array(rule)] for rule in ([1, 10], [0, 0.5])))
    for _ in range(2):
        optimizer.apply([tf.ones(variable.shape) for variable in variables], variables)
    weights = tf.concat(variables, 0)
    # The second weight: g = 1.5, so w = 1 - 1.9 * 1.5; then g = 0.075 and v = 1.425.
    assert weights.numpy() == pytest.approx([1 - 0.19 - 0.271, -1.85 - 0.075 - 0.9 * 1.425])
    rates = [float(DecayToZero(2, 100, 0.2)(update)) for update in (0, 10, 50)]
    assert rates == pytest.approx([0.002, 1.001 * 0.9**0.9, 2 * 0.5**0.9])


@given(st.integers(20, 500), st.integers(20, 500), st.integers(0, 99))
def test_a_random_box_lies_in_its_image_with_a_ratio_in_range(height, width, seed):
    top, left, rows, columns = random_box(height, width, np.random.default_rng(seed))
    assert min(top, left, height - top - rows, width - left - columns) >= 0
    assert 0.7 < rows / columns < 1.42


def test_the_preset_has_each_programs_recipe():
    def recipe(loss, dataset="voc", scenario="15-1"):
        c = make_config(preset="later", dataset=dataset, scenario=scenario, loss=(loss,))
        updates = c.updates_for(0, 1, 100) // (100 // c.batch_size), c.updates_for(1, 1, 100) // (100 // c.batch_size)
        return *updates, c.batch_size, c.base_lr, c.incremental_lr, c.decoder_lr_factor, c.warmup, *c.lambda_d

    assert recipe("mib") == (30, 30, 24, 0.01, 0.001, 1, 0, 10)
    assert recipe("plop", scenario="10-1") == (30, 10, 24, 0.01, 0.001, 1, 0, 1)
    assert make_config(preset="later", dataset="voc", loss=("dkd",), freeze="encoder").epochs == 60
    assert recipe("dkd") == (60, 60, 32, 0.001, 0.0001, 10, 0, 5)
    assert recipe("dkd", "ade20k") == recipe("star", "ade20k") == (100, 100, 24, 0.0025, 0.00025, 10, 0.2, 5)


def test_step_0_is_shared_only_where_it_is_the_same(tmp_path):
    files = sorted((ROOT / "experiments/later").glob("overlapped_15_*.py"))
    schedule = Schedule(files, Configs({}, tmp_path))
    bases = {}
    for job in schedule.jobs():
        bases.setdefault(job.config.base, set()).add(job.method.name)
    from_the_usual_step_0 = ["ef_cls_t", "finetune", "mib", "plop"]
    assert sorted(map(sorted, bases.values())) == [["base", "joint"], ["dkd"], from_the_usual_step_0, ["star"]]
    assert len(schedule.jobs()) == 3 + 1 + 2 * 6  # The first steps, the joint model, and six methods twice.
    assert schedule.manifests["overlapped_15_1"]["tables"][0]["published"]["STAR"] == {"mIoU": 72.9}


def test_the_small_comparison_runs_trials_that_were_tuned(tmp_path):
    voc = write_voc(tmp_path)
    (voc / "classes.txt").write_text("background\n" + "".join(f"thing {value}\n" for value in range(1, 21)))

    def runs(file, **given):
        jobs = Schedule([ROOT / "experiments" / file], Configs(given | {"data_dir": str(voc)}, tmp_path)).jobs()
        return {job.config.name for job in jobs if job.method.name not in ("ridge", "joint")}

    chosen, tried = runs("extra/folder_later.py", holdout=True), runs("tuning/folder_later_tuning.py")
    assert (len(chosen), len(tried)) == (3 + 12, 3 + 24)
    assert chosen < tried


@pytest.mark.parametrize(
    ("loss", "recipe", "momenta"),
    [
        ("mib", "later", [0.9, 0.9]),
        ("plop", "later", [0.9, 0.9]),
        ("none", "later", [0.9, 0.9]),
        ("dkd", "later", [0.99, None]),
        ("star", "later", [0.99, None]),
        ("cls_t", "paper", [0.99, 0.99]),
        ("plop", "paper", [0.99, 0.9]),  # Its step 0 is the one that it shares with the paper's methods.
    ],
)
def test_each_method_has_its_programs_batch_norm_momentum(loss, recipe, momenta):
    config, models = make_config(loss=(loss,), recipe=recipe, decoder="v3"), [None]
    plan = make_plan(config)
    for planned in plan.steps:
        models.append(make_student(config, plan, planned, models[-1], None))
    assert [{conv.momentum for conv in model.encoder.convs.values()} for model in models[1:]] == [{m} for m in momenta]
