"""The public face of a taught model. TensorFlow is imported only when a network is needed, so edits are quick."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kd_incremental.core.classes import Class, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.metrics import summarize
from kd_incremental.core.model_spec import MODEL_FILE, find_model, read_spec
from kd_incremental.data.io.images import pixels_of
from kd_incremental.learner import edits
from kd_incremental.learner.account import Account, describe
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.sources import BOTH, LEARN, SCORE, Labelled, open_labelled
from kd_incremental.learner.state import State
from kd_incremental.learner.working_size import choose_working_size
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.ridge.solve import Constants

if TYPE_CHECKING:
    from kd_incremental.inference.predictor import Predictor
    from kd_incremental.models.network import Network

log = logging.getLogger(__name__)


class Learner:
    """A segmentation model in one folder, which learns round by round without its old images.

    Every change is saved at once, whole or not at all. Printing the model shows its classes and its history.

    Args:
        path: The model's folder. If there is none, the first `learn` starts it. A step's folder from `train` serves
            too, for predicting and scoring only.
        base: To start a new model from: a step's folder that has sums. By default it starts from DINOv2.
        working_size: The longer side to which a new model shrinks photos. By default its first round decides.
        pretrained: DINOv2-S's `model.safetensors`, for starting a model where the Hugging Face Hub is out of reach.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        base: str | Path | None = None,
        working_size: int | None = None,
        pretrained: str | Path | None = None,
    ) -> None:
        self.path = Path(path).expanduser()
        self._folder = ModelFolder(self.path)
        self._base = Path(base).expanduser() if base else None
        self._working_size = working_size
        self._pretrained = str(pretrained) if pretrained else None
        self._is_step = not self._folder.exists() and (self.path.is_file() or (self.path / MODEL_FILE).exists())
        self._opened: tuple[object, Network] | None = None
        self._predictor: tuple[Network, Predictor] | None = None
        if working_size is not None and (not isinstance(working_size, int) or working_size < 17):
            raise InputError(f"--working_size={working_size} must be a whole number, at least 17.")
        if base and pretrained:
            raise InputError("--base brings its own weights. Leave --pretrained out.")

    @property
    def classes(self) -> list[str]:
        """The names in the order of their mask values. Empty before the first round."""
        return list(names_of(sorted(self._classes(), key=lambda item: item.id)))

    def learn(
        self,
        data: str | Path | Iterable[tuple[Any, Any]] | None,
        classes: Sequence[str] | None = None,
        *,
        labelled: Sequence[str] | None = None,
        **reading: Any,
    ) -> Account:
        """Takes one round: new classes, more images, corrections or negatives. Returns what it did, for printing.

        Args:
            data: An export's folder or zip file; or pairs of an image and its mask, with 255 for void.
            classes: For pairs: the names of the mask values 0, 1, and so on. By default the model's.
            labelled: The classes that this round is the truth about. By default those that it shows.
            reading: For an export: the command's flags, such as `void=["ignore"]` or `class_list=FILE`.
        """
        self._check_writable()
        known = names_of(read_spec(find_model(self._base)).classes) if self._starts_from_base() else self.classes  # type: ignore[arg-type]
        source = open_labelled(data, classes, known, reading, learning=True)
        from kd_incremental.devices.precision import tensor_float_32
        from kd_incremental.learner.one_round import teach

        with self._folder.writing(), tensor_float_32(False):
            if self._folder.exists() and self.classes != list(known):
                raise InputError(f"Another process has just changed {self.path}. Give this round again.")
            network, state = self._start(source)
            state, account = teach(network, state, source, labelled, self._folder)
            self._commit(state, network)
        return account

    def predict(self, image: Any) -> np.ndarray:
        """The mask, uint8 [height, width], of a uint8 array, a PIL image or a path. Its values index `classes`.

        A step from `train` keeps its data's mask values, which may have gaps.
        """
        network, predictor = self._predicting()
        return np.array([item.id for item in network.spec.classes], np.uint8)[predictor(pixels_of(image))]

    def probabilities(self, image: Any) -> np.ndarray:
        """float32 [height, width, classes], in the order of `classes`."""
        network, predictor = self._predicting()
        return predictor.probabilities(pixels_of(image), np.argsort([item.id for item in network.spec.classes]))

    def evaluate(
        self, data: str | Path | Iterable[tuple[Any, Any]] | None, classes: Sequence[str] | None = None, **reading: Any
    ) -> dict[str, Any]:
        """Scores in percent, such as `miou` and `iou`, on an export's validation split, or else on all its images."""
        network, predictor = self._predicting()
        names = network.class_names
        source = open_labelled(data, classes, self.classes, reading, learning=False)
        from kd_incremental.inference.predictor import confusion_of
        from kd_incremental.learner.one_round import label_table

        if unknown := [name for name in names_of(source.classes) if name not in names]:
            if objects(unknown) == objects(names_of(source.classes)):
                raise InputError(f"The model knows {', '.join(names)}, and {source.title} has none of those objects.")
            log.warning("The model does not know %s. Their pixels are left out.", ", ".join(unknown))
        table = label_table(source.classes, names)
        count = 0

        def pairs() -> Iterable[tuple[np.ndarray, np.ndarray]]:
            nonlocal count
            for _, image, labels in source.read([SCORE] if source.has_val else [LEARN, BOTH]):
                count += 1
                yield image, table[labels]

        confusion = confusion_of(predictor, pairs(), None if source.has_val else source.count, len(names))
        if not confusion.any():
            raise InputError(f"{source.title} has no labelled pixel to score.")
        absent = [name for name, pixels in zip(names, confusion.sum(axis=1), strict=True) if not pixels]
        return summarize(confusion, names, len(names), absent) | {"new_classes": [], "eval_images": count}

    def rename(self, old: str, new: str) -> None:
        self._edit(lambda state, constants: edits.renamed(state, old, new, constants))

    def merge(self, names: Sequence[str], into: str) -> None:
        """Makes one class of several, as if they had always had one label."""
        self._edit(
            lambda state, constants: edits.merged(state, [names] if isinstance(names, str) else names, into, constants)
        )

    def forget(self, *names: str) -> None:
        """Turns classes into background."""
        self._edit(lambda state, constants: edits.forgotten(state, names, constants))

    def undo(self) -> None:
        """Restores the model as it was before its last change. Up to three changes can be undone."""
        self._check_writable()
        self._check_started()
        with self._folder.writing():
            log.info("Undone: %s", self._folder.undo())

    def __str__(self) -> str:
        if not self._folder.exists():
            return f"{self.path}: {', '.join(self.classes) or 'not started'}"
        return describe(self._folder.read(), read_spec(self._folder.network).working_size)

    def _classes(self) -> tuple[Class, ...]:
        if self._is_step:
            return read_spec(find_model(self.path)).classes
        if self._opened and self._folder.exists() and self._opened[0] == self._folder.version():
            return self._opened[1].spec.classes
        return self._folder.read().classes if self._folder.exists() else ()

    def _network(self) -> Network:
        """The model as it is on disk now, as a Keras network."""
        if not self._is_step:
            self._check_started()
        version = None if self._is_step else self._folder.version()
        if self._opened is None or self._opened[0] != version:
            from kd_incremental.learner.networks import with_head
            from kd_incremental.models.keras_file import load_model

            if self._is_step:
                self._opened = version, load_model(self.path)
            else:
                state = self._folder.read()
                self._opened = version, with_head(load_model(self._folder.network), state.classes, state.weights)
        return self._opened[1]

    def _predicting(self) -> tuple[Network, Predictor]:
        network = self._network()
        if self._predictor is None or self._predictor[0] is not network:
            from kd_incremental.inference.predictor import Predictor

            self._predictor = network, Predictor(network, network.num_classes)
        return self._predictor

    def _starts_from_base(self) -> bool:
        if self._base and self._folder.exists():
            raise InputError(f"{self.path} is a model already, and --base only starts one. Leave it out.")
        return self._base is not None

    def _start(self, source: Labelled | None) -> tuple[Network, State]:
        """The network and the state that a change starts from."""
        from kd_incremental.learner import networks
        from kd_incremental.models.keras_file import load_model

        if self._starts_from_base():
            return networks.from_base(self._base, self._working_size)  # type: ignore[arg-type]
        if self._folder.exists():
            network = load_model(self._folder.network)
            if self._working_size not in (None, network.spec.working_size):
                raise InputError(
                    f"{self.path} has learned at --working_size={network.spec.working_size}, and its sums hold only "
                    "for that size. Leave the flag out, or start a new model."
                )
            return network, self._folder.read()
        assert source is not None
        size, why = (self._working_size, "") if self._working_size else choose_working_size(source.glimpse())
        if why:
            log.info("The working size is %d pixels, since %s. --working_size overrides it.", size, why)
        return networks.fresh(size, self._pretrained)

    def _commit(self, state: State, network: Network | None) -> None:
        if network is not None and not self._folder.exists():
            from kd_incremental.models.keras_file import save_model

            save_model(network, self._folder.network)
        self._folder.commit(state)
        self._base = None

    def _edit(self, change: Callable[[State, Constants], State]) -> None:
        self._check_writable()
        if not self._starts_from_base():
            self._check_started()
        with self._folder.writing():
            network, state = self._start(None) if self._base else (None, self._folder.read())
            spec = network.spec if network else read_spec(self._folder.network)
            self._commit(change(state, ENCODERS[spec.backbone].ridge), network)

    def _check_writable(self) -> None:
        if self._is_step and self.path.suffix in ("", ".keras"):
            raise InputError(
                f"{self.path} is a step of a run, which stays as it is. Use --model=NEW --base={self.path}."
            )
        self._folder.check_free()

    def _check_started(self) -> None:
        if not self._folder.exists():
            if any(self.path.glob("step_*")):
                find_model(self.path)  # Its message lists the run's steps.
            raise InputError(f"There is no model at {self.path}. `learn` starts one.")


def network_at(path: str | Path) -> Network:
    """The Keras network of a taught model, a step's folder or a `.keras` file."""
    return Learner(path)._network()
