"""Turns a TensorFlow 1 checkpoint of a whole DeepLab-v2 (V1 or V2) into a model that the other commands open.

python -m kd_incremental.convert --source=model.ckpt-20000 --output=model.keras
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kd_incremental.cli.command import run_command
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow


def _convert(given: dict[str, Any]) -> None:
    output = Path(given["output"])
    if output.suffix != ".keras" or output.exists():
        raise InputError(f"--output={output} must be a new file whose name ends in .keras.")
    start_tensorflow()
    from kd_incremental.inference.conversion import convert_checkpoint
    from kd_incremental.models.keras_file import save_model

    model = convert_checkpoint(Path(given["source"]), given.get("channel_order") == "bgr", given.get("classes"))
    save_model(model, output)
    print(output)


def main(argv: Sequence[str] | None = None) -> int:
    names = ("source", "output", "channel_order", "classes")
    return run_command(__doc__, names, _convert, argv, required=("source", "output"))


if __name__ == "__main__":
    sys.exit(main())
