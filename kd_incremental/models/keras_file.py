"""Building the network that a spec describes, and saving and opening `model.keras`."""

import contextlib
import hashlib
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path

import keras

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic
from kd_incremental.core.model_spec import ModelSpec, find_model, read_spec
from kd_incremental.models.deeplab.model import DEEPLAB_FEATURES, DeepLab
from kd_incremental.models.network import Network
from kd_incremental.models.probe.model import LinearProbe

_WEIGHTS = "model.weights.h5"


def build_network(spec: ModelSpec) -> Network:
    return LinearProbe(spec) if spec.decoder == "linear" else DeepLab(spec)


def feature_names(decoder: str) -> tuple[str, ...]:
    """Returns the features that a loss can read in a network with this decoder."""
    return LinearProbe.feature_names if decoder == "linear" else DEEPLAB_FEATURES[decoder]


def save_model(model: Network, path: Path) -> None:
    with atomic(path) as scratch:
        model.save(scratch)


def load_model(path: str | Path) -> Network:
    """Opens a `.keras` file that this package wrote, or the one in a step's folder.

    The result is a Keras model from RGB images (0..255, any size) to logits of that size. Its
    `class_names` name the first channels.
    """
    file = find_model(path)
    # Stricter than Keras's safe mode: the file supplies numbers and names, never objects to build.
    spec = read_spec(file, verify=True)
    with _weights_of(file) as weights:
        try:
            model = build_network(spec)
            keras.saving.load_weights(model, weights)
        except (KeyError, OSError, TypeError, ValueError) as error:
            raise InputError(f"{file} is damaged: its weights do not fit its description ({error}).") from error
    return model


@contextlib.contextmanager
def _weights_of(file: Path) -> Iterator[str | Path]:
    """The weights, copied out of the archive. Inside it, each backward seek reads them again from their start."""
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as scratch:
        # Keras writes them uncompressed, and has its own guards for an archive that is not so.
        plain = _WEIGHTS in archive.namelist() and archive.getinfo(_WEIGHTS).compress_type == zipfile.ZIP_STORED
        yield archive.extract(_WEIGHTS, scratch) if plain else file


def model_digest(model: Network) -> str:
    """Identifies a stored model by its weights; the file's bytes also hold the time of saving."""
    return hashlib.sha256(b"".join(weight.tobytes() for weight in model.get_weights())).hexdigest()[:16]
