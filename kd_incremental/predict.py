"""Segments images. Writes NAME.png (a palette mask of class ids) and NAME_overlay.png for each, and legend.txt.

python -m kd_incremental.predict --model=RUN/step_1 --images=FILE_OR_FOLDER --output_dir=OUT
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from kd_incremental.cli.command import run_command
from kd_incremental.core.model_spec import find_model
from kd_incremental.devices.startup import start_tensorflow

_FLAGS = ("model", "images", "output_dir")


def _predict(given: dict[str, Any]) -> None:
    file = find_model(given["model"])
    start_tensorflow()
    from kd_incremental.inference.overlays import predict_files

    for path in predict_files(file, Path(given["images"]), Path(given["output_dir"])):
        print(path)


def main(argv: Sequence[str] | None = None) -> int:
    return run_command(__doc__, _FLAGS, _predict, argv, required=_FLAGS)


if __name__ == "__main__":
    sys.exit(main())
