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
    """Returns the network that `spec` describes. Its kernels are zero until they are loaded or randomized."""
    return LinearProbe(spec) if spec.decoder == "linear" else DeepLab(spec)


def feature_names(decoder: str) -> tuple[str, ...]:
    """Returns the features that a loss can read in a network with this decoder."""
    return LinearProbe.feature_names if decoder == "linear" else DEEPLAB_FEATURES[decoder]


def save_model(model: Network, path: Path) -> None:
    """Writes the model to a `.keras` file, which is replaced atomically."""
    with atomic(path) as scratch:
        model.save(scratch)


def load_model(path: str | Path) -> Network:
    """Opens a model that this package wrote.

    Args:
        path: A `.keras` file, or the folder of a step, which holds one.

    Returns:
        A Keras model from RGB images in 0..255, [batch, height, width, 3] at any size, to float32 logits
        [batch, height, width, channels]. Its `class_names` name the first channels, and `grow` adds classes.

    Raises:
        InputError: If there is no model at `path`, or it is damaged, of a newer format, or not this package's.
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
    """Yields a path to load a `.keras` file's weights from: a temporary copy of them, or else the file itself.

    The copy is faster, since inside the archive each backward seek reads the weights again from their start.
    """
    with zipfile.ZipFile(file) as archive, tempfile.TemporaryDirectory() as scratch:
        # Keras writes them uncompressed. Any other archive is left to Keras, which has its own guards for those.
        is_usual = _WEIGHTS in archive.namelist() and archive.getinfo(_WEIGHTS).compress_type == zipfile.ZIP_STORED
        yield archive.extract(_WEIGHTS, scratch) if is_usual else file


def model_digest(model: Network) -> str:
    """Returns a short hash of the model's weights. A hash of its file would change with the time of saving."""
    return hashlib.sha256(b"".join(weight.tobytes() for weight in model.get_weights())).hexdigest()[:16]
