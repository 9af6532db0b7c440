"""The devices and workers of a run, on `tf.distribute`."""

import functools
import json
import logging
import os

import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.devices.gpu_help import gpus_without_kernels, why_no_gpu

log = logging.getLogger(__name__)

_TF_VERSION = tuple(int(part) for part in tf.__version__.split(".")[:2])
# In 2.19, every all_reduce registers a gradient that keeps its graph alive. In 2.22 it does not.
FREES_GRAPHS = _TF_VERSION >= (2, 22)


class Cluster:
    """The devices that a run trains on, and this process's place among the workers.

    A worker is one process. A replica is one device's copy of the model, and a worker may have several.

    Attributes:
        strategy: Spreads each update over the replicas.
        description: The devices in words, for messages.
        rank: This worker's number, from 0.
        workers: The number of workers.
        is_chief: Whether this is worker 0, the only one that writes.
        replicas: The number of replicas on all workers together.
    """

    def __init__(self, strategy: tf.distribute.Strategy, description: str, rank: int = 0, workers: int = 1) -> None:
        self.strategy = strategy
        self.description = description
        self.rank = rank
        self.workers = workers
        self.is_chief = rank == 0
        self.replicas = strategy.num_replicas_in_sync
        if self.replicas > 1 and not FREES_GRAPHS:
            log.warning("On several devices, TensorFlow before 2.22 may keep each finished step in memory. Upgrade it.")

    def total(self, counts: np.ndarray) -> np.ndarray:
        """Returns the sum of one array from each worker. Every worker must call it."""
        if self.workers == 1:
            return counts
        value = tf.constant(counts, tf.float64 if counts.dtype.kind == "f" else tf.int64)
        replicas_per_worker = self.replicas // self.workers

        def contribution(context: tf.distribute.experimental.ValueContext) -> tf.Tensor:
            # Only each worker's first device brings the array, so that none is counted twice.
            is_first = context.replica_id_in_sync_group % replicas_per_worker == 0
            return value * int(is_first)

        per_replica = self.strategy.experimental_distribute_values_from_function(contribution)
        return self.strategy.reduce("SUM", per_replica, axis=None).numpy()

    def require_agreement(self, value: int) -> None:
        """Raises InputError unless every worker passes the same `value`: the progress that it read from the folder."""
        # Each worker fills its own slot, so the sum lists everyone's value.
        slots = np.zeros(self.workers, np.int64)
        slots[self.rank] = value
        values = self.total(slots)
        if len(set(values)) > 1:
            raise InputError("The workers see different progress in --output_dir. It must be a folder that all share.")

    def check_batch(self, batch_size: int) -> None:
        """Raises InputError unless the global batch divides evenly among the replicas."""
        if batch_size % self.replicas:
            raise InputError(
                f"--batch_size={batch_size} is global and does not divide among {self.replicas} devices. "
                "Change it, hide devices with CUDA_VISIBLE_DEVICES, or pass --strategy=single."
            )


@functools.cache
def connect(strategy: str) -> Cluster:
    """Finds the devices and workers. Call it before any TensorFlow operation: workers can join only then.

    Args:
        strategy: "auto" uses every device, and the workers that TF_CONFIG names. "single" uses one device.

    Returns:
        The cluster. Every call with the same `strategy` returns the same one.
    """
    kind = "GPU" if tf.config.list_physical_devices("GPU") else "CPU"
    warning = why_no_gpu() if kind == "CPU" else gpus_without_kernels()
    if warning:
        log.warning(warning)
    if strategy == "auto" and os.environ.get("TF_CONFIG"):
        rank, workers = _place_in_cluster(os.environ["TF_CONFIG"])
        shared = tf.distribute.MultiWorkerMirroredStrategy()
        description = f"{shared.num_replicas_in_sync} {kind} devices on {workers} workers (this is worker {rank})"
        return Cluster(shared, description, rank, workers)
    devices = [device.name for device in tf.config.list_logical_devices(kind)]
    if strategy == "auto" and len(devices) > 1:
        return Cluster(tf.distribute.MirroredStrategy(devices), f"{len(devices)} {kind} devices")
    return Cluster(tf.distribute.get_strategy(), "one GPU" if kind == "GPU" else "the CPU")


def _place_in_cluster(tf_config: str) -> tuple[int, int]:
    """Returns this worker's rank and the number of workers, from TF_CONFIG's JSON. A chief comes first."""
    try:
        config = json.loads(tf_config)
        tasks = []
        for job in ("chief", "worker"):
            addresses = config["cluster"].get(job, ())
            tasks += [(job, index) for index in range(len(addresses))]
        this_task = (config["task"]["type"], int(config["task"]["index"]))
        return tasks.index(this_task), len(tasks)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"TF_CONFIG={tf_config} does not place this process in a cluster. It should look like "
            '{"cluster": {"worker": ["HOST:PORT", ...]}, "task": {"type": "worker", "index": 0}}.'
        ) from error
