"""Weights of `keras.applications` models.

Keras matches these files to layers by position, not by name. So we load them into Keras's own model, and take the
tensors from there.
"""

import contextlib
import sys
import tempfile
import zipfile
from pathlib import Path

import h5py
import keras

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.errors import InputError, listing
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.weights.pretrained import Pretrained

# The names that the ImageNet classifier has in these files.
_CLASSIFIER_NAMES = {"predictions", "probs", "fc1000", "Logits"}


def _build(backbone: str, weights: str | None = None, include_top: bool = False) -> keras.Model:
    """Returns the model of `keras.applications` that matches the backbone. The other arguments are Keras's."""
    factory = getattr(keras.applications, str(ENCODERS[backbone].imagenet))
    return factory(weights=weights, include_top=include_top, input_shape=(224, 224, 3))


def fetch(backbone: str) -> Pretrained:
    """Returns the backbone's ImageNet weights, through Keras's own download and cache."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            model = _build(backbone, "imagenet")
    except Exception as error:  # Keras raises a bare Exception when a download fails.
        raise InputError(
            f"Keras could not fetch the ImageNet weights of {backbone} ({error}). Get that file on another "
            "machine, and put it in ~/.keras/models/ or name it with --pretrained."
        ) from error
    return _collect(model, "imagenet", backbone)


def read(path: Path, backbone: str) -> Pretrained:
    """Returns the weights in a `.keras`, `.weights.h5` or legacy `.h5` file. Raises InputError if they do not fit."""
    try:
        suffix, layers = _inspect(path)
    except (OSError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error}). Get it again.") from error
    has_classifier = any(name in _CLASSIFIER_NAMES for name in layers)
    model = _build(backbone, include_top=has_classifier)
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, f"file{suffix}")  # Keras goes by the suffix; we go by the content.
        link.symlink_to(path.resolve())
        try:
            model.load_weights(link)
        except (KeyError, OSError, ValueError) as error:
            missing = [f"{layer.name}: missing" for layer in model.layers if layer.weights and layer.name not in layers]
            detail = listing(missing, 20) if layers and missing else f"\n{str(error)[:1500]}"
            name = f"keras.applications.{ENCODERS[backbone].imagenet}"
            raise InputError(f"{path} does not fit {name}. Check --backbone and the file:{detail}") from error
    return _collect(model, str(path), backbone)


def _inspect(path: Path) -> tuple[str, list[str]]:
    """Returns the suffix that Keras expects for this content, and the layers' names if it is a legacy file."""
    if not h5py.is_hdf5(path):
        with zipfile.ZipFile(path) as archive:
            if "model.weights.h5" not in archive.namelist():
                raise InputError(
                    f"{path} is a zip file but no Keras model. PyTorch's .pth files are pickles, which can run "
                    "code, and are not read: save the state dict as safetensors (docs/data-formats.md)."
                )
        return ".keras", []
    with h5py.File(path, "r") as file:
        if "layers" in file:
            return ".weights.h5", []
        return ".h5", list(file.get("model_weights", file))


def _collect(model: keras.Model, origin: str, backbone: str) -> Pretrained:
    """Returns the weights of a loaded `keras.applications` model, without its classifier."""
    tensors: Arrays = {}
    for layer in model.layers:
        if not isinstance(layer, keras.layers.Dense):
            tensors |= {f"{layer.name}/{weight.name}": weight.numpy() for weight in layer.weights}
    # Our convolutions have no bias. Before a batch norm with stored statistics, a bias is a shift of the stored mean.
    bias_names = [name for name in tensors if name.endswith("_conv/bias")]
    for name in bias_names:
        bias = tensors.pop(name)
        tensors[name.replace("_conv/bias", "_bn/moving_mean")] -= bias
    return Pretrained.of(origin, "keras", backbone, tensors)
