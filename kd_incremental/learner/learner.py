"""The public face of a model that learns round by round. TensorFlow is imported late, so edits are quick."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from kd_incremental.core.classes import Class, names_of, objects
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import MODEL_FILE, find_model
from kd_incremental.data.io.images import MISFIT, bands_of, picture_of
from kd_incremental.devices.startup import import_tensorflow_quietly
from kd_incremental.inference.decision import Decision
from kd_incremental.learner import edits
from kd_incremental.learner.account import Account, describe
from kd_incremental.learner.folder import ModelFolder
from kd_incremental.learner.labelled import BOTH, LEARN, SCORE, Labelled
from kd_incremental.learner.sources import open_labelled
from kd_incremental.learner.starting import Start
from kd_incremental.learner.state import State
from kd_incremental.learner.stores import LearnedModel, StepModel, open_model
from kd_incremental.ridge.duplicates import POLICIES

if TYPE_CHECKING:
    from kd_incremental.inference.predictor import Predictor
    from kd_incremental.models.network import Network

log = logging.getLogger(__name__)

Data = str | Path | Iterable[tuple[Any, Any]] | None


class Learner:
    """A segmentation model in one folder, which learns round by round without its old images.

    Every change is saved at once, whole or not at all. Printing the model shows its classes and its history. The object
    keeps its encoder and the features of recent photos, so keep it for as long as you work on those photos.

    Args:
        path: The model's folder. If there is none, the first `learn` starts it. A step's folder from `train` serves
            too, for predicting and scoring only.
        base: To start a new model from: a step's folder that has sums. By default it starts from DINOv2.
        working_size: The longer side at which a new model sees photos. By default its first round decides.
        pretrained: DINOv2's `model.safetensors`, for starting a model where the Hugging Face Hub is out of reach.
        backbone: A new model's encoder: "dinov2_small", the default, or the larger and slower "dinov2_base".
    """

    def __init__(
        self,
        path: str | Path,
        *,
        base: str | Path | None = None,
        working_size: int | None = None,
        pretrained: str | Path | None = None,
        backbone: str | None = None,
    ) -> None:
        self.path = Path(path).expanduser()
        self._folder = ModelFolder(self.path)
        self._model = LearnedModel(self._folder)
        self._start = Start.checked(base, working_size, pretrained, backbone)
        is_step = not self._folder.exists() and (self.path.is_file() or (self.path / MODEL_FILE).exists())
        self._step = StepModel(find_model(self.path)) if is_step else None
        self._predictor: tuple[Network, Predictor] | None = None

    @property
    def classes(self) -> list[str]:
        """The names in the order of their mask values. Empty before the first round."""
        if self._step is None and not self._folder.exists():
            return []
        return _by_value(self._stored().classes())

    def learn(
        self,
        data: Data,
        classes: Sequence[str] | None = None,
        *,
        labelled: Sequence[str] | None = None,
        strokes: bool = False,
        replace: bool = False,
        near_copies: str = "auto",
        **reading: Any,
    ) -> Account:
        """Takes one round: new classes, more images, corrections or negatives.

        Args:
            data: An export's folder or zip file. Or pairs of an image, as `predict` takes it, and its mask: a path, or
                integers [height, width] with 255 for void.
            classes: For pairs: the names of the mask values 0, 1, and so on. By default the model's.
            labelled: The classes that this round is the truth about. By default those that it shows.
            strokes: Whether what was not drawn is unknown, and not background.
            replace: Whether a returning photo loses its earlier labels where the new mask is void.
            near_copies: Whether photos that are nearly the same are one photo: "auto", "same" or "different".
            reading: For an export: the command's flags, such as `void=["ignore"]` or `class_list=FILE`. Pairs take
                `intensity=(LOW, HIGH)` and `bands=[4, 3, 2]`.

        Returns:
            What the round did, for printing.

        Raises:
            InputError: If the data cannot be learned. The model is then unchanged.
        """
        self._check_writable()
        if near_copies not in POLICIES:
            raise InputError(f"near_copies is one of {', '.join(POLICIES)}; received {near_copies!r}.")
        base = self._base()
        spec = None
        if base:
            spec = open_model(base).spec()
        elif self._folder.exists():
            spec = self._model.spec()
        known = self.classes
        source = open_labelled(data, classes, spec, reading | {"strokes": strokes}, learning=True)
        import_tensorflow_quietly()
        from kd_incremental.devices.precision import tensor_float_32
        from kd_incremental.learner.one_round import Options, take_round

        with self._folder.writing(), tensor_float_32(False):
            if self._folder.exists() and self.classes != known:
                raise InputError(f"Another process has just changed {self.path}. Give this round again.")
            network, state = self._network_and_state(source)
            options = Options(labelled, strokes, replace, near_copies)
            state, account = take_round(network, state, source, options, self._folder)
            self._commit(state, network)
        return account

    def predict(
        self, image: Any, *, threshold: Mapping[str, float] | None = None, least_area: int | None = None
    ) -> np.ndarray:
        """Segments one photo.

        Args:
            image: A path, a PIL image, or an array [height, width] or [height, width, bands]. It is uint8, unless the
                model has learned from images of more than 8 bits.
            threshold: By class name: the probability from which that class is predicted. By default the likeliest is.
            least_area: Objects of fewer pixels become background.

        Returns:
            uint8 [height, width], whose values index `classes`. A step from `train` keeps its data's mask values,
            which may have gaps.
        """
        network, predictor = self._predicting()
        decision = Decision.of(network.class_names, threshold, least_area)
        values = np.array([item.id for item in network.spec.classes], np.uint8)
        return values[predictor.deciding(decision)(_pixels_for(network, image))]

    def probabilities(self, image: Any) -> np.ndarray:
        """Returns float32 [height, width, classes], in the order of `classes`, for an image as `predict` takes it."""
        network, predictor = self._predicting()
        by_mask_value = np.argsort([item.id for item in network.spec.classes])
        return predictor.probabilities(_pixels_for(network, image), by_mask_value)

    def evaluate(
        self, data: Data, classes: Sequence[str] | None = None, *, strokes: bool = False, **reading: Any
    ) -> dict[str, Any]:
        """Scores the model on an export's validation split, or else on all the images. It learns nothing.

        The arguments are those of `learn`.

        Returns:
            Scores in percent, as a run's metrics.json has them: `miou`, `iou` by class, `confusion` and others.
        """
        network, predictor = self._predicting()
        names = network.class_names
        source = open_labelled(data, classes, network.spec, reading | {"strokes": strokes}, learning=False)
        from kd_incremental.learner.scoring import score

        listed = names_of(source.classes)
        if unknown := [name for name in listed if name not in names]:
            if objects(unknown) == objects(listed):
                raise InputError(f"The model knows {', '.join(names)}, and {source.title} has none of those objects.")
            log.warning("The model does not know %s. Their pixels are left out.", ", ".join(unknown))
        table = source.label_table(names)
        count = 0

        def pairs() -> Iterator[tuple[np.ndarray, np.ndarray]]:
            nonlocal count
            for example in source.read([SCORE] if source.has_val else [LEARN, BOTH]):
                count += 1
                yield example.image, table[example.labels]

        unlisted = [channel for channel, name in enumerate(names) if name not in listed]
        if not objects(listed):  # Negatives: they say that every class is absent.
            unlisted = []
        metrics = score(predictor, pairs(), None if source.has_val else source.count, names, unlisted)
        if not np.any(metrics["confusion"]):
            raise InputError(f"{source.title} has no labelled pixel to score.")
        return metrics | {"new_classes": [], "eval_images": count}

    def rename(self, old: str, new: str) -> None:
        """Gives the class `old` the name `new`."""
        self._edit(lambda state: edits.renamed(state, old, new))

    def merge(self, names: Sequence[str], into: str) -> None:
        """Makes one class of those with these `names`, as if they had always been labelled `into`."""
        self._edit(lambda state: edits.merged(state, [names] if isinstance(names, str) else names, into))

    def forget(self, *names: str) -> None:
        """Turns the classes with these names into background."""
        self._edit(lambda state: edits.forgotten(state, names))

    def undo(self) -> None:
        """Restores the model as it was before its last change. Up to three changes can be undone."""
        self._check_writable()
        self._stored()
        with self._folder.writing():
            log.info("Undone: %s", self._folder.undo())

    def __str__(self) -> str:
        if not self._folder.exists():
            return f"{self.path}: {', '.join(self.classes) or 'not started'}"
        return describe(self._model.state(), self._model.spec())

    def _stored(self) -> StepModel | LearnedModel:
        """Returns the model at `path`. Raises InputError if there is none yet."""
        if self._step is None and not self._folder.exists():
            if any(self.path.glob("step_*")):
                find_model(self.path)  # Its message lists the run's steps.
            raise InputError(f"There is no model at {self.path}. `learn` starts one.")
        return self._step or self._model

    def _predicting(self) -> tuple[Network, Predictor]:
        """Returns the network as it is now, with its predictor, which is kept until the model changes."""
        network = self._stored().network()
        if self._predictor is None or self._predictor[0] is not network:
            from kd_incremental.inference.predictor import Predictor

            self._predictor = network, Predictor(network, network.num_classes)
        return self._predictor

    def _base(self) -> Path | None:
        """Returns the step that a new model is to start from, if one was given."""
        if self._start.base and self._folder.exists():
            raise InputError(f"{self.path} is a model already, and --base only starts one. Leave it out.")
        return self._start.base

    def _network_and_state(self, first_round: Labelled | None) -> tuple[Network, State]:
        """Returns what a change starts from: the stored model, or else a new one."""
        if self._base() or not self._folder.exists():
            return self._start.new_model(first_round)
        self._start.check_fits(self._model.spec(), self.path)
        return self._model.encoder(), self._model.state()

    def _commit(self, state: State, network: Network | None) -> None:
        self._model.commit(state, network)
        self._start = self._start._replace(base=None)

    def _edit(self, change: Callable[[State], State]) -> None:
        """Applies a change to the stored state, or to that of the base, and stores the result."""
        self._check_writable()
        if not self._base():
            self._stored()
        with self._folder.writing():
            network, state = self._network_and_state(None) if self._base() else (None, self._model.state())
            self._commit(change(state), network)

    def _check_writable(self) -> None:
        if self._step and self.path.suffix in ("", ".keras"):
            raise InputError(
                f"{self.path} is a step of a run, which stays as it is. Use --model=NEW --base={self.path}."
            )
        self._folder.check_free()


def _pixels_for(network: Network, image: Any) -> np.ndarray:
    """Returns an image, as `Learner.predict` takes it, in the 8-bit RGB that the network has learned from."""
    picture = picture_of(bands_of(image), network.spec.imaging, image if isinstance(image, str | Path) else "The image")
    if MISFIT in picture.losses:
        log.warning("The image has %s.", MISFIT)
    return picture.pixels


def _by_value(classes: Sequence[Class]) -> list[str]:
    return [item.name for item in sorted(classes, key=lambda item: item.id)]
