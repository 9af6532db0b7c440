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
_CHANGED_CODE = "--loss: its code has changed"


class RunFolder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.config_file = path / "config.json"
        self.tensorboard = path / "tensorboard"
        self.features = path / ".features"
        """The validation images' features, which the steps share. They are removed after the last."""

    def step(self, index: int) -> Path:
        return self.path / f"step_{index}"

    def model_file(self, index: int) -> Path:
        return self.step(index) / MODEL_FILE

    def metrics_file(self, index: int) -> Path:
        """The step's scores. They are written last, so they mark the step as done."""
        return self.step(index) / "metrics.json"

    def checkpoint_file(self, index: int) -> Path:
        return self.step(index) / "checkpoint.npz"

    def checkpoints(self, index: int) -> list[Path]:
        """A step's checkpoint files: that of the updates, and those of passes over the images."""
        return sorted(self.step(index).glob("checkpoint*.npz"))

    def read_config(self) -> dict[str, Any]:
        check_format(read_json(self.config_file, ("format",))["format"], self.config_file)
        stored = read_json(self.config_file, ("settings", "inputs", "steps"))
        defaults = json.loads(json.dumps(DEFAULTS)) | {"uneven_fifth": stored["format"] < 3}
        return stored | {"settings": defaults | stored["settings"]}

    def hub_weights(self) -> str | None:
        """Returns hf://OWNER/NAME@COMMIT if the run's encoder started from weights on the Hub."""
        return self.read_config().get("versions", {}).get("pretrained") if self.config_file.exists() else None

    def read_metrics(self, index: int) -> dict[str, Any]:
        return read_json(self.metrics_file(index), ("classes", "new_classes", "iou", "accuracy", "miou", "confusion"))

    def data_settings(self) -> dict[str, Any]:
        """The run's `DataConfig`, as keywords."""
        settings = self.read_config()["settings"]
        values = {field.name: settings[field.name] for field in dataclasses.fields(DataConfig)}
        return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}

    def resumed(self, config: Config) -> Config:
        """Returns `config`, holding out the images that this run held out when it began, if it has."""
        if not self.config_file.exists():
            return config
        return dataclasses.replace(config, uneven_fifth=self.data_settings()["uneven_fifth"])

    def is_done(self) -> bool:
        return self.config_file.exists() and all(self.metrics_file(k).exists() for k in self.read_config()["steps"])

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Makes this process the only writer. The system frees the lock however the process ends."""
        if not self.config_file.exists() and any(self.path.glob("step_*")):
            raise InputError(
                f"{self.path} holds steps but no config.json, so it cannot resume. Choose another --output_dir."
            )
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / _LOCK, f"Another process is using {self.path}. Wait for it, or change --output_dir."):
            for leftover in [*self.path.glob(f"{PARTIAL}*"), *self.path.glob(f"step_*/{PARTIAL}*")]:
                shutil.rmtree(leftover) if leftover.is_dir() else leftover.unlink()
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
        """Records the settings of a new run, or checks that they are those of the run that is here.

        `weights` is the origin of the pretrained encoder. One on the Hub is recorded, with its revision.
        """
        settings = json.loads(json.dumps(config.flat()))
        if self.config_file.exists():
            stored = self.read_config()
            before = {**stored["settings"], **{name: f"content {stored['inputs'].get(name)}" for name in INPUT_PATHS}}
            now = {**settings, **{name: f"content {inputs.get(name)}" for name in INPUT_PATHS}}
            changes = [
                f"--{name}: was {before[name]}, now {value}"
                for name, value in now.items()
                if name not in INCIDENTAL and before.get(name, value) != value
            ]
            changes = [_CHANGED_CODE if line.startswith("--loss_code:") else line for line in changes]
            if not changes and stored["inputs"].get("plan", inputs.get("plan")) != inputs.get("plan"):
                changes = ["--data_dir: the names or the order of its classes, or its id lists, have changed"]
            if changes:
                raise InputError(
                    f"{self.path} holds a run with other settings:{listing(changes)}\n"
                    "Repeat those to resume it, or choose another --output_dir."
                )
        elif write:
            record = {"format": FORMAT, "settings": settings, "inputs": inputs, "steps": list(steps)}
            versions = _versions() | ({"pretrained": weights} if weights.startswith("hf://") else {})
            write_json(self.config_file, {**record, "images": images, "versions": versions})

    def finished(self, steps: Sequence[int]) -> list[dict[str, Any]]:
        """The metrics of the steps that are done. Raises InputError if one of those is not whole."""
        done = []
        for place, index in enumerate(steps):
            following = [self.step(other).name for other in steps[place + 1 :] if any(self.step(other).glob("[!.]*"))]
            # The last checkpoint outlives the writing of both files, so a model without one was once finished.
            under_way = self.checkpoints(index) or not self.model_file(index).exists()
            if under_way and not following and not self.metrics_file(index).exists():
                break
            try:
                done.append(self.read_metrics(index))
                if not self.model_file(index).exists():
                    raise InputError(f"{self.model_file(index)} is missing.")
                read_spec(self.model_file(index), verify=True)
            except InputError as error:
                raise InputError(
                    f"{error} Restore it from a backup, or delete {', '.join([self.step(index).name, *following])} "
                    "to train again from there."
                ) from error
        return done


def _versions() -> dict[str, str]:
    versions = {"kd_incremental": kd_incremental.__version__, "python": platform.python_version()}
    for name in ("tensorflow", "keras", "tensorflow-datasets", "numpy", "pillow"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[name] = importlib.metadata.version(name)
    return versions
