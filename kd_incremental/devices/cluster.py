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

# In 2.19, every all_reduce registers a gradient that keeps its graph alive. In 2.22 it does not.
FREES_GRAPHS = tuple(map(int, tf.__version__.split(".")[:2])) >= (2, 22)


class Cluster:
    """Worker 0 is the chief, and the only one that writes."""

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
        """The sum of one array from each worker. Every worker must call it."""
        if self.workers == 1:
            return counts
        value = tf.constant(counts, tf.float64 if counts.dtype.kind == "f" else tf.int64)
        # Only each worker's first device brings the array, so that none is counted twice.
        each = self.strategy.experimental_distribute_values_from_function(
            lambda place: value * int(place.replica_id_in_sync_group % (self.replicas // self.workers) == 0)
        )
        return self.strategy.reduce("SUM", each, axis=None).numpy()

    def require_agreement(self, value: int) -> None:
        """Checks that every worker has read the same progress from the run folder."""
        values = self.total(np.eye(self.workers, dtype=np.int64)[self.rank] * value)
        if len(set(values)) > 1:
            raise InputError("The workers see different progress in --output_dir. It must be a folder that all share.")

    def check_batch(self, batch_size: int) -> None:
        if batch_size % self.replicas:
            raise InputError(
                f"--batch_size={batch_size} is global and does not divide among {self.replicas} devices. "
                "Change it, hide devices with CUDA_VISIBLE_DEVICES, or pass --strategy=single."
            )


@functools.cache
def connect(strategy: str) -> Cluster:
    """Finds the devices and workers. Call it before any TensorFlow operation: workers can join only then."""
    kind = "GPU" if tf.config.list_physical_devices("GPU") else "CPU"
    if reason := why_no_gpu() if kind == "CPU" else gpus_without_kernels():
        log.warning(reason)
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
    try:
        config = json.loads(tf_config)
        tasks = [(job, index) for job in ("chief", "worker") for index in range(len(config["cluster"].get(job, ())))]
        return tasks.index((config["task"]["type"], int(config["task"]["index"]))), len(tasks)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"TF_CONFIG={tf_config} does not place this process in a cluster. It should look like "
            '{"cluster": {"worker": ["HOST:PORT", ...]}, "task": {"type": "worker", "index": 0}}.'
        ) from error
