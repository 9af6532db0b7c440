"""The checks of the `check` command."""

import dataclasses
import math
import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import tensorflow as tf

from kd_incremental.benchmarks.timing import peak_memory, seconds
from kd_incremental.core.errors import InputError
from kd_incremental.devices.cluster import connect
from kd_incremental.devices.gpu_help import gpus_without_kernels, has_nvidia_driver
from kd_incremental.devices.precision import tensor_float_32
from kd_incremental.distillation import parity
from kd_incremental.distillation.update import trace_update
from kd_incremental.experiment.reports.departures import data_notes
from kd_incremental.models.encoders.encoder import Encoder, build_encoder
from kd_incremental.models.keras_file import load_model
from kd_incremental.models.weights.pretrained import Pretrained
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import Config
from kd_incremental.training.active_step import ActiveStep
from kd_incremental.training.estimate import duration
from kd_incremental.training.folder import RunFolder
from kd_incremental.training.plan import Plan, PlannedStep, check_trainable, make_plan
from kd_incremental.training.recipes import make_distiller
from kd_incremental.training.steps import read_start, training_scope
from kd_incremental.training.students import make_student

_TIMED_UPDATES = 3
# The most that an image may take alone, as a multiple of its share of a batch of two. An idle GPU gives 2, and
# oneDNN's reference kernel over 30.
_MOST_SLOWDOWN_ALONE = 8
_LONGEST_ERROR = 1500


class Finding(NamedTuple):
    """The outcome of one check."""

    name: str
    state: str
    """One of "ok", "skipped" and "FAILED"."""
    text: str


class _SkippedError(Exception):
    """A check cannot be made. The message says why."""


class Checkup:
    """Checks whether a run would work on this machine. Each check returns what it found, or raises InputError.

    Args:
        config: The run's settings.
        recordings: The folder with the recordings of the authors' code, or None for that of this checkout.
    """

    def __init__(self, config: Config, recordings: Path | None) -> None:
        self._config = config
        self._recordings = recordings
        self._plan: Plan | None = None
        self._pretrained: Pretrained | None = None

    def run(self) -> Iterator[Finding]:
        """Makes each check in turn, and yields its outcome. One that fails does not stop the others."""
        # `pace` needs the data and the weights, and comes before `parity`, whose models would add to the peak memory.
        for check in (self.devices, self.data, self.weights, self.pace, self.image, self.parity):
            try:
                with tensor_float_32(self._config.tf32):
                    yield Finding(check.__name__, "ok", check())
            except _SkippedError as reason:
                yield Finding(check.__name__, "skipped", str(reason))
            except (InputError, tf.errors.OpError) as error:
                yield Finding(check.__name__, "FAILED", str(error).strip()[-_LONGEST_ERROR:])

    def devices(self) -> str:
        """Checks that TensorFlow can use the machine's GPUs, and that the batch divides among the devices."""
        cluster = connect(self._config.strategy)
        gpus = tf.config.list_physical_devices("GPU")
        cluster.check_batch(self._config.batch_size)
        if not gpus and has_nvidia_driver():
            raise InputError("There is an NVIDIA driver, but TensorFlow sees no GPU.")
        if reason := gpus_without_kernels():
            raise InputError(reason)
        names = [tf.config.experimental.get_device_details(gpu).get("device_name", gpu.name) for gpu in gpus]
        return "; ".join([f"TensorFlow {tf.__version__} on {cluster.description}", *names])

    def data(self) -> str:
        """Checks that the data can be read, and that every step has images."""
        plan = make_plan(self._config)
        check_trainable(plan)
        self._plan = plan
        counts = {"train": len(plan.data.train), "val": len(plan.data.val)}
        found = "{train} training and {val} evaluation images.".format(**counts)
        return " ".join([found, *data_notes(self._config.flat(), counts)])

    def weights(self) -> str:
        """Checks that the pretrained weights fit the backbone, and says what the run starts from."""
        self._pretrained = read_start(self._config)
        if self._config.base:
            return self._config.base
        return self._pretrained.origin if self._pretrained else "A random start."

    def pace(self) -> str:
        """Times a few updates of the run's first two steps. The second's pace stands for that of all later steps."""
        config = self._config
        plan = self._plan
        if plan is None:
            raise _SkippedError("It needs the data.")
        # Such a method's next step may need what its first step saves, and nothing is saved here.
        only_first = any(algorithm.acts_in_first_step for algorithm in config.algorithms)
        paces = self._seconds_per_update(plan, plan.steps[:1] if only_first else plan.steps[:2])
        if not paces:
            raise _SkippedError("This run takes no updates.")
        first_updates, *later_updates = (planned.updates for planned in plan.steps)
        total_seconds = first_updates * paces[0] + sum(later_updates) * paces[-1]
        is_teacher_untimed = only_first and later_updates and not config.base
        left_out = "scoring or a teacher" if is_teacher_untimed else "scoring"
        each_pace = " and then ".join(f"{pace:.3g} s" for pace in paces)
        return (
            f"{each_pace} an update, so {duration(total_seconds)} for this run's {first_updates + sum(later_updates)} "
            f"updates, without {left_out}. Peak memory: {_peak_memories()}."
        )

    def _seconds_per_update(self, plan: Plan, steps: tuple[PlannedStep, ...]) -> list[float]:
        """Returns the time of an update in each of the steps that takes any. A step's student is the next's teacher."""
        config = self._config
        cluster = connect(config.strategy)
        folder = RunFolder(config.folder)
        base_file = Path(config.base) if config.base else None
        paces = []
        teacher = None
        for planned in steps:
            if not planned.updates:
                continue
            with training_scope(config, cluster, planned):
                if teacher is None and config.base:
                    teacher = load_model(config.base)
                student = make_student(config, plan, planned, teacher, self._pretrained)
            shortened = dataclasses.replace(planned, updates=_TIMED_UPDATES + 1)
            paces.append(_time_updates(ActiveStep(config, shortened, student, teacher, cluster, folder, base_file)))
            teacher = student
        return paces

    def image(self) -> str:
        """Checks that a single image is not far slower than its share of a batch.

        Scoring, ridge and `predict` take one image at a time, for which a processor may lack fast kernels.
        """
        config = self._config
        encoder = build_encoder(config.backbone, "torchvision", config.output_stride)
        alone = _seconds_an_image(encoder, 1, config.crop_size)
        in_batch = _seconds_an_image(encoder, 2, config.crop_size)
        text = f"{alone:.3g} s for one image alone, and {in_batch:.3g} s as its share of a batch."
        if alone > _MOST_SLOWDOWN_ALONE * in_batch:
            raise InputError(f"{text} Scoring and `predict` will crawl; try TF_ENABLE_ONEDNN_OPTS=0.")
        return text

    def parity(self) -> str:
        """Checks that a forward pass and the updates on this device match recordings of the authors' code."""
        folder = self._recordings or Path(__file__).parents[2] / "tests/fixtures/parity"
        if not (folder / "forward.npz").exists():
            if self._recordings:
                raise InputError(f"--recordings={folder} holds no forward.npz.")
            raise _SkippedError("Name a checkout's tests/fixtures/parity with --recordings.")
        recorded = parity.Recordings(folder)
        errors = recorded.forward_errors(parity.paper_model(recorded.weights(1), (21,)))
        errors |= recorded.update_errors("cls", make_config(preset="paper", loss=("cls",)).losses())
        text = ", ".join(f"{kind} {error:.0e} (limit {parity.TOLERANCES[kind]:.0e})" for kind, error in errors.items())
        if any(error > parity.TOLERANCES[kind] for kind, error in errors.items()):
            raise InputError(f"This device departs from the authors' code: {text}.")
        return f"Errors against the authors' code: {text}."


def _peak_memories() -> str:
    """Returns the peak memory so far of this process and of each GPU, as text."""
    peaks = [f"{peak_memory():.1f} GB"]
    for gpu in tf.config.list_logical_devices("GPU"):
        peak_bytes = tf.config.experimental.get_memory_info(gpu.name)["peak"]
        peaks.append(f"{peak_bytes / 1e9:.1f} GB on a GPU")
    return ", ".join(peaks)


def _seconds_an_image(encoder: Encoder, count: int, side: int) -> float:
    """Returns the encoder's best time for a batch of `count` square images, divided by `count`."""
    encode = tf.function(encoder, autograph=False)
    images = tf.zeros([count, side, side, 3])
    return min(seconds(lambda: encode(images)["block5"].numpy()) for _ in range(4)) / count


def _time_updates(active: ActiveStep) -> float:
    """Takes a step's updates, and returns their median seconds. The first includes tracing, and is left out."""
    strategy = active.cluster.strategy
    update = trace_update(make_distiller(active), strategy)
    dataset = strategy.distribute_datasets_from_function(lambda worker: active.batches(range(active.updates), worker))
    batches = iter(dataset)

    def take_update() -> None:
        loss = float(update(next(batches))["loss"])
        if not math.isfinite(loss):
            raise InputError(f"The loss of step {active.step.index} is not finite.")

    times = [seconds(take_update) for _ in range(active.updates)]
    return statistics.median(times[1:])
