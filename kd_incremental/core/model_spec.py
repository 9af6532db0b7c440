"""What a `model.keras` says about itself. Reading it needs no TensorFlow and runs no code."""

import dataclasses
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from kd_incremental.core.classes import Class, names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging, Window

FORMAT = 4
MODEL_FILE = "model.keras"
LEARNER_FILE = "model.json"
# The names of a DeepLab's features: the encoder's five blocks, and the four branches of DeepLab-v2's decoder.
BLOCKS = ("block1", "block2", "block3", "block4", "block5")
BRANCHES = ("branch1", "branch2", "branch3", "branch4")
# DeepLab-v3's: the encoder's last four blocks, a ResNet's before their activation.
STAGES = ("stage1", "stage2", "stage3", "stage4")


@dataclass(frozen=True, kw_only=True)
class ModelSpec:
    """A network's architecture and classes, and how it reads images. With its weights, that is the whole model."""

    backbone: str
    style: str
    """Whose geometry and preprocessing the encoder has: a key of `models.styles.STYLES`."""
    output_stride: int
    aspp_rates: tuple[int, ...]
    channels: tuple[Class, ...]
    """The learned classes in the order of learning, then those that a full head holds in reserve."""
    step_sizes: tuple[int, ...]
    """How many classes each step so far has added."""
    train_images: int | None = None
    updates: int | None = None
    # Format 2 added the rest. Their defaults describe every model of format 1.
    upsampling: str = "original"
    """A rule of `models.upsampling`."""
    protocol: str | None = None
    """That of its last step, if known."""
    working_size: int | None = None
    """Larger images are shrunk to this longer side before the model sees them."""
    decoder: str = "v2"
    """DeepLab's "v2" or "v3"; or, from format 3 on, "linear"."""
    rule: str = "softmax"
    """From the classifier to a class. Under any other rule the background's logit is 0, whatever channel 0 says."""
    batch_statistics: bool = False
    """Whether the encoder's norms were trained on batches, and have not been adapted to being fixed since."""
    # Format 3 added these, for the linear probe.
    least_size: int | None = None
    """Smaller images are enlarged to this longer side. None leaves it to the network."""
    presence_power: float = 0.0
    """That of `models.probe.refining.with_presence`."""
    # Format 4 added these.
    pixel_stage: int = 0
    """The version of the probe's `models.probe.pixel_stage`, or 0 if it has none."""
    thin_at_side: int | None = None
    """If it learned thin or small things: the usual longer side of those photos. Others may not suit its scale."""
    intensity: Window | None = None
    bands: tuple[int, ...] | None = None
    """The two fields of its `imaging`."""

    @property
    def imaging(self) -> Imaging:
        """How its images become 8-bit RGB."""
        return Imaging(self.intensity, self.bands)

    @property
    def encoding(self) -> tuple[object, ...]:
        """All that decides the encoder's features, besides its weights."""
        return self.backbone, self.style, self.output_stride, self.upsampling == "aligned"

    @property
    def classes(self) -> tuple[Class, ...]:
        return self.channels[: sum(self.step_sizes)]

    @property
    def class_names(self) -> tuple[str, ...]:
        return names_of(self.classes)

    @property
    def images_of_only_step(self) -> int | None:
        """The number of images that it was trained on, if that was in one step."""
        return self.train_images if len(self.step_sizes) == 1 else None

    def to_json(self) -> str:
        return json.dumps({"format": FORMAT, **dataclasses.asdict(self)})

    @classmethod
    def from_json(cls, text: str) -> Self:
        values: dict[str, Any] = json.loads(text)
        check_format(values.pop("format"), "The model")
        values["channels"] = tuple(Class(name, value, tuple(color)) for name, value, color in values["channels"])
        values |= {key: tuple(value) for key, value in values.items() if isinstance(value, list)}
        return cls(**values)


def check_format(version: object, what: object) -> None:
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{what} has format {version}, and this release reads up to {FORMAT}. Upgrade it.")


def find_model(path: str | Path) -> Path:
    """Returns the model file behind a `.keras` path or a step's folder. Raises InputError if there is none."""
    path = Path(path).expanduser()
    file = path / MODEL_FILE if path.is_dir() else path
    if not file.is_file() and (path / LEARNER_FILE).is_file():
        raise InputError(f"{path} was made by `learn`. Go on with `learn`, or in Python with Learner.")
    if not file.is_file():
        steps = sorted(str(found.parent) for found in path.glob(f"step_*/{MODEL_FILE}"))
        hint = f"Name one step: {', '.join(steps)}." if steps else "Give a model's folder, or a .keras file."
        raise InputError(f"There is no model at {file}. {hint}")
    return file


def read_spec(file: Path, verify: bool = False) -> ModelSpec:
    """Reads a model's description. With `verify`, it also checks the checksum of the weights."""
    try:
        with zipfile.ZipFile(file) as archive:
            stored = json.loads(archive.read("config.json"))
            if verify and (member := archive.testzip()):
                raise zipfile.BadZipFile(f"{member} fails its checksum")
        if stored["registered_name"] not in ("kd_incremental>DeepLab", "kd_incremental>LinearProbe"):
            raise InputError(
                f"{file} holds a {stored['class_name']} model that kd_incremental did not write. "
                "Train other Keras models from Python, with kd_incremental.wrap."
            )
        return ModelSpec.from_json(stored["config"]["spec"])
    except FileNotFoundError:
        raise InputError(f"{file} is missing. Copy the model's whole folder.") from None
    except (InputError, MemoryError, PermissionError):
        raise
    except Exception as error:  # Damage in the archive's own directory raises errors of many types.
        raise InputError(f"{file} is damaged or is not a kd_incremental model ({error}).") from error
