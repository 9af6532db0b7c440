"""Several devices, or several workers, end where one device does."""

import json
import signal
import socket
import time

import numpy as np
import pytest

from kd_incremental import train
from kd_incremental.core.errors import InputError
from kd_incremental.devices.cluster import Cluster, connect
from tests.helpers import finish, metrics_of, quick_flags, relative_error, start_python, weights_of, write_folder

METHODS = {
    "cls_t": {"loss": "cls_t", "distill_pixels": "old"},
    "spkd_avg": {"loss": "spkd_avg", "lambda_d": 1000},
}
ON_TWO_DEVICES = """
import sys
from kd_incremental.devices.startup import start_tensorflow
start_tensorflow()
import tensorflow as tf
from kd_incremental import train
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
sys.exit(train.main())
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("data"))


def flags(data, run, method):
    return quick_flags(data, run, steps_per_class=8, checkpoint_every=2, **METHODS[method])


@pytest.fixture(scope="module", params=METHODS)
def single(request, data, tmp_path_factory):
    run = tmp_path_factory.mktemp("single")
    assert train.main(flags(data, run, request.param)) == 0
    return request.param, run


def assert_same(run, expected):
    ours, theirs = ([weights_of(folder / step) for step in ("step_0", "step_1")] for folder in (run, expected))
    assert relative_error(ours[1], theirs[1]) < 1e-5
    # The weights are mostly their random start, so compare what the distilled step changed, too.
    assert relative_error(ours[1] - ours[0], theirs[1] - theirs[0]) < 1e-3
    ours, theirs = metrics_of(run / "step_1"), metrics_of(expected / "step_1")
    np.testing.assert_array_equal(np.sum(ours["confusion"], axis=1), np.sum(theirs["confusion"], axis=1))
    assert ours["iou"] == pytest.approx(theirs["iou"], abs=0.05)


def start_workers(arguments):
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        cluster = {"worker": [f"127.0.0.1:{server.getsockname()[1]}" for server in (first, second)]}
    configs = [json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}) for index in (0, 1)]
    return [start_python("-m", "kd_incremental.train", *arguments, env={"TF_CONFIG": config}) for config in configs]


def test_two_devices(data, single, tmp_path):
    _, err = finish(start_python("-c", ON_TWO_DEVICES, *flags(data, tmp_path, single[0])))
    assert "Training on 2 CPU devices" in err
    assert_same(tmp_path, single[1])


def test_two_workers_also_after_one_is_killed(data, single, tmp_path):
    method, expected = single
    workers = start_workers(flags(data, tmp_path, method))
    try:
        while not (tmp_path / "step_0/checkpoint.npz").exists() and all(worker.poll() is None for worker in workers):
            time.sleep(0.002)
        if method == "cls_t":
            workers[1].kill()
            finish(workers[1], -signal.SIGKILL)
        else:  # A polite signal to one worker stops both.
            workers[1].terminate()
            for worker in workers:
                finish(worker, 128 + signal.SIGTERM)
        workers[0].kill()
        workers[0].wait()
        workers = start_workers(flags(data, tmp_path, method))
        outputs = [finish(worker) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("on 2 workers" in err and "Resuming after update" in err for _, err in outputs)
    assert len(list((tmp_path / "tensorboard/step_1").iterdir())) == 1
    assert_same(tmp_path, expected)


def test_refusals(monkeypatch):
    cluster = Cluster(connect("single").strategy, "")
    cluster.replicas = 3
    with pytest.raises(InputError, match="--batch_size=4 is global"):
        cluster.check_batch(4)
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {}}')
    with pytest.raises(InputError, match="TF_CONFIG"):
        connect.__wrapped__("auto")
