"""Timing whole commands against the same commands in a checkout of a release."""

import functools
import logging
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kd_incremental.benchmarks.timing import seconds
from kd_incremental.core.errors import FailedError, InputError

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Checkout:
    """A copy of the project, whose commands run in the folder `scratch` and keep their data in `cache_dir`."""

    root: Path
    scratch: str
    cache_dir: str

    def run(self, command: str, *flags: str) -> None:
        """Runs a command in a new process. Raises FailedError if it fails."""
        line = [sys.executable, "-m", f"kd_incremental.{command}", *flags, f"--cache_dir={self.cache_dir}"]
        if command == "train" and not any(flag.startswith("--output_dir") for flag in flags):
            line.append(f"--output_dir={tempfile.mkdtemp(dir=self.scratch)}")  # A new one, so that nothing resumes.
        env = {**os.environ, "PYTHONPATH": str(self.root)}
        process = subprocess.run(line, cwd=self.scratch, env=env, capture_output=True, text=True)
        if process.returncode:
            raise FailedError(f"{' '.join(line)} failed in {self.root}:\n{process.stderr[-1000:]}")


def measure_commands(rounds: int, against: str | None, msrc: str | None) -> dict[str, Any]:
    """Times `evaluate` and two runs of `train`, here and in a release. Random weights take the same time as real ones.

    Args:
        rounds: How often each checkout runs each command.
        against: The folder of the release's checkout.
        msrc: The folder that holds MSRC-v2.

    Returns:
        For each command, both checkouts' median seconds and how many times as fast this one is.
    """
    if not against or not msrc or not Path(against, "kd_incremental").is_dir():
        raise InputError("--suites=commands needs --against, a checkout of a release, and --data_dir with MSRC-v2.")
    data = ("--dataset=msrc", f"--data_dir={Path(msrc).absolute()}")
    brief = ("--pretrained=none", "--steps_per_class=1")
    cases = {
        "evaluate": ("evaluate", "--model=first/step_1"),
        "five steps": ("train", *data, *brief, "--scenario=15-1", "--base=first/step_0"),
        "seven ResNet-101 updates": ("train", *brief, "--preset=paper", "--scenario=joint", "--crop_size=161"),
    }
    with tempfile.TemporaryDirectory() as scratch:
        ours = _Checkout(Path(__file__).parents[2], scratch, f"{scratch}/cache0")
        release = _Checkout(Path(against).absolute(), scratch, f"{scratch}/cache1")
        log.info("Preparing the data and a model")
        # The release trains the model, so that both can read it. Both fill their caches before the clock starts.
        release.run("train", *data, *brief, "--preset=small", "--scenario=15-5", "--output_dir=first")
        ours.run("splits", *data)
        ours.run("splits")
        release.run("splits")
        results = {}
        for name, arguments in cases.items():
            log.info("Timing %s", name)
            results[name] = _compare(ours, release, arguments, rounds)
    return results


def _compare(ours: _Checkout, release: _Checkout, arguments: Sequence[str], rounds: int) -> dict[str, float]:
    """Times one command in both checkouts. They take turns to go first, so that neither gains from the order."""
    times: dict[_Checkout, list[float]] = {ours: [], release: []}
    for number in range(rounds):
        for checkout in (release, ours) if number % 2 else (ours, release):
            times[checkout].append(seconds(functools.partial(checkout.run, *arguments)))
    speedups = [theirs / own for own, theirs in zip(times[ours], times[release], strict=True)]
    log.info("%.2f times as fast (%.2f to %.2f)", statistics.median(speedups), min(speedups), max(speedups))
    return {
        "seconds": statistics.median(times[ours]),
        "the release's": statistics.median(times[release]),
        "times as fast": statistics.median(speedups),
        "lowest": min(speedups),
        "highest": max(speedups),
    }
