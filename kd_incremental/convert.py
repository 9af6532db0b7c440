"""Turns a TensorFlow 1 checkpoint of a whole DeepLab-v2 (V1 or V2) into a model that the other commands open.

python -m kd_incremental.convert --source=model.ckpt-20000 --output=model.keras
"""

from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.data.datasets import voc
from kd_incremental.devices.startup import start_tensorflow


@command(__doc__, ("source", "output", "channel_order", "classes"), required=("source", "output"))
def main(given: Given) -> None:
    output = Path(given["output"])
    if output.suffix != ".keras" or output.exists():
        raise InputError(f"--output={output} must be a new file whose name ends in .keras.")
    start_tensorflow()
    from kd_incremental.models.deeplab.conversion import convert_checkpoint
    from kd_incremental.models.keras_file import save_model

    source = Path(given["source"])
    is_bgr = given.get("channel_order") == "bgr"
    model = convert_checkpoint(source, is_bgr, given.get("classes"), names_of(voc.CLASSES))
    save_model(model, output)
    print(output)


if __name__ == "__main__":
    raise SystemExit(main())
