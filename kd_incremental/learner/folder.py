"""The folder that `learn` makes. A change is a new state file, which takes effect when `model.json` names it."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

from kd_incremental.core.arrays import read_arrays, write_arrays
from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import PARTIAL, locked, read_json, stamp, sync_folder, write_json
from kd_incremental.core.model_spec import FORMAT, LEARNER_FILE, check_format, read_spec
from kd_incremental.learner.state import State
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.ridge.statistics import Constants

UNDO_DEPTH = 3
_LOCK = ".learner.lock"
_STATE = re.compile(r"state_(\d+)\.npz")


class ModelFolder:
    """The files of one model: its index, its encoder, and a state for each of its last few changes."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.index = path / LEARNER_FILE
        self.network = path / "network.keras"
        """The encoder. It is written once, and its head is never used."""
        self.scratch = path / f"{PARTIAL}features"

    def exists(self) -> bool:
        return self.index.is_file()

    def check_free(self) -> None:
        """Raises InputError unless a model may start here. What a killed first round left does not count."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and a model is a folder. Choose another name.")
        names = sorted(path.name for path in self.path.glob("*"))
        if _LOCK in names:
            names = [name for name in names if name not in (_LOCK, self.network.name, "state_1.npz")]
            names = [name for name in names if not name.startswith(PARTIAL)]
        if names and not self.exists():
            raise InputError(
                f"{self.path} holds {few(names)}, and no {LEARNER_FILE}. Nothing there is overwritten: name a new "
                "folder for the model. To start it from a trained step, give that as --base."
            )

    def version(self) -> tuple[object, ...]:
        """Returns a value that differs after each change."""
        file = self._file(self._number())
        return file, stamp(self.index), file.exists() and stamp(file)

    def read(self) -> State:
        """Returns the current state. It needs no lock: if a writer removes that state, it reads the next."""
        while True:
            number = self._number()
            try:
                return self._state(number)
            except FileNotFoundError:
                if number == self._number():  # Otherwise a writer was quicker, and there is a newer state.
                    raise InputError(f"{self._file(number)} is missing. Copy the model's whole folder.") from None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Makes this process the only writer."""
        self.check_free()
        created = not self.path.exists()
        self.path.mkdir(parents=True, exist_ok=True)
        with locked(self.path / _LOCK, f"Another process is changing {self.path}. Wait for it, and try again."):
            try:
                self._tidy()
                yield
            finally:
                self._tidy()
                if not self.exists():
                    (self.path / _LOCK).unlink(missing_ok=True)
                    with contextlib.suppress(OSError):
                        if created:
                            self.path.rmdir()

    def commit(self, state: State) -> None:
        """Stores a state as the current one, inside `writing()`."""
        number = self._number() + 1 if self.exists() else 1
        write_arrays(self._file(number), state.arrays())
        self._point_at(number)

    def undo(self) -> str:
        """Makes the previous state the current one. Returns the line of the history that is undone."""
        number = self._number()
        if not self._file(number - 1).exists():
            why = "its first change made it" if number == 1 else f"only its last {UNDO_DEPTH} changes are kept"
            raise InputError(f"There is nothing to undo in {self.path}: {why}.")
        self._state(number - 1)  # It must be whole.
        line = "a change whose file is damaged"
        with contextlib.suppress(InputError, FileNotFoundError):
            line = self._state(number).history[-1]
        self._point_at(number - 1)
        return line

    def _point_at(self, number: int) -> None:
        sync_folder(self.path)  # The state must survive a power cut before the index names it.
        write_json(self.index, {"format": FORMAT, "state": number})
        sync_folder(self.path)

    def _number(self) -> int:
        index = read_json(self.index, ("format", "state"))
        check_format(index["format"], self.index)
        if not isinstance(index["state"], int):
            raise InputError(f"{self.index} is damaged: its state is not a number.")
        return index["state"]

    def _file(self, number: int) -> Path:
        return self.path / f"state_{number}.npz"

    def _state(self, number: int) -> State:
        advice = "Restore it from a backup, or go back one change with `edit --undo`."
        arrays = read_arrays(self._file(number), advice)
        usual = Constants() if "constants" in arrays else ENCODERS[read_spec(self.network).backbone].ridge
        return State.from_arrays(arrays, usual, self._file(number))

    def _tidy(self) -> None:
        """Removes unfinished files, and the states that are undone or too old."""
        number = self._number() if self.exists() else 0
        for path in list(self.path.iterdir()):
            state = _STATE.fullmatch(path.name)
            stale = state and not number - UNDO_DEPTH <= int(state[1]) <= number
            if path == self.scratch:
                shutil.rmtree(path)
            elif stale or path.name.startswith(PARTIAL) or (path == self.network and not number):
                path.unlink()
