"""The checks of the `check` command. Each returns what it found, or raises InputError."""

import dataclasses
import math
import statistics
from collections.abc import Iterator
from pathlib import Path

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
from kd_incremental.training.plan import Plan, check_trainable, make_plan
from kd_incremental.training.recipes import make_distiller
from kd_incremental.training.steps import read_start, training_scope
from kd_incremental.training.students import make_student

_TIMED_UPDATES = 3
# One image against its share of a batch of two. An idle GPU gives 2, and oneDNN's reference kernel over 30.
_SLOWEST_IMAGE = 8


class _SkippedError(Exception):
    pass


class Checkup:
    def __init__(self, config: Config, recordings: Path | None) -> None:
        self._config = config
        self._recordings = recordings
        self._plan: Plan | None = None
        self._pretrained: Pretrained | None = None

    def run(self) -> Iterator[tuple[str, str, str]]:
        """Each check's name, state and finding. The pace comes before parity, whose models would add to the peak."""
        for check in (self.devices, self.data, self.weights, self.pace, self.image, self.parity):
            try:
                with tensor_float_32(self._config.tf32):
                    yield check.__name__, "ok", check()
            except _SkippedError as reason:
                yield check.__name__, "skipped", str(reason)
            except (InputError, tf.errors.OpError) as error:
                yield check.__name__, "FAILED", str(error).strip()[-1500:]

    def devices(self) -> str:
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
        plan = make_plan(self._config)
        check_trainable(plan)
        self._plan = plan
        counts = {"train": len(plan.data.train), "val": len(plan.data.val)}
        found = "{train} training and {val} evaluation images.".format(**counts)
        return " ".join([found, *data_notes(self._config.flat(), counts)])

    def weights(self) -> str:
        self._pretrained = read_start(self._config)
        return self._config.base or (self._pretrained.origin if self._pretrained else "A random start.")

    def pace(self) -> str:
        """Times the run's first step and its second, whose teacher stands for those of the rest."""
        config = self._config
        plan = self._plan
        if plan is None:
            raise _SkippedError("It needs the data.")
        cluster = connect(config.strategy)
        paces = []
        teacher = None
        previous = Path(config.base) if config.base else None
        # A method with a first step of its own may need what that step saves.
        timed = plan.steps[: 1 if any(algorithm.acts_in_first_step for algorithm in config.algorithms) else 2]
        for planned in (planned for planned in timed if planned.updates):
            with training_scope(config, cluster, planned):
                teacher = teacher or (load_model(config.base) if config.base else None)
                student = make_student(config, plan, planned, teacher, self._pretrained)
            short = dataclasses.replace(planned, updates=_TIMED_UPDATES + 1)
            paces.append(
                _pace(ActiveStep(config, short, student, teacher, cluster, RunFolder(config.folder), previous))
            )
            teacher = student
        if not paces:
            raise _SkippedError("This run takes no updates.")
        total = sum(planned.updates * paces[-1 if place else 0] for place, planned in enumerate(plan.steps))
        untimed = " or a teacher" if len(timed) < len(plan.steps[:2]) and not config.base else ""
        gpus = tf.config.list_logical_devices("GPU")
        peaks = [f"{tf.config.experimental.get_memory_info(gpu.name)['peak'] / 1e9:.1f} GB on a GPU" for gpu in gpus]
        return (
            f"{' and then '.join(f'{pace:.3g} s' for pace in paces)} an update, so {duration(total)} for this run's "
            f"{sum(planned.updates for planned in plan.steps)} updates, without scoring{untimed}. "
            f"Peak memory: {', '.join([f'{peak_memory():.1f} GB', *peaks])}."
        )

    def image(self) -> str:
        """Scoring, ridge and `predict` take one image at a time, for which a processor may lack fast kernels."""
        config = self._config
        encoder = build_encoder(config.backbone, "torchvision", config.output_stride)
        alone, share = (_seconds_an_image(encoder, count, config.crop_size) for count in (1, 2))
        text = f"{alone:.3g} s for one image alone, and {share:.3g} s as its share of a batch."
        if alone > _SLOWEST_IMAGE * share:
            raise InputError(f"{text} Scoring and `predict` will crawl; try TF_ENABLE_ONEDNN_OPTS=0.")
        return text

    def parity(self) -> str:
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


def _seconds_an_image(encoder: Encoder, count: int, side: int) -> float:
    encode = tf.function(encoder, autograph=False)
    images = tf.zeros([count, side, side, 3])
    return min(seconds(lambda: encode(images)["block5"].numpy()) for _ in range(4)) / count


def _pace(active: ActiveStep) -> float:
    strategy = active.cluster.strategy
    update = trace_update(make_distiller(active), strategy)
    batches = iter(strategy.distribute_datasets_from_function(lambda part: active.batches(range(active.updates), part)))

    def one() -> None:
        if not math.isfinite(float(update(next(batches))["loss"])):
            raise InputError(f"The loss of step {active.step.index} is not finite.")

    return statistics.median([seconds(one) for _ in range(active.updates)][1:])
