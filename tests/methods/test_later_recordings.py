"""MiB, PLOP, DKD and STAR against recordings of their authors' programs.

Given features stand in for the networks. All else is what training runs: each method's hooks, and the Distiller.
"""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import tensorflow as tf

import kd_incremental as kd
from kd_incremental.core.arrays import SavedState
from kd_incremental.core.model_spec import STAGES
from kd_incremental.core.scenario import Step
from kd_incremental.methods import ALGORITHMS, plop, shared, star
from kd_incremental.models.feature_model import FeatureModel
from tests.helpers import ROOT

MEMORY = ("counts", "prototypes", "spread", "norm_mean", "norm_std")


class Case(dict):
    """One case's arrays. It notes those that were read, so that none can go unchecked."""

    def __getitem__(self, name):
        self.unread.discard(name)
        return super().__getitem__(name)

    def check(self, name, ours):
        recorded = self[name]
        ours = np.asarray(ours, np.float64).reshape(recorded.shape)
        with np.errstate(invalid="ignore"):
            close = np.abs(ours - recorded) <= 1e-5 * np.maximum(1, np.abs(recorded))
        same = (ours == recorded) | (np.isnan(ours) & np.isnan(recorded))
        assert np.all(np.where(np.isfinite(recorded), close, same)), name


def cases_of(method):
    with np.load(ROOT / f"tests/fixtures/later/{method}.npz") as file:
        names = dict.fromkeys(key.split("/")[0] for key in file)
        cases = [Case({k.split("/")[1]: file[k] for k in file if k.startswith(f"{name}/")}) for name in names]
    return pytest.mark.parametrize("case", cases, ids=list(names))


@pytest.fixture(autouse=True)
def every_array_is_used(case):
    case.unread = set(case)
    yield
    assert not case.unread


class Given(FeatureModel):
    class_features = ()

    def __init__(self, features, classes):
        super().__init__()
        self.given, self.num_classes = SimpleNamespace(features=features), classes
        self.feature_names = tuple(features)

    def features(self, images, training=False):
        return dict(self.given.features)

    def frozen_digest(self):
        return ""


def context_of(case, passes=None, **settings):
    sizes = case["steps"].astype(int)
    names, old = tuple(map(str, range(sizes.sum()))), sizes[:-1].sum()
    student, teacher = Given({}, len(names)), Given({}, old) if old else None

    def epoch(model, feature):
        labels = tf.constant(case["pass_labels"], tf.int32)
        return zip(passes["student" if model is student else "teacher", feature], labels, strict=True)

    step = Step(len(sizes) - 1, names[:old], names[old:])
    return SimpleNamespace(
        step=step, student=student, teacher=teacher, settings=settings, epoch=epoch, total=lambda x: x
    )


def check_losses(case, context, losses, inputs, features, first, more):
    """`features` names the recorded `inputs` as a model would. `first` is the cross-entropy's name."""
    labels = tf.constant(case["labels"], tf.int32)
    watched = {name: tf.constant(case[f"student_{name}"]) for name in inputs}
    with tf.GradientTape(persistent=True) as tape:
        tape.watch(watched)
        student = Given(features(watched), context.student.num_classes)
        taught = {name: tf.constant(case[f"teacher_{name}"]) for name in inputs} if context.teacher else None
        teacher = Given(features(taught), context.teacher.num_classes) if taught else None
        distiller = kd.Distiller(student, teacher, losses)
        distiller.compile("sgd")
        terms, made = [], distiller._terms
        distiller._terms = lambda *arguments: terms.extend(made(*arguments)) or terms
        total, _ = distiller._forward((tf.zeros([*labels.shape, 3]), labels), training=True)
        names = [first, *(loss.name.replace("mib", "kd") for loss in distiller._setup.losses)]
        values = {**dict(zip(names, terms, strict=True)), "total": total, **more(student.given.features, labels)}
    for name, value in values.items():
        case.check(name, value)
        for key, gradient in tape.gradient(value, watched, unconnected_gradients="zero").items():
            case.check(f"grad_{name}_{key}", tf.convert_to_tensor(gradient))


def nothing(*_):
    return {}


@cases_of("mib")
def test_mib(case):
    context, method = context_of(case), ALGORITHMS["mib"]
    check_losses(case, context, method.losses_for(context, method.weight), ["logits"], dict, "ce", nothing)


@cases_of("plop")
def test_plop(case):
    case.check("thresholds", plop.thresholds(case["histogram"].astype(int)))
    if "labels" not in case:
        return
    passes = {("teacher", "small_logits"): tf.constant(case["pass_teacher_logits"])}
    context, method = context_of(case, passes, pod_weights=tuple(case["pod_weights"])), ALGORITHMS["plop"]
    case.check("histogram", plop.histogram(context))
    losses, classes = method.losses_for(context, method.weight), context.student.num_classes
    labels, taught = tf.constant(case["labels"], tf.int32), tf.constant(case["teacher_logits"])
    case.check("uncertainty", plop.uncertainty(taught, labels, classes)[1])
    for name, ours in zip(
        ("pseudo_labels", "nu"), losses[0].relabel({"small_logits": taught}, labels, classes), strict=True
    ):
        case.check(name, ours)

    def features(values):
        maps = {name: values[f"map{number}"] for number, name in enumerate((*STAGES, "decoded"))}
        return maps | {"small_logits": values["logits"], "logits": shared.resize(values["logits"], labels)}

    check_losses(case, context, losses, ["logits", *(f"map{n}" for n in range(5))], features, "ce", nothing)


def classifier(values, labels, missing_channels=0):
    padded = {
        name: tf.pad(values[name], [[0, 0]] * (name == "kernel") + [[missing_channels, 0]])
        for name in ("kernel", "bias")
    }
    features = {"decoded": values["features"], **padded}
    return features | {"logits": shared.resize(shared.classify(features, slice(None)), labels)}


@cases_of("dkd")
def test_dkd(case):
    gamma, inputs, method = case["gamma"].item(), ["features", "kernel", "bias"], ALGORITHMS["dkd"]
    context = context_of(case, dkd_gamma=(np.nan, gamma) if len(case["steps"]) > 1 else (gamma, np.nan))
    case.check(
        "resized_logits", classifier({name: case[f"student_{name}"] for name in inputs}, case["labels"])["logits"]
    )
    losses = method.losses_for(context, method.weight)
    check_losses(case, context, losses, inputs, lambda values: classifier(values, case["labels"]), "bce", nothing)


@cases_of("star")
def test_star(case, monkeypatch):
    inputs, method, labels = ["features", "kernel", "bias"], ALGORITHMS["star"], tf.constant(case["labels"], tf.int32)
    stride = labels.shape[1] // case["student_features"].shape[1]
    passes = {("student", "decoded"): tf.constant(case["pass_student_features"])}
    protocol = "overlapped" if case["overlapped"] else "disjoint"
    context = context_of(case, passes, star_gamma=case["gamma"].item(), output_stride=stride, protocol=protocol)
    context.epoch_length, context.seed = len(case["pass_labels"]), lambda: None
    if context.teacher:
        teacher = classifier({name: case[f"teacher_{name}"] for name in inputs}, labels, 1)
        each = tf.constant(case["pass_teacher_features"])
        passes["teacher", "small_logits"] = [shared.classify(teacher, slice(None), decoded) for decoded in each]
        context.teacher.linear_width = each.shape[-1] + 1
        context.teacher_state = lambda name: SavedState(Path(name), {key: case[f"old_{key}"] for key in MEMORY})
        monkeypatch.setattr(star, "normal_draws", lambda *_: (case["draw_direction"], case["draw_norm"]))
        replay, (old_mask, background_mask) = method.replay(context), star.masks(teacher, labels, stride)
        found = {"teacher_counts": star.teacher_counts(context), "replay_counts": replay.repeats, "rho": replay.rho}
        found |= {"replayed": replay.draw(None), "old_mask": old_mask, "background_mask": background_mask}
        for name, ours in found.items():
            case.check(name, ours)
    losses = method.losses_for(context, method.weight)

    def plain(student, labels):
        return {"bce": shared.NewClassSigmoids.own_cross_entropy(losses[0], student, {}, labels)}

    first = "balanced" if context.teacher else "bce"
    check_losses(case, context, losses, inputs, lambda values: classifier(values, labels, 1), first, plain)
    memory = method.finish_step(context)
    for name in MEMORY:
        case.check(f"new_{name}", memory[name])
    counts = star.describe_new_classes(context, None)[0]
    case.check("label_counts", [counts[0], *counts[max(len(context.step.old), 1) :]])
