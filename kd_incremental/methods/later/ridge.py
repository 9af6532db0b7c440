"""Adding classes by least squares, in one pass and without forgetting.

The idea is that of analytic class-incremental learning, and in segmentation of CFSSeg (arXiv 2412.10834). With the
encoder frozen, the logits are linear in a vector phi of each cell. Least squares then needs only two sums over the
images, and a later step adds to them. docs/ridge.md gives the reasons for the constants, and what the sums reveal.
"""

from __future__ import annotations

import dataclasses
import hashlib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING

import numpy as np

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import VOID, is_background
from kd_incremental.core.errors import InputError
from kd_incremental.core.parallel import in_order
from kd_incremental.core.tiles import IMAGES_AT_ONCE, tiles_of, turn_for
from kd_incremental.methods.base import Method
from kd_incremental.methods.lesson import Example, Handed, Images, Lesson

if TYPE_CHECKING:
    from kd_incremental.models.deeplab import DeepLab

log = logging.getLogger(__name__)

PENALTY = 0.03
"""lambda, as a share of G's mean diagonal."""
RARITY, WEAKNESS = 0.15, 0.5
"""A class's scores are divided by its share of the pixels, and by its mean score on them, to these powers."""
TRUE_LOGIT = 6.75
"""The mean logit of a training pixel's own class, at which held-out pixels were likeliest."""
_ROWS_AT_ONCE = 2048


@dataclass(frozen=True)
class Sums:
    gram: np.ndarray
    """G: the sum of w phi phi^T over the cells. Only its upper triangle is filled."""
    cross: np.ndarray
    """C: the sum of phi t^T. As phi ends in a 1, the last row counts each class's pixels."""
    images: np.ndarray
    """A fingerprint of each image that is counted."""

    @classmethod
    def empty(cls, model: DeepLab) -> Sums:
        width = model.linear_width
        return cls(np.zeros((width, width)), np.zeros((width, 0)), np.zeros(0, np.int64))

    def plus(self, more: Arrays) -> Sums:
        cross = more["cross"].copy()
        cross[:, : self.cross.shape[1]] += self.cross
        images = np.union1d(self.images, more["images"][more["images"] != 0])
        return Sums(self.gram + _unpacked(more["gram"], len(cross)), cross, images)

    def stored(self, model: DeepLab) -> Arrays:
        owner = {"classes": np.array(model.class_names), "encoder": np.array(model.frozen_digest())}
        return {"gram": _packed(self.gram), "cross": self.cross, "images": self.images, **owner}

    @classmethod
    def read(cls, handed: Handed, model: DeepLab) -> Sums:
        arrays, width = handed.arrays or {}, model.linear_width
        if missing := {"gram", "cross", "images", "classes", "encoder"} - set(arrays):
            raise InputError(f"{handed.file} is damaged: it lacks {', '.join(sorted(missing))}.")
        if arrays["encoder"].tolist() != model.frozen_digest() or arrays["classes"].tolist() != model.class_names:
            raise InputError(
                f"{handed.file} holds the sums of another model: its encoder or its classes are not those of the "
                "model beside it. Keep each step's files together."
            )
        for name, shape in (("gram", (width * (width + 1) // 2,)), ("cross", (width, model.num_classes))):
            if arrays[name].shape != shape or arrays[name].dtype != np.float64 or not np.isfinite(arrays[name]).all():
                raise InputError(f"{handed.file} is damaged: its {name} is not {shape} finite numbers.")
        return cls(_unpacked(arrays["gram"], width), arrays["cross"], arrays["images"])


def _packed(gram: np.ndarray) -> np.ndarray:
    return gram[~np.tri(len(gram), k=-1, dtype=bool)]


def _unpacked(values: np.ndarray, width: int) -> np.ndarray:
    gram = np.zeros((width, width))
    gram[~np.tri(width, k=-1, dtype=bool)] = values
    return gram


def least_squares(sums: Sums, penalty: float) -> np.ndarray:
    """W of (G + lambda I) W = C."""
    import scipy.linalg  # Slow to import.

    matrix = sums.gram.copy()
    matrix[np.diag_indices_from(matrix)] += penalty * matrix.diagonal().mean() or 1.0
    return scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix, overwrite_a=True), sums.cross)


def balanced(weights: np.ndarray, sums: Sums, rarity: float, weakness: float) -> np.ndarray:
    """Without this, least squares never predicts a rare class. One without a pixel gets a constant, low score."""
    pixels, own = sums.cross[-1], np.sum(weights * sums.cross, axis=0)
    present = (pixels > 0.5) & (own > 0)
    result = np.zeros_like(weights)
    share, score = pixels[present] / pixels[present].sum(), own[present] / pixels[present]
    result[:, present] = weights[:, present] / (share**rarity * score**weakness)
    result[-1, ~present] = -1
    return result


def as_logits(weights: np.ndarray, sums: Sums) -> np.ndarray:
    """Scores lie near 0 and 1, where a softmax is almost flat. The scale comes from the sums alone, as W does."""
    score = np.sum(weights * sums.cross) / max(sums.cross[-1].sum(), 1)
    return weights * TRUE_LOGIT / score if score > 0 else weights


def solve(sums: Sums) -> np.ndarray:
    return as_logits(balanced(least_squares(sums, PENALTY), sums, RARITY, WEAKNESS), sums)


class Counter:
    """Measures what images add to the sums. `hidden` is as in `Images`, and needs the `teacher`."""

    def __init__(self, model: DeepLab, teacher: DeepLab | None, sums: Sums, hidden: Sequence[int] | None) -> None:
        from kd_incremental.models.linear import LinearView  # Imports TensorFlow.

        has_background = is_background(model.class_names[0])
        self._hidden = list(hidden or ()) if has_background else []
        self._view = LinearView(model, teacher if self._hidden else None)
        self.counted = set(sums.images.tolist()) if has_background and hidden is not None else set()
        self._old, self._classes, self._width = sums.cross.shape[1], model.num_classes, model.linear_width

    def measure(self, examples: Iterable[Example], count: int) -> Arrays:
        """`count` is the number of places that examples can have."""
        import scipy.linalg.blas

        gram, cross = np.zeros((self._width,) * 2, order="F"), np.zeros((self._width, self._classes))
        images = np.zeros(count, np.int64)
        waiting: list[np.ndarray] = []

        def flush() -> None:  # dsyrk computes one triangle, in place: half the work of a plain product.
            scipy.linalg.blas.dsyrk(1.0, np.concatenate(waiting).T, 1.0, gram, overwrite_c=True)
            waiting.clear()

        for place, fingerprint, parts in in_order(self._of_image, examples, IMAGES_AT_ONCE):
            images[place] = fingerprint
            for rows, product in parts:
                cross += product
                waiting.append(rows)
                if sum(map(len, waiting)) >= _ROWS_AT_ONCE:
                    flush()
        if sum(map(len, waiting)):
            flush()
        return {"gram": _packed(gram), "cross": cross, "images": images}

    def _of_image(self, example: Example) -> tuple[int, int, Iterable[tuple[np.ndarray, np.ndarray]]]:
        place, image, labels = example
        digest = hashlib.sha256(repr(image.shape).encode() + image.tobytes() + (labels == VOID).tobytes())
        fingerprint = int.from_bytes(digest.digest()[:7])
        parts = self._parts(image, labels, fingerprint in self.counted)
        # A tiled image is left to the consumer, tile by tile, so that its cells are never all in memory.
        return place, fingerprint, list(parts) if len(tiles_of(labels.shape)) == 1 else parts

    def _parts(self, image: np.ndarray, labels: np.ndarray, again: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each tile: rows whose products with themselves add to G, and what adds to C."""
        import scipy.linalg.blas

        for seen, kept in tiles_of(labels.shape):
            tile = np.full_like(labels[seen], VOID)
            tile[kept] = labels[seen][kept]
            with turn_for(tile.shape):
                encoded = self._view.encode(image[seen])
                if self._hidden and not again:
                    guessed = self._view.teachers_classes(encoded, tile.shape)
                    tile = np.where((tile == 0) & np.isin(guessed, self._hidden), guessed, tile)
                phi, targets = self._view.cells(encoded, tile)
            if again:
                # Its cells are in G already, and its new objects were counted as background: move them.
                targets[:, : self._old] = 0
                targets[:, 0] = -targets.sum(axis=1)
            # Not `@`: NumPy has a BLAS of its own, whose waiting threads would take cores from SciPy's.
            product = scipy.linalg.blas.dgemm(1.0, phi.T, targets)
            weights = targets.sum(axis=1) * (not again)
            rows = phi[weights > 0]
            rows *= np.sqrt(weights[weights > 0])[:, None]
            yield rows, product


def _with_images(sums: Sums, lesson: Lesson, images: Images) -> Sums:
    counter = Counter(lesson.student, lesson.teacher, sums, images.hidden)
    more = images.total(lambda examples: counter.measure(examples, len(images)))
    if again := np.isin(more["images"], list(counter.counted)).sum():
        log.info("%d images were counted before. Only their new classes are taken, out of the background.", again)
    return sums.plus(more)


def _announce_labelled(old: Sequence[str], hidden: Sequence[int] | None) -> None:
    """One labelled object of an old class ends the protection of all its unlabelled ones."""
    if hidden is None or not is_background(old[0]):
        return
    if labelled := [name for channel, name in enumerate(old) if channel and channel not in hidden]:
        log.info(
            "These images label old classes, whose unlabelled objects count as background: %s.", ", ".join(labelled)
        )


def no_sums(file: Path) -> InputError:
    return InputError(
        f"There are no sums at {file}, and ridge needs them to keep the old classes. Make them once from the model's "
        "old training data: run train with the same --base and --loss=ridge on that data, and use the result as "
        "--base. If that data is gone, --loss=cls_t --freeze=encoder and --loss=mib need no sums."
    )


def require_every_class(file: Path, names: Sequence[str], shown: Sequence[bool]) -> None:
    if absent := [name for name, there in zip(names, shown, strict=True) if not there and not is_background(name)]:
        raise InputError(
            f"There are no sums at {file}, so they would start from this data, and the model would forget what it "
            f"does not show: {', '.join(absent)}. Give the old training data of all its classes first."
        )


class Ridge(Method):
    name = "ridge"
    requires = MappingProxyType({"head": "grow", "upsampling": "aligned"})
    stands_alone = acts_in_first_step = True
    takes_updates = False

    def check(self, lesson: Lesson) -> None:
        if lesson.teacher is not None:
            self._received(lesson)

    def conclude(self, lesson: Lesson) -> Arrays:
        sums = self._sums(lesson)
        lesson.student.set_linear(solve(sums))
        return sums.stored(lesson.student)

    def accompany(self, lesson: Lesson) -> Arrays | None:
        """A user's first model gets sums, and keeps them up while its encoder stays as it is."""
        teacher, student = lesson.teacher, lesson.student
        if not lesson.own_data:
            return None
        if teacher and (teacher.frozen_digest() != student.frozen_digest() or not lesson.received(self.name).arrays):
            return None
        return self._sums(lesson).stored(student)

    def _received(self, lesson: Lesson) -> Sums | None:
        """None if the sums start here: there is no teacher, or its own data is at hand."""
        if lesson.teacher is None:
            return None
        handed = lesson.received(self.name)
        if handed.arrays is not None:
            return Sums.read(handed, lesson.teacher)
        if lesson.step.new and lesson.base_images is None:
            raise no_sums(handed.file)
        # The data that a first model was trained on may itself have lacked a class.
        spec = lesson.teacher.spec
        if lesson.base_images is None and (len(spec.step_sizes), spec.train_images) == (1, len(lesson.images)):
            log.warning("The base has no sums. They start from this data, which must be the data it was trained on.")
        elif lesson.base_images is None:
            require_every_class(handed.file, lesson.step.old, [*map(lesson.images.shows, lesson.step.old)])
        return None

    def _sums(self, lesson: Lesson) -> Sums:
        sums = self._received(lesson)
        if sums is None:
            sums = Sums.empty(lesson.student)
            if lesson.base_images is not None:
                sums = _with_images(sums, lesson, lesson.base_images)
                sums = dataclasses.replace(sums, cross=sums.cross[:, : len(lesson.step.old)])
        else:
            _announce_labelled(lesson.step.old, lesson.images.hidden)
        return _with_images(sums, lesson, lesson.images)
