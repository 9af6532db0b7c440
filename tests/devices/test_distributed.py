"""Several devices, or several workers, end where one device does."""

import json
import signal
import socket
import time

import numpy as np
import pytest

from kd_incremental import train
from kd_incremental.core.errors import InputError
from kd_incremental.devices.cluster import FREES_GRAPHS, Cluster, connect
from tests.helpers import LATER, finish, metrics_of, quick_flags, relative_error, start_python, weights_of, write_folder

pytestmark = pytest.mark.slow

METHODS = {
    "cls_t": {"loss": "cls_t", "distill_pixels": "old"},
    "spkd_avg": {"loss": "spkd_avg", "lambda_d": 1000},
    "ridge": {"loss": "ridge", "steps_per_class": 0, "protocol": "disjoint"},
    **{loss: LATER | {"loss": loss, "steps_per_class": 2, "incremental_lr": 1e-3} for loss in ("plop", "dkd", "star")},
}
# One process takes every run, as starting one is most of the time. It counts the graphs that hold a model.
RUNS = """
import gc, json, sys
from kd_incremental.devices.startup import start_tensorflow
start_tensorflow()
import tensorflow as tf
from kd_incremental import train
(cpu,) = tf.config.list_physical_devices("CPU")
tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * int(sys.argv[1]))
for flags in json.loads(sys.argv[2]):
    if status := train.main(flags):
        sys.exit(status)
    gc.collect()
    graphs = [o for o in gc.get_objects() if type(o).__name__.endswith("FuncGraph")]
    print("Live graphs:", sum(any(c.dtype == tf.resource for c in g.external_captures) for g in graphs))
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_folder(tmp_path_factory.mktemp("data"))


def flags(data, root, method):
    return quick_flags(data, root / method, **{"steps_per_class": 8, "checkpoint_every": 2} | METHODS[method])


@pytest.fixture(scope="module")
def single(data, tmp_path_factory):
    root = tmp_path_factory.mktemp("single")
    assert [train.main(flags(data, root, method)) for method in METHODS] == [0] * len(METHODS)
    return root


def assert_same(run, expected):
    ours, theirs = ([weights_of(folder / step) for step in ("step_0", "step_1")] for folder in (run, expected))
    assert relative_error(ours[1], theirs[1]) < 1e-5, run.name
    if len(ours[0]) == len(ours[1]):
        # The weights are mostly their random start, so compare what the distilled step changed, too.
        assert relative_error(ours[1] - ours[0], theirs[1] - theirs[0]) < 1e-3, run.name
    ours, theirs = metrics_of(run / "step_1"), metrics_of(expected / "step_1")
    np.testing.assert_array_equal(np.sum(ours["confusion"], axis=1), np.sum(theirs["confusion"], axis=1))
    assert ours["iou"] == pytest.approx(theirs["iou"], abs=0.05)


def start_workers(runs):
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        cluster = {"worker": [f"127.0.0.1:{server.getsockname()[1]}" for server in (first, second)]}
    configs = [json.dumps({"cluster": cluster, "task": {"type": "worker", "index": index}}) for index in (0, 1)]
    return [start_python("-c", RUNS, 1, json.dumps(runs), env={"TF_CONFIG": config}) for config in configs]


def live_graphs(out):
    return {int(line.split()[-1]) for line in out.splitlines() if line.startswith("Live graphs")}


def test_two_devices_and_no_step_stays_in_memory(data, single, tmp_path):
    out, err = finish(start_python("-c", RUNS, 2, json.dumps([flags(data, tmp_path, method) for method in METHODS])))
    assert "Training on 2 CPU devices" in err
    assert live_graphs(out) == {0} if FREES_GRAPHS else "may keep each finished step" in err
    for method in METHODS:
        assert_same(tmp_path / method, single / method)


def test_two_workers_also_after_one_is_killed_or_stopped(data, single, tmp_path):
    runs, workers = [flags(data, tmp_path, method) for method in ("cls_t", "spkd_avg", "ridge")], []

    def start_until(method):
        workers[:] = start_workers(runs)
        while not (tmp_path / method / "step_0/checkpoint.npz").exists() and all(w.poll() is None for w in workers):
            time.sleep(0.002)

    try:
        start_until("cls_t")
        for worker in reversed(workers):
            worker.kill()
            finish(worker, -signal.SIGKILL)
        start_until("spkd_avg")
        workers[1].terminate()  # A polite signal to one worker stops both.
        outputs = [finish(worker, 128 + signal.SIGTERM) for worker in workers]
        workers[:] = start_workers(runs)
        outputs += [finish(worker) for worker in workers]
    finally:
        for worker in workers:
            worker.kill()
    assert all("on 2 workers" in err and "Resuming after update" in err for _, err in outputs)
    assert live_graphs(outputs[-1][0]) == {0} or not FREES_GRAPHS
    assert len(list((tmp_path / "cls_t/tensorboard/step_1").iterdir())) == 1
    for method in ("cls_t", "spkd_avg", "ridge"):
        assert_same(tmp_path / method, single / method)


def test_refusals(monkeypatch):
    cluster = Cluster(connect("single").strategy, "")
    cluster.replicas = 3
    with pytest.raises(InputError, match="--batch_size=4 is global"):
        cluster.check_batch(4)
    monkeypatch.setenv("TF_CONFIG", '{"cluster": {}}')
    with pytest.raises(InputError, match="TF_CONFIG"):
        connect.__wrapped__("auto")
