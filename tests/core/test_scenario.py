import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.scenario import (
    Step,
    cut_into_steps,
    evaluation_rule,
    label_table,
    order_classes,
    training_rule,
)
from kd_incremental.data.datasets import voc
from kd_incremental.data.pipeline.dataset import Split

VOC = names_of(voc.CLASSES)
PROTOCOLS = ("sequential", "disjoint", "overlapped")


def split_of(holds, names):
    return Split(tuple(names), np.arange(len(holds)), holds, np.arange(len(holds)), None)


@pytest.fixture(scope="module")
def voc_splits(reference):
    def read(name):
        lines = (reference / "data/voc_classes" / name).read_text().splitlines()
        return split_of(np.array([np.isin(range(21), [0, *map(int, line.split()[1:])]) for line in lines]), VOC)

    return read("train_aug.txt"), read("val.txt")


@pytest.mark.parametrize(
    ("scenario", "train", "val"),
    [
        ("19-1", [10034, 548], [1375, 1449]),
        ("15-5", [8437, 2145], [1095, 1449]),
        ("15-1", [8437, 378, 299, 420, 500, 548], [1095, 1154, 1211, 1291, 1375, 1449]),
        ("10-10", [3706, 6876], [552, 1449]),
        ("10-5", [3706, 4731, 2145], [552, 1095, 1449]),
        (
            "10-1",
            [3706, 188, 868, 227, 201, 3247, 378, 299, 420, 500, 548],
            [552, 572, 660, 704, 731, 1095, 1154, 1211, 1291, 1375, 1449],
        ),
        ("joint", [10582], [1449]),
    ],
)
def test_the_authors_counts(voc_splits, scenario, train, val):
    steps = cut_into_steps(VOC, scenario)
    assert [len(voc_splits[0].select(training_rule(step, "sequential"))) for step in steps] == train
    assert [len(voc_splits[1].select(evaluation_rule(step, "seen"))) for step in steps] == val


def test_overlapped_counts(voc_splits):
    counts = [len(voc_splits[0].select(training_rule(step, "overlapped"))) for step in cut_into_steps(VOC, "15-1")]
    assert counts == [9568, 487, 299, 491, 500, 548]


@st.composite
def scenarios(draw):
    names = ["background", *"abcdef"[: draw(st.integers(2, 6))]]
    first = draw(st.integers(0, len(names) - 2))
    each = draw(st.integers(1, len(names) - 1 - first))
    ordered = order_classes(names, ",".join(draw(st.permutations(names))), ())
    return names, cut_into_steps(ordered, f"{first}-{each}")


@given(scenarios(), st.integers(0, 1000), st.sampled_from(PROTOCOLS[:2]))
def test_every_labelled_image_is_in_exactly_one_step(scenario, seed, protocol):
    names, steps = scenario
    split = split_of(np.random.default_rng(seed).random((30, len(names))) < 0.3, names)
    chosen = [split.select(training_rule(step, protocol)) for step in steps]
    assert sorted(np.concatenate([part.ids for part in chosen])) == list(np.flatnonzero(split.holds.any(axis=1)))
    for step, part in zip(steps, chosen, strict=True):
        assert not part.holds[:, np.isin(names, step.future)].any()


@given(scenarios(), st.sampled_from(PROTOCOLS))
def test_no_label_of_a_later_class_reaches_training(scenario, protocol):
    names, steps = scenario
    assert sorted(name for step in steps for name in step.new) == sorted(names)
    for step in steps:
        table = label_table(names, step, protocol)
        assert set(table) <= {*range(len(step.seen)), 255}
        assert {table[names.index(name)] for name in step.future} <= {0 if protocol == "overlapped" else 255}
        assert [step.seen[table[names.index(name)]] for name in step.new] == list(step.new)


@pytest.mark.parametrize(
    ("protocol", "expected"),
    [("sequential", [0, 2, 255, 1]), ("disjoint", [0, 2, 255, 0]), ("overlapped", [0, 2, 0, 0])],
)
def test_labels_of_each_protocol(protocol, expected):
    table = label_table(
        ["background", "new", "later", "old"], Step(1, ("background", "old"), ("new",), ("later",)), protocol
    )
    assert (list(table[:4]), table[255]) == (expected, 255)


def test_orders():
    assert order_classes(VOC, "frequency", voc.BY_FREQUENCY)[-2:] == ("cow", "bottle")
    assert order_classes(["a", "Background", "b", "c"], " C,b", ()) == ("Background", "c", "b", "a")
    with pytest.raises(InputError, match="Did you mean 'sheep'"):
        order_classes(VOC, "shep", ())
    with pytest.raises(InputError, match="twice"):
        order_classes(VOC, "cat,CAT", ())


def test_a_short_last_step_and_a_scenario_that_does_not_fit():
    assert [len(step.new) for step in cut_into_steps(VOC, "15-2")] == [16, 2, 2, 1]
    with pytest.raises(InputError, match="needs at least 22 classes"):
        cut_into_steps(VOC, "20-1")
