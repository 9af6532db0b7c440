"""A model that `learn` stored with release b91b68b, in format 3, predicts as it did and takes further rounds."""

import json
import shutil

import numpy as np
import pytest

import kd_incremental as kd
from tests.helpers import discs, write_small_dino
from tests.release.record import NARROW, RELEASES, learned_rounds

RECORDED = RELEASES["b91b68b"]


@pytest.fixture
def model(tmp_path, monkeypatch):
    write_small_dino(tmp_path, monkeypatch, NARROW)
    shutil.unpack_archive(RECORDED / "learned.tar.xz", tmp_path)
    return kd.Learner(tmp_path / "learned")


def assert_predicts_as_recorded(model):
    ((photo, _),) = discs(9, 1, car=1, bike=2, truck=3)
    recorded = np.load(RECORDED / "predicted.npz")["probabilities"]
    np.testing.assert_allclose(model.probabilities(photo)[::2, ::2], recorded, atol=5e-3)


def test_it_predicts_as_it_did(model):
    assert model.classes == ["background", "car", "bike", "truck"]
    assert_predicts_as_recorded(model)


def test_its_last_round_changes_nothing_when_it_comes_again(model):
    account = model.learn(*learned_rounds()[-1])
    assert (account.new_images, account.returned_images, account.relabelled_images) == (0, 3, 0)
    assert_predicts_as_recorded(model)
    for released in json.loads((RECORDED / "accounts.json").read_text()):
        assert {name: type(getattr(account, name)) for name in released} == {k: type(v) for k, v in released.items()}
