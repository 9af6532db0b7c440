"""Measures update time, memory and the input rate on this machine. It takes minutes, and about 12 GB.

python -m kd_incremental.benchmark
python -m kd_incremental.benchmark --suites=limits --json
"""

import json
import logging
import sys

from kd_incremental.cli.command import Given, command
from kd_incremental.core.errors import InputError
from kd_incremental.core.parallel import cores
from kd_incremental.devices.startup import start_tensorflow

_SUITES = ("updates", "pipeline", "small", "onednn", "dino", "learn", "tiles", "limits", "cache", "commands")


@command(__doc__, ("suites", "rounds", "crop_size", "against", "data_dir", "torch_python", "json"))
def main(given: Given) -> None:
    rounds = given.get("rounds", 5)
    crop_size = given.get("crop_size", 321)
    chosen = given.get("suites", _SUITES[:5])
    if rounds < 1 or crop_size < 17 or set(chosen) - set(_SUITES):
        raise InputError("Give --rounds of 1 or more, --crop_size of 17 or more, and --suites that --help lists.")
    start_tensorflow()
    from kd_incremental.benchmarks import commands, dino, inputs, learner, onednn, updates

    torch_python = given.get("torch_python", sys.executable)
    suites = {
        "updates": lambda: updates.measure_updates(rounds, crop_size),
        "pipeline": lambda: inputs.measure_pipeline(rounds),
        "small": lambda: inputs.measure_small(rounds),
        "onednn": lambda: onednn.measure_onednn(rounds),
        "dino": lambda: dino.measure_dino(rounds, torch_python),
        "learn": lambda: learner.measure_learn(torch_python),
        "tiles": dino.measure_tiles,
        "limits": inputs.measure_limits,
        "cache": inputs.measure_cache,
        "commands": lambda: commands.measure_commands(rounds, given.get("against"), given.get("data_dir")),
    }
    results = {"machine": {"CPU cores": cores(), "matrix product, GFLOP/s": updates.matmul_gflops()}}
    for name in chosen:
        try:
            results |= suites[name]()
        except InputError as error:
            if "suites" in given:
                raise
            logging.getLogger("kd_incremental").warning("Leaving out the suite %s. %s", name, error)
    if given.get("json"):
        print(json.dumps(results, indent=1))
        return
    for name, values in results.items():
        print(f"{name:30}", "; ".join(f"{key}: {value:.3g}" for key, value in values.items()))


if __name__ == "__main__":
    raise SystemExit(main())
