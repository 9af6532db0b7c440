"""Whole commands, interleaved with those of another checkout."""

import logging
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from kd_incremental.benchmarks.timing import seconds
from kd_incremental.core.errors import FailedError, InputError

log = logging.getLogger(__name__)


def measure_commands(rounds: int, against: str | None, msrc: str | None) -> dict[str, Any]:
    """Weights are random, which changes no time. Each side has prepared its cache before the clock starts."""
    if not against or not msrc or not Path(against, "kd_incremental").is_dir():
        raise InputError("--suites=commands needs --against, a checkout of a release, and --data_dir with MSRC-v2.")
    sides = Path(__file__).parents[2], Path(against).absolute()
    with tempfile.TemporaryDirectory() as scratch:

        def run(side: int, command: str, *flags: str) -> None:
            flags += (f"--cache_dir={scratch}/cache{side}",)
            if command == "train" and not any(flag.startswith("--output_dir") for flag in flags):
                flags += (f"--output_dir={tempfile.mkdtemp(dir=scratch)}",)
            line = [sys.executable, "-m", f"kd_incremental.{command}", *flags]
            env = {**os.environ, "PYTHONPATH": str(sides[side])}
            if (done := subprocess.run(line, cwd=scratch, env=env, capture_output=True, text=True)).returncode:
                raise FailedError(f"{' '.join(line)} failed in {sides[side]}:\n{done.stderr[-1000:]}")

        data = "--dataset=msrc", f"--data_dir={Path(msrc).absolute()}"
        brief = "--pretrained=none", "--steps_per_class=1"
        log.info("Preparing the data and a model")
        run(1, "train", *data, *brief, "--preset=small", "--scenario=15-5", "--output_dir=first")
        for side, flags in ((0, data), (0, ()), (1, ())):
            run(side, "splits", *flags)
        cases = {
            "evaluate": ("evaluate", "--model=first/step_1"),
            "five steps": ("train", *data, *brief, "--scenario=15-1", "--base=first/step_0"),
            "seven ResNet-101 updates": ("train", *brief, "--preset=paper", "--scenario=joint", "--crop_size=161"),
        }
        results = {}
        for name, line in cases.items():
            log.info("Timing %s", name)
            times: tuple[list[float], list[float]] = [], []
            for side in (side for number in range(rounds) for side in (0, 1)[:: -1 if number % 2 else 1]):
                times[side].append(seconds(lambda: run(side, *line)))  # noqa: B023
            ratios = [theirs / ours for ours, theirs in zip(*times, strict=True)]
            results[name] = {
                "seconds": statistics.median(times[0]),
                "the release's": statistics.median(times[1]),
                "times as fast": statistics.median(ratios),
                "lowest": min(ratios),
                "highest": max(ratios),
            }
            log.info("%.2f times as fast (%.2f to %.2f)", statistics.median(ratios), min(ratios), max(ratios))
    return results
