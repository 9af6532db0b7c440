"""Timing a call, and the peak memory of one in a process of its own."""

import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

from kd_incremental.devices.startup import start_tensorflow


class Measurement(NamedTuple):
    """What a call returned, and what it cost."""

    result: Any
    seconds: float
    peak_gb: float
    """The peak resident memory of its process."""


def seconds(action: Callable[[], object]) -> float:
    """Calls `action`, and returns the seconds that it took."""
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_new_process(function: Callable[..., object], *args: Any) -> Measurement:
    """Measures `function(*args)` in a new process. Starting TensorFlow there counts in the memory, but not the time."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        # By name, since unpickling the function would import its module before TensorFlow has our settings.
        return pool.submit(_measure, function.__module__, function.__name__, args).result()


def _measure(module: str, name: str, args: tuple[Any, ...]) -> Measurement:
    start_tensorflow()
    function = getattr(importlib.import_module(module), name)
    start = time.perf_counter()
    result = function(*args)
    return Measurement(result, time.perf_counter() - start, peak_memory())


def peak_memory() -> float:
    """Returns this process's peak resident memory so far, in GB."""
    if sys.platform == "linux":  # There, getrusage would include the peak of the parent process.
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        kibibytes, _unit = status["VmHWM"].split()
        return int(kibibytes) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
