"""Opening a stored model of either kind: a step of a run, or the folder that `learn` made.

TensorFlow is imported only when a network is asked for, so that mistakes are answered at once.
"""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

from kd_incremental.core.classes import Class
from kd_incremental.core.files import stamp
from kd_incremental.core.model_spec import ModelSpec, find_model, read_spec
from kd_incremental.devices.startup import import_tensorflow_quietly
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.state import State

if TYPE_CHECKING:
    from kd_incremental.models.network import Network


class StepModel:
    """A `model.keras`, which never changes."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self._network: Network | None = None

    def spec(self) -> ModelSpec:
        return read_spec(self.file)

    def classes(self) -> tuple[Class, ...]:
        return self.spec().classes

    def network(self) -> Network:
        """Returns the model, which is loaded once."""
        if self._network is None:
            import_tensorflow_quietly()
            from kd_incremental.models.keras_file import load_model

            self._network = load_model(self.file)
        return self._network


class LearnedModel:
    """A folder that `learn` made. What is read from it is kept, for as long as no process changes it."""

    def __init__(self, folder: ModelFolder) -> None:
        self.folder = folder
        self._state: tuple[object, State] | None = None
        self._encoder: tuple[object, Network] | None = None
        self._network: tuple[State, Network] | None = None

    def spec(self) -> ModelSpec:
        classes = self.classes()
        return dataclasses.replace(read_spec(self.folder.network), channels=classes, step_sizes=(len(classes),))

    def classes(self) -> tuple[Class, ...]:
        return self.state().classes

    def state(self) -> State:
        version = self.folder.version()
        if self._state is None or self._state[0] != version:
            self._state = version, self.folder.read()
        return self._state[1]

    def encoder(self) -> Network:
        """Returns `network.keras`, which gives the features. Its head is never used."""
        read_spec(self.folder.network)  # Says so if the file is missing.
        if self._encoder is None or self._encoder[0] != stamp(self.folder.network):
            import_tensorflow_quietly()
            from kd_incremental.learner.networks import kept_ready
            from kd_incremental.models.keras_file import load_model

            self._encoder = stamp(self.folder.network), kept_ready(load_model(self.folder.network))
        return self._encoder[1]

    def network(self) -> Network:
        """Returns the encoder under the current state's head."""
        state = self.state()
        if self._network is None or self._network[0] is not state:
            encoder = self.encoder()
            from kd_incremental.learner.networks import with_head

            self._network = state, with_head(encoder, state.classes, state.weights)
        return self._network[1]

    def commit(self, state: State, encoder: Network | None) -> None:
        """Stores a change, inside `folder.writing()`. The first one also stores the `encoder`."""
        if encoder is not None and not self.folder.exists():
            from kd_incremental.models.keras_file import save_model

            save_model(encoder, self.folder.network)
            self._encoder = stamp(self.folder.network), encoder
        self.folder.commit(state)
        self._state = self.folder.version(), state


def open_model(path: str | Path) -> StepModel | LearnedModel:
    """Opens a folder that `learn` made, a step's folder or a `.keras` file. Raises InputError if there is no model."""
    folder = ModelFolder(Path(path).expanduser())
    return LearnedModel(folder) if folder.exists() else StepModel(find_model(path))
