"""Writes a model as a SavedModel, which TensorFlow runs without this package.

  python -m kd_incremental.export --model=RUN/step_1 --output=saved_model

It takes uint8 RGB images [batch, height, width, 3] and returns class_ids, probabilities and class_names.
"""

from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import find_model
from kd_incremental.devices.startup import start_tensorflow


@command(__doc__, ("model", "output"), required=("model", "output"))
def main(given: Given) -> None:
    file, output = find_model(given["model"]), Path(given["output"])
    if output.exists() and (not output.is_dir() or any(output.iterdir())):
        raise InputError(f"--output={output} exists already. Delete it, or name a new folder.")
    start_tensorflow()
    from kd_incremental.inference.saved_model import write_saved_model
    from kd_incremental.models.keras_file import load_model

    write_saved_model(load_model(file), output)
    print(output)


if __name__ == "__main__":
    raise SystemExit(main())
