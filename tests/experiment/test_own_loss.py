"""A researcher's own loss as a row of an experiment."""

import re
import runpy
import sys
import textwrap

import pytest

import kd_incremental as kd
from kd_incremental import methods, report, reproduce
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.methods.fingerprint import fingerprint
from kd_incremental.settings.completion import make_config
from tests.helpers import ROOT, refusal, weights_of

EXAMPLE = (ROOT / "examples/own_loss.py").read_text()
SOURCE = '''
import functools
import tensorflow as tf
import kd_incremental as kd
import helpers_of_mine

POWER = 2

def distance(a, b, scale=1.0):
    """How far apart."""
    return scale * tf.abs(a - b) ** POWER

class Parent(kd.Loss):
    def pooled(self, x):
        return tf.reduce_mean(x)

class Mine(Parent):
    floor = 0.0

    def __init__(self, margin):
        super().__init__(["encoder"])
        self.margin = margin
        self.measure = functools.partial(distance, scale=3.0)

    def __call__(self, student, teacher, labels):
        gaps = [self.measure(student[name], teacher[name]) + 1 for name in self.features]
        return self.pooled(helpers_of_mine.clipped(gaps[0]))

LOSS = Mine(margin=0.5)
UNRELATED = 1
'''


def fingerprint_of(folder, monkeypatch, source, helper="def clipped(x):\n    return min(x, 9)\n"):
    folder.mkdir()
    (folder / "helpers_of_mine.py").write_text(helper)
    (folder / "mine.py").write_text(source)
    monkeypatch.syspath_prepend(folder)
    monkeypatch.delitem(sys.modules, "helpers_of_mine", raising=False)
    return fingerprint(runpy.run_path(str(folder / "mine.py"))["LOSS"])


@pytest.mark.parametrize(
    ("before", "after", "matters"),
    [
        ("+ 1 for", "+ 2 for", True),
        ("tf.abs", "tf.square", True),
        ("POWER = 2", "POWER = 3", True),
        ("reduce_mean", "reduce_sum", True),
        ("floor = 0.0", "floor = 0.1", True),
        ("margin=0.5", "margin=0.6", True),
        ("scale=1.0", "scale=2.0", True),
        ('["encoder"]', '["block4"]', True),
        ("How far apart.", "The distance.", False),
        ("POWER = 2", "# A comment.\n\nPOWER = 2", False),
        ("UNRELATED = 1", "UNRELATED = 2", False),
    ],
)
def test_the_fingerprint_follows_all_that_the_loss_computes_with(tmp_path, monkeypatch, before, after, matters):
    assert before in SOURCE
    first = fingerprint_of(tmp_path / "a", monkeypatch, SOURCE)
    assert (fingerprint_of(tmp_path / "b", monkeypatch, SOURCE.replace(before, after)) != first) == matters


def test_the_fingerprint_follows_the_researchers_other_modules(tmp_path, monkeypatch):
    changed = fingerprint_of(tmp_path / "a", monkeypatch, SOURCE, "def clipped(x):\n    return min(x, 8)\n")
    assert changed != fingerprint_of(tmp_path / "b", monkeypatch, SOURCE)


def test_a_method_that_is_added_to_the_package_is_named_after_its_code(monkeypatch):
    names = []
    for factor in (1, 2):
        code = f"""
            class Mine(Algorithm):
                name = "mine"
                def losses(self, weight, settings):
                    return [kd.FeatureLoss(weight={factor} * weight)]
        """
        exec(textwrap.dedent(code), scope := {"Algorithm": Algorithm, "kd": kd, "__name__": "mine"})
        monkeypatch.setitem(methods.ALGORITHMS, "mine", scope["Mine"]())
        monkeypatch.setattr("kd_incremental.settings.completion.LOSSES", ("none", "mine"))
        names.append(make_config(loss=("mine",)).name)
    assert names[0] != names[1]


@pytest.mark.slow
def test_the_example_reaches_its_table_and_trains_again_only_when_its_code_changes(tmp_path, capsys):
    file = tmp_path / "mine.py"
    flags = [str(file), f"--output_dir={tmp_path}", "--steps_per_class=3", "--crop_size=17", "--incremental_lr=0.01"]

    def steps_trained(source):
        file.write_text(source.replace('"4-1"', '"4-2"') + "FIGURES = False\n")
        assert reproduce.main([*flags, "--methods=finetune,cosine"]) == 0
        return len(re.findall("Step . learns", capsys.readouterr().err))

    assert steps_trained(EXAMPLE) == 3
    assert re.search(r"\| Cosine \| \d+\.\d \|", (tmp_path / "report/table_cosine.md").read_text())
    assert steps_trained(EXAMPLE.replace("whatever its length", "however long")) == 0
    assert steps_trained(EXAMPLE.replace("1 - tf.reduce_sum", "-9 * tf.reduce_sum")) == 1
    runs = [*tmp_path.glob("runs/*CosineLoss*"), *tmp_path.glob("runs/*finetune*")]
    assert len({weights_of(run / "step_1").tobytes() for run in runs}) == 3
    file.unlink()  # A report needs no code.
    assert report.main([f"--runs={tmp_path}"]) == 0


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        ("CosineLoss", "Make an instance of it"),
        ("lambda *_: 0", "is a name, such as 'cls_t', or a kd.Loss"),
        ("CosineLoss(name='enc')", "Give yours another name"),
        ("CosineLoss(name='../up')", "cannot be one"),
        ("CosineLoss(['encodr'])", "reads ['encodr'], but the model has"),
    ],
)
def test_a_loss_that_cannot_work_is_refused_before_any_training(tmp_path, capsys, loss, message):
    (tmp_path / "mine.py").write_text(EXAMPLE.replace('CosineLoss(["encoder"], weight=10)', loss))
    assert message in refusal(reproduce, [tmp_path / "mine.py", f"--output_dir={tmp_path}"], capsys)
    assert not (tmp_path / "runs").exists()
