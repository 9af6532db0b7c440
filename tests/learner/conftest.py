import itertools

import pytest

import kd_incremental as kd


@pytest.fixture
def new_model(small_dino, tmp_path):
    """Returns a function that makes a `Learner` in a new folder. With None, its first round sets the size."""
    numbers = itertools.count()

    def make(working_size=140):
        return kd.Learner(tmp_path / f"model_{next(numbers)}", pretrained=small_dino, working_size=working_size)

    return make
