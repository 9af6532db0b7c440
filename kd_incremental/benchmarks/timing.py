"""Timing a call, and the peak memory of one in a process of its own."""

import importlib
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from kd_incremental.devices.startup import start_tensorflow


def seconds(action: Callable[[], object]) -> float:
    start = time.perf_counter()
    action()
    return time.perf_counter() - start


def in_new_process(function: Callable[..., object], *args: Any) -> tuple[Any, float, float]:
    """The result of `function(*args)`, the seconds that it takes, and the peak resident memory of its process in GB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function.__module__, function.__name__, args).result()


def _measure(module: str, name: str, args: tuple[Any, ...]) -> tuple[Any, float, float]:
    start_tensorflow()
    function = getattr(importlib.import_module(module), name)
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start, peak_memory()


def peak_memory() -> float:
    """This process's, in GB."""
    if sys.platform == "linux":  # There, getrusage would include the peak of the parent process.
        status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
        return int(status["VmHWM"].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9
