"""The run folder: who may write to it, what it was started with, and how far it has come."""

import contextlib
import dataclasses
import importlib.metadata
import json
import platform
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import kd_incremental
from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.files import PARTIAL, locked, read_json, write_json
from kd_incremental.core.model_spec import FORMAT, MODEL_FILE, check_format, read_spec
from kd_incremental.data.config import DataConfig
from kd_incremental.settings.config import DEFAULTS, INCIDENTAL, INPUT_PATHS, Config

_LOCK = ".lock"


class RunFolder:
    """The folder of one run, which need not exist yet. It holds config.json, and a folder step_K for each step."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file = path / "config.json"
        self.tensorboard = path / "tensorboard"
        self.features = path / ".features"
        """A cache of the validation images' features, which the steps share. It is removed after the last."""

    def step(self, index: int) -> Path:
        return self.path / f"step_{index}"

    def model_file(self, index: int) -> Path:
        return self.step(index) / MODEL_FILE

    def metrics_file(self, index: int) -> Path:
        """Returns the file of a step's scores. It is written last, so it marks the step as done."""
        return self.step(index) / "metrics.json"

    def checkpoint_file(self, index: int) -> Path:
        """Returns the file in which a step's updates save their progress."""
        return self.step(index) / "checkpoint.npz"

    def checkpoints(self, index: int) -> list[Path]:
        """Returns the checkpoints that a step has now: that of its updates, and those of ridge's passes."""
        return sorted(self.step(index).glob("checkpoint*.npz"))

    def read_config(self) -> dict[str, Any]:
        """Returns what config.json holds. A setting that is newer than the run gets its default.

        Returns:
            A dict with these keys:
                format: The number of the storage format.
                settings: Every setting by its flag's name, with lists for tuples.
                inputs: A digest of what the run read, under "data_dir", "plan", "pretrained" and "base".
                steps: The numbers of the steps that the run trains.
                images: The number of images in the splits "train" and "val".
                versions: The libraries' versions, and under "pretrained" the revision of any weights from the Hub.
        """
        check_format(read_json(self.config_file, ("format",))["format"], self.config_file)
        stored = read_json(self.config_file, ("settings", "inputs", "steps"))
        defaults = _as_stored(DEFAULTS)
        defaults["uneven_fifth"] = stored["format"] < 3  # Formats 1 and 2 hold out images by another rule.
        return stored | {"settings": defaults | stored["settings"]}

    def hub_weights(self) -> str | None:
        """Returns hf://OWNER/NAME@COMMIT if the run's encoder started from weights on the Hub."""
        if not self.config_file.exists():
            return None
        return self.read_config().get("versions", {}).get("pretrained")

    def read_metrics(self, index: int) -> dict[str, Any]:
        """Returns what a step's metrics.json holds. Raises InputError if it is missing or damaged."""
        return read_json(self.metrics_file(index), ("classes", "new_classes", "iou", "accuracy", "miou", "confusion"))

    def data_settings(self) -> dict[str, Any]:
        """Returns the keyword arguments of the `DataConfig` that the run read its data with."""
        settings = self.read_config()["settings"]
        values = {field.name: settings[field.name] for field in dataclasses.fields(DataConfig)}
        return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}

    def resumed(self, config: Config) -> Config:
        """Returns `config`, with the rule for holding out images that the run here began with, if there is one."""
        if not self.config_file.exists():
            return config
        return dataclasses.replace(config, uneven_fifth=self.data_settings()["uneven_fifth"])

    def is_done(self) -> bool:
        """Returns whether the run has begun, and each of its steps has its scores."""
        return self.config_file.exists() and all(self.metrics_file(k).exists() for k in self.read_config()["steps"])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Creates the folder, makes this process its only writer, and removes the half-written files of a crash.

        The system frees the lock however the process ends.
        """
        if not self.config_file.exists() and any(self.path.glob("step_*")):
            raise InputError(
                f"{self.path} holds steps but no config.json, so it cannot resume. Choose another --output_dir."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / _LOCK, f"Another process is using {self.path}. Wait for it, or change --output_dir."):
            for leftover in [*self.path.glob(f"{PARTIAL}*"), *self.path.glob(f"step_*/{PARTIAL}*")]:
                if leftover.is_dir():
                    shutil.rmtree(leftover)
                else:
                    leftover.unlink()
            yield

    def claim(
        self,
        config: Config,
        inputs: dict[str, str],
        steps: Sequence[int],
        images: dict[str, int],
        write: bool,
        weights: str = "",
    ) -> None:
        """Records the settings of a new run in config.json, or checks that they are those of the run that is here.

        Args:
            config: The run's settings.
            inputs: A digest of each thing that the run reads; see `read_config`.
            steps: The numbers of the steps that it trains.
            images: The number of images in each split.
            write: Whether this process may write. Of several workers, only the chief may.
            weights: Where the encoder's pretrained weights came from. It is recorded if it is on the Hub.

        Raises:
            InputError: If the folder holds a run with other settings or inputs.
        """
        settings = _as_stored(config.flat())
        if self.config_file.exists():
            changes = _changes(self.read_config(), settings, inputs)
            if changes:
                raise InputError(
                    f"{self.path} holds a run with other settings:{listing(changes)}\n"
                    "Repeat those to resume it, or choose another --output_dir."
                )
        elif write:
            versions = _versions()
            if weights.startswith("hf://"):
                versions["pretrained"] = weights
            record = {
                "format": FORMAT,
                "settings": settings,
                "inputs": inputs,
                "steps": list(steps),
                "images": images,
                "versions": versions,
            }
            write_json(self.config_file, record)

    def finished(self, steps: Sequence[int]) -> list[dict[str, Any]]:
        """Returns the metrics of those of `steps` that are done, which are the first ones.

        Raises:
            InputError: If a step was finished once, and its model or its metrics are now missing or damaged.
        """
        done = []
        for position, index in enumerate(steps):
            later_folders = [self.step(later) for later in steps[position + 1 :]]
            begun_later = [folder.name for folder in later_folders if any(folder.glob("[!.]*"))]
            if not begun_later and self._is_unfinished(index):
                break
            try:
                done.append(self.read_metrics(index))
                self._verify_model(index)
            except InputError as error:
                to_delete = ", ".join([self.step(index).name, *begun_later])
                raise InputError(
                    f"{error} Restore it from a backup, or delete {to_delete} to train again from there."
                ) from error
        return done

    def _is_unfinished(self, index: int) -> bool:
        """Returns whether a step lacks its metrics because it has not got that far, and not because they were lost."""
        if self.metrics_file(index).exists():
            return False
        # Checkpoints are removed only after the metrics are written, so a model without any was once finished.
        return bool(self.checkpoints(index)) or not self.model_file(index).exists()

    def _verify_model(self, index: int) -> None:
        """Raises InputError if a step's model is missing or damaged."""
        if not self.model_file(index).exists():
            raise InputError(f"{self.model_file(index)} is missing.")
        read_spec(self.model_file(index), verify=True)


def _as_stored(settings: dict[str, Any]) -> dict[str, Any]:
    """Returns a copy of some settings as they come back from a JSON file, with lists for tuples."""
    return json.loads(json.dumps(settings))


def _changes(stored: dict[str, Any], settings: dict[str, Any], inputs: dict[str, str]) -> list[str]:
    """Returns a line for each setting or input that differs from a stored config.json and would change the result."""
    before = _with_content_for_paths(stored["settings"], stored["inputs"])
    now = _with_content_for_paths(settings, inputs)
    changes = []
    for name, value in now.items():
        if name in INCIDENTAL or name not in before or before[name] == value:
            continue
        if name == "loss_code":
            changes.append("--loss: its code has changed")
        else:
            changes.append(f"--{name}: was {before[name]}, now {value}")
    has_other_plan = "plan" in stored["inputs"] and stored["inputs"]["plan"] != inputs.get("plan")
    if has_other_plan and not changes:  # Otherwise one of the changes explains it.
        changes.append("--data_dir: the names or the order of its classes, or its id lists, have changed")
    return changes


def _with_content_for_paths(settings: dict[str, Any], inputs: dict[str, str]) -> dict[str, Any]:
    """Returns the settings with each input's digest in place of its path, so that the files may move."""
    return settings | {name: f"content {inputs.get(name)}" for name in INPUT_PATHS}


def _versions() -> dict[str, str]:
    """Returns the versions of this package, of Python, and of the libraries that shape a result."""
    versions = {"kd_incremental": kd_incremental.__version__, "python": platform.python_version()}
    for name in ("tensorflow", "keras", "tensorflow-datasets", "numpy", "pillow"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
