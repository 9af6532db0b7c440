"""One module for each format of `export`, chosen by the output's suffix. Each has `write(model, path, **options)`."""

from typing import NamedTuple


class Export(NamedTuple):
    """One format of `export`, and the module of this folder that writes it."""

    module: str
    options: tuple[str, ...] = ()
    """The flags that it takes."""
    needs: tuple[str, ...] = ()
    """The packages of the extra that has the module's name."""


SAVED_MODEL = Export("saved_model")
EXPORTS = {
    ".onnx": Export("onnx", ("int8", "size"), ("tf2onnx", "onnxruntime")),
    ".tflite": Export("litert", ("size",)),
}
