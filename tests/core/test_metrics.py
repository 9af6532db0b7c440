import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kd_incremental.core.metrics import count_confusion, summarize


def test_worked_example():
    truth, predicted = np.array([0, 0, 0, 1, 1, 255, 1]), np.array([0, 0, 1, 1, 2, 3, 1])
    scores = summarize(count_confusion(truth, predicted, 4), "abcd", old=2)
    assert scores["iou"] == {"a": pytest.approx(200 / 3), "b": 50, "c": 0, "d": None}
    assert scores["accuracy"] == {"a": pytest.approx(200 / 3), "b": pytest.approx(200 / 3), "c": None, "d": None}
    means = [scores[key] for key in ("miou", "miou_old", "miou_new", "mpa", "mca")]
    assert means == pytest.approx([350 / 9, 175 / 3, 0, 200 / 3, 200 / 3])
    assert scores["confusion"] == [[2, 1, 0, 0], [0, 2, 1, 0], [0] * 4, [0] * 4]
    assert summarize(count_confusion(truth, predicted, 4), "abcd", 2, unmeasured="c")["miou_new"] is None


def test_predicting_a_class_not_yet_learned_is_a_miss():
    scores = summarize(count_confusion(np.array([0, 0, 1]), np.array([0, 7, 1]), 2), "ab", old=2)
    assert (scores["iou"], scores["confusion"]) == ({"a": 50, "b": 100}, [[1, 0, 1], [0, 1, 0]])


@given(st.lists(st.tuples(st.sampled_from([0, 1, 2, 255]), st.integers(0, 4)), min_size=1))
def test_iou_is_intersection_over_union(pixels):
    truth, predicted = np.array(pixels).T
    scores = summarize(count_confusion(truth, predicted, 3), "abc", old=1)
    for value, name in enumerate("abc"):
        true, said = truth == value, (predicted == value) & (truth != 255)
        union = (true | said).sum()
        assert scores["iou"][name] == (pytest.approx(100 * (true & said).sum() / union) if union else None)
