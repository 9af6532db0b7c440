"""What every reader returns, and loading it into an encoder."""

import hashlib
from dataclasses import dataclass

import numpy as np

from kd_incremental.core.errors import InputError, listing
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat


@dataclass(frozen=True)
class Pretrained:
    origin: str
    format: WeightsFormat
    tensors: dict[str, np.ndarray]
    """The file's encoder tensors under its own names, with kernels in TensorFlow's layout."""

    @classmethod
    def of(cls, origin: object, reader: str, backbone: str, tensors: dict[str, np.ndarray]) -> "Pretrained":
        formats = ENCODERS[backbone].load_class().formats
        if reader not in formats:
            raise InputError(
                f"{origin} holds {reader} weights, and --backbone={backbone} reads {' and '.join(formats)}."
            )
        return cls(str(origin), formats[reader], {k: v for k, v in tensors.items() if k not in formats[reader].unused})

    @property
    def style(self) -> str:
        return self.format.style

    @property
    def digest(self) -> str:
        digest = hashlib.sha256()
        for name in sorted(self.tensors):
            digest.update(self.tensors[name].tobytes())
        return digest.hexdigest()[:16]

    def load_into(self, encoder: Encoder, fixed_norms: bool = True) -> None:
        """Fills every variable of the encoder and uses every tensor, or changes nothing."""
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
    if name not in tensors:
        return f"{name}: missing"
    if tensors[name].shape != shape:
        return f"{name}: has shape {tensors[name].shape}, not {shape}"
    return None if np.isfinite(tensors[name]).all() else f"{name}: holds NaN or infinity"
