"""What every reader returns, and loading it into an encoder."""

import hashlib
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.errors import InputError, listing
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat


@dataclass(frozen=True)
class Pretrained:
    """An encoder's weights, as they were read from a file.

    Attributes:
        origin: Where they came from, for messages and records.
        format: How the file names the encoder's tensors, and the style that they were trained in.
        tensors: The file's encoder tensors under its own names, with kernels in TensorFlow's layout.
    """

    origin: str
    format: WeightsFormat
    tensors: dict[str, np.ndarray]

    @classmethod
    def of(cls, origin: object, reader: str, backbone: str, tensors: dict[str, np.ndarray]) -> "Pretrained":
        """Pairs a reader's tensors with the backbone's format for them, and drops those that only pretraining used.

        Args:
            origin: Where they came from.
            reader: The kind of file: "keras", "torchvision" or "tf1".
            backbone: A key of `ENCODERS`.
            tensors: What the reader found.

        Raises:
            InputError: If the backbone does not read that kind of file.
        """
        formats = ENCODERS[backbone].load_class().formats
        if reader not in formats:
            raise InputError(
                f"{origin} holds {reader} weights, and --backbone={backbone} reads {' and '.join(formats)}."
            )
        format = formats[reader]
        used = {name: value for name, value in tensors.items() if name not in format.unused}
        return cls(str(origin), format, used)

    @property
    def style(self) -> str:
        """The key of `STYLES` that an encoder needs for these weights."""
        return self.format.style

    @property
    def digest(self) -> str:
        """A short hash of the tensors' values."""
        digest = hashlib.sha256()
        for name in sorted(self.tensors):
            digest.update(self.tensors[name].tobytes())
        return digest.hexdigest()[:16]

    def load_into(self, encoder: Encoder, fixed_norms: bool = True) -> None:
        """Fills every variable of the encoder and uses every tensor, or changes nothing.

        Args:
            encoder: The encoder to fill.
            fixed_norms: Whether it will train under fixed batch-norm statistics, and should be adapted to that.

        Raises:
            InputError: If a tensor is missing, left over, of the wrong shape, or not finite.
        """
        variables = encoder.variables_by_name(self.format)
        faults = [tensor_fault(self.tensors, name, tuple(variable.shape)) for name, variable in variables.items()]
        faults += [f"{name}: has no place in this backbone" for name in self.tensors if name not in variables]
        if problems := [fault for fault in faults if fault]:
            raise InputError(
                f"{self.origin} does not fit the encoder. Check --backbone and the file:{listing(problems, 20)}"
            )
        for name, variable in variables.items():
            variable.assign(self.tensors[name].astype(np.float32))
        if fixed_norms:
            encoder.adapt_to_fixed_norms()


def tensor_fault(tensors: dict[str, np.ndarray], name: str, shape: tuple[int, ...]) -> str | None:
    """Returns what is wrong with the tensor `name`, as a line for a message; None if it is finite and fits `shape`."""
    if name not in tensors:
        return f"{name}: missing"
    if tensors[name].shape != shape:
        return f"{name}: has shape {tensors[name].shape}, not {shape}"
    if not np.isfinite(tensors[name]).all():
        return f"{name}: holds NaN or infinity"
    return None
