"""Writes a model that runs without this package. The output's suffix chooses the format.

  kd-incremental export --model=parts --output=saved_model                  # TensorFlow
  kd-incremental export --model=parts --output=model.onnx                   # ONNX Runtime; needs the extra `onnx`
  kd-incremental export --model=parts --output=model.onnx --size=480,640    # for OpenCV 4, which needs one size
  kd-incremental export --model=parts --output=model.tflite --size=480,640  # LiteRT, for one height and width

Each takes uint8 RGB images [batch, height, width, 3], returns class_ids and probabilities, and holds the class names.
A model with an intensity window takes the images' own values and bands instead, as float32.
"""

import importlib.util
from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.errors import InputError
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.inference.exports import EXPORTS, SAVED_MODEL
from kd_incremental.learner.stores import open_model


@command(__doc__, ("model", "output", "size", "int8"), required=("model", "output"))
def main(given: Given) -> None:
    model = open_model(given.pop("model"))
    output = Path(given.pop("output"))
    export = EXPORTS.get(output.suffix.lower(), SAVED_MODEL)
    if output.exists() and (export != SAVED_MODEL or not output.is_dir() or any(output.iterdir())):
        raise InputError(f"--output={output} exists already. Delete it, or choose a new name.")
    if unfit := set(given) - set(export.options):
        raise InputError(f"--{min(unfit)} does not apply to --output={output}. --help shows the formats.")
    if export.module == "litert" and "size" not in given:
        raise InputError("A LiteRT model takes images of one size. Give it as --size=HEIGHT,WIDTH.")
    if "size" in given and (len(given["size"]) not in (2, 3) or min(given["size"]) < 1):
        raise InputError("Give the size as --size=HEIGHT,WIDTH, or as --size=HEIGHT,WIDTH,BANDS.")
    if missing := [name for name in export.needs if importlib.util.find_spec(name) is None]:
        raise InputError(f'This format needs {" and ".join(missing)}: pip install "kd_incremental[{export.module}]"')
    start_tensorflow()
    writer = importlib.import_module(f"kd_incremental.inference.exports.{export.module}")
    writer.write(model.network(), output, **given)
    print(output)


if __name__ == "__main__":
    raise SystemExit(main())
