"""Segments images. Writes NAME.png (a palette mask of class ids) and NAME_overlay.png for each, and legend.txt.

python -m kd_incremental.predict --model=RUN/step_1 --images=FILE_OR_FOLDER --output_dir=OUT
"""

from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.model_spec import find_model
from kd_incremental.devices.startup import start_tensorflow

_FLAGS = ("model", "images", "output_dir")


@command(__doc__, _FLAGS, required=_FLAGS)
def main(given: Given) -> None:
    file = find_model(given["model"])
    start_tensorflow()
    from kd_incremental.inference.overlays import predict_files

    for path in predict_files(file, Path(given["images"]), Path(given["output_dir"])):
        print(path)


if __name__ == "__main__":
    raise SystemExit(main())
