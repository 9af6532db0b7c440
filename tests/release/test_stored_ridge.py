"""A ridge run that release ea0e45e stored is found as done, and its next round ends with that release's weights."""

import shutil
from pathlib import Path

import numpy as np

from kd_incremental import train
from tests.helpers import relative_error
from tests.release.record import RELEASES, ridge_flags, ridge_rounds, write_small_data


def test_the_stored_sums_go_on_as_they_did(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.unpack_archive(RELEASES["ea0e45e"] / "ridge.tar.xz")
    write_small_data(Path("data"), ("background", "cat", "dog"))
    assert train.main(ridge_flags("data", "ridge", "--steps_per_class=0")) == 0
    assert "is already done" in capsys.readouterr().err
    recorded = np.load(RELEASES["ea0e45e"] / "weights.npz")
    errors = {name: relative_error(kernel, recorded[name]) for name, kernel in ridge_rounds().items()}
    assert errors.keys() == recorded.keys()
    assert max(errors.values()) < 1e-4
