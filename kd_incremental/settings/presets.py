"""The settings that `--preset` stands for. docs/fidelity.md and docs/tuning.md say where each value comes from."""

from dataclasses import dataclass
from typing import Any

from kd_incremental.core.paper import COCO_CHECKPOINT, COCO_RESNET50, NETWORK, TORCHVISION_RESNET101
from kd_incremental.models.encoders import DINOV2_BASE, DINOV2_SMALL


@dataclass(frozen=True)
class Override:
    """Settings that replace a preset's own in the runs that meet every condition given here."""

    values: dict[str, Any]
    loss: str | None = None
    """A value of `--loss`, where `none` is fine-tuning."""
    frozen: bool | None = None
    """Whether the whole encoder is frozen."""
    scenario: str | None = None
    dataset: str | None = None

    def applies_to(self, loss: str, frozen: bool, scenario: str | None, dataset: str) -> bool:
        wanted = (self.loss, self.frozen, self.scenario, self.dataset)
        return all(value in (None, ours) for value, ours in zip(wanted, (loss, frozen, scenario, dataset), strict=True))


@dataclass(frozen=True)
class Preset:
    """The settings that one value of `--preset` gives, and the exceptions for some runs."""

    settings: dict[str, Any]
    overrides: tuple[Override, ...] = ()
    """A later one wins over an earlier one."""

    def overrides_for(self, loss: str, freeze: str, scenario: str | None, dataset: str) -> dict[str, Any]:
        """Returns what replaces `settings` for one loss. "lambda_d" is that loss's weight, if it is not its own."""
        values: dict[str, Any] = {}
        for override in self.overrides:
            if override.applies_to(loss, freeze == "encoder", scenario, dataset):
                values |= override.values
        return values


def _rate(rate: float, loss: str, **conditions: Any) -> Override:
    return Override({"incremental_lr": rate}, loss, **conditions)


def _lambda(weight: float, loss: str, **conditions: Any) -> Override:
    return Override({"lambda_d": weight}, loss, **conditions)


_OUTPUT_DISTILLATION = {"temperature": 2.0, "distill_pixels": "old"}
_MIB_ON_15_1 = _lambda(100.0, "mib", scenario="15-1")  # As in Cermelli et al.

PAPER = Preset(
    {
        **NETWORK,
        **_OUTPUT_DISTILLATION,
        "pretrained": COCO_CHECKPOINT,
        "crop_size": 321,
        "batch_size": 4,
        "steps_per_class": 1000,
        "base_lr": 1e-4,
        "incremental_lr": 5e-5,
        "checkpoint_every": 500,
    },
    (_lambda(50.0, "enc"), _MIB_ON_15_1),
)


def _short_steps(scenario: str) -> list[Override]:
    """Returns `cpu_coco`'s settings for a scenario that adds five classes, with an eighth of the updates for each.

    At the paper's rate such a step would end before its classes are learned, so the rate is four times as high.
    The feature losses' lambdas fall as it rises, which keeps the updates stable.
    """
    lambdas = {"enc": 100.0, "dec": 12.5, "spkd": 25.0, "spkd_avg": 25.0}
    return [
        Override({"steps_per_class": 50, "incremental_lr": 2e-4}, scenario=scenario),
        *(_lambda(weight, loss, scenario=scenario) for loss, weight in lambdas.items()),
    ]


# The paper's recipe on a ResNet-50 from MSCOCO. It departs in starting step 0's head by least squares.
# It scores on a quarter of VOC's validation photos, since on a CPU all of them would take as long as the training.
CPU_COCO = Preset(
    {
        **PAPER.settings,
        "backbone": "resnet50",
        "pretrained": COCO_RESNET50,
        "output_stride": 16,
        "aspp_rates": (2, 4, 6, 8),
        "head": "grow",
        "upsampling": "aligned",
        "working_size": 320,
        "crop_size": 161,
        "eval_limit": 363,
        "least_squares_start": 50,
        "base_steps_per_class": 25,
        "steps_per_class": 400,
        "checkpoint_every": 250,
    },
    (
        _lambda(1000.0, "enc"),
        _lambda(50.0, "dec"),
        _lambda(100.0, "spkd"),
        _lambda(100.0, "spkd_avg"),
        *_short_steps("15-1"),
        *_short_steps("15-5"),
    ),
)

_MOBILENET = {"backbone": "mobilenet_v2", "output_stride": 16, "aspp_rates": (1, 2, 4, 6), "pretrained": "imagenet"}

SMALL = Preset(
    {
        **_MOBILENET,
        **_OUTPUT_DISTILLATION,
        "crop_size": 161,
        "batch_size": 4,
        "steps_per_class": 50,
        "base_lr": 5e-4,
        "incremental_lr": 1e-4,
        "checkpoint_every": 200,
    },
    (
        _rate(3e-5, "none"),
        _rate(2e-4, "cls_t", frozen=False),
        Override({"incremental_lr": 3e-4, "lambda_d": 1.0, "temperature": 1.0}, "cls_t", frozen=True),
        _rate(3e-5, "enc", frozen=False),
        _rate(3e-5, "spkd", frozen=False),
        _rate(3e-5, "spkd_avg", frozen=False),
        _rate(3e-4, "mib", frozen=False),
        _MIB_ON_15_1,
        _rate(3e-5, "cls_t", scenario="15-1"),
        _rate(1e-4, "enc", frozen=False, scenario="15-1"),
        _rate(3e-5, "dec", frozen=False, scenario="15-1"),
    ),
)

# Three times the updates, and masks that sit in place.
SMALL_LONG = Preset({**SMALL.settings, "steps_per_class": 150, "upsampling": "aligned"}, SMALL.overrides)

# The paper's recipe on MobileNetV2. As in the paper, every method has one rate: half that of step 0.
CPU = Preset(
    {
        **SMALL.settings,
        "upsampling": "aligned",
        "working_size": 192,
        "crop_size": 129,
        "base_steps_per_class": 200,
        "steps_per_class": 1000,
        "incremental_lr": 2.5e-4,
        "checkpoint_every": 500,
    },
    (_lambda(16.0, "cls_t", frozen=True), _lambda(30.0, "dec", frozen=False), _lambda(100.0, "dec", frozen=True)),
)

TINY = Preset(
    {
        **_OUTPUT_DISTILLATION,
        "backbone": "tiny",
        "output_stride": 4,
        "aspp_rates": (1, 2, 4, 6),
        "pretrained": "none",
        "crop_size": 65,
        "batch_size": 8,
        "steps_per_class": 300,
        "base_lr": 1e-2,
        "incremental_lr": 3e-4,
        "checkpoint_every": 500,
    },
    (
        _lambda(1.0, "enc"),
        _lambda(1.0, "spkd"),
        _lambda(1.0, "spkd_avg"),
        _rate(1e-4, "none", frozen=False),
        Override({"incremental_lr": 3e-3, "lambda_d": 2.0, "distill_pixels": "all"}, "cls_t", frozen=True),
        _MIB_ON_15_1,
    ),
)

# DINOv2 under a linear layer. Every method starts from a step 0 that least squares fits, with no gradient.
DINO = Preset(
    {
        **_OUTPUT_DISTILLATION,
        "backbone": "dinov2_small",
        "pretrained": DINOV2_SMALL,
        "output_stride": 14,
        "aspp_rates": (),
        "decoder": "linear",
        "head": "grow",
        "upsampling": "aligned",
        "working_size": 448,
        "crop_size": 224,
        "batch_size": 4,
        "base_steps_per_class": 0,
        "steps_per_class": 100,
        "base_lr": 1e-4,
        "incremental_lr": 1e-4,
        "checkpoint_every": 100,
    },
    (
        _rate(0.03, "none", frozen=True),
        _rate(0.1, "cls", frozen=True),
        _rate(0.1, "cls_t", frozen=True),
        _rate(0.1, "mib", frozen=True),
        _rate(1.0, "mib", frozen=True, scenario="15-1"),
    ),
)

DINO_BASE = Preset(
    {**DINO.settings, "backbone": "dinov2_base", "pretrained": DINOV2_BASE, "pixel_stage": True}, DINO.overrides
)

# DKD and STAR give each class a sigmoid, and share a recipe.
_SIGMOIDS = {"epochs": 60, "base_lr": 1e-3, "incremental_lr": 1e-4, "decoder_lr_factor": 10.0}
_SIGMOIDS_ON_ADE = {"epochs": 100, "base_lr": 2.5e-3, "incremental_lr": 2.5e-4, "warmup": 0.2}

# The recipes of the programs of MiB, PLOP, DKD and STAR. Other losses take MiB's.
LATER = Preset(
    {
        **PAPER.settings,
        "pretrained": TORCHVISION_RESNET101,
        "output_stride": 16,
        "decoder": "v3",
        "head": "grow",
        "recipe": "later",
        "crop_size": 512,
        "batch_size": 24,
        "epochs": 30,
        "base_lr": 1e-2,
        "incremental_lr": 1e-3,
        "eval_images": "learned",
        "eval_later": "background",
        "eval_crop": 512,
    },
    (
        Override({**_SIGMOIDS, "batch_size": 32}, "dkd"),
        Override(_SIGMOIDS, "star"),
        Override({"incremental_epochs": 10}, "plop", scenario="10-1"),
        Override({"epochs": 60, "batch_size": 24, "eval_later": "void"}, dataset="ade20k"),
        Override({"pod_weights": (0.001, 0.00001), "eval_later": "background"}, "plop", dataset="ade20k"),
        Override({**_SIGMOIDS_ON_ADE, "dkd_gamma": (35.0, 35.0)}, "dkd", dataset="ade20k"),
        Override({**_SIGMOIDS_ON_ADE, "star_gamma": 30.0}, "star", dataset="ade20k"),
    ),
)

# That recipe on MobileNetV2. All methods take DKD's and STAR's rates in step 0, so that they start level.
SMALL_LATER = Preset(
    {
        **LATER.settings,
        **_MOBILENET,
        **_SIGMOIDS,
        "working_size": 128,  # Ridge reads whole images, and this gives them the scale of the crops.
        "crop_size": 96,
        "eval_crop": 96,
        "batch_size": 8,
        "epochs": 10,
        "incremental_epochs": 20,
        "checkpoint_every": 200,
    },
    (
        _rate(1e-5, "none"),
        _rate(3e-5, "cls_t"),
        _rate(3e-4, "mib"),
        _rate(3e-4, "star"),
        _rate(1e-5, "cls_t", scenario="15-1"),
        _rate(1e-5, "mib", scenario="15-1"),
        _rate(1e-5, "plop", scenario="15-1"),
        _rate(1e-3, "star", scenario="15-1"),
    ),
)

PRESETS = {
    "paper": PAPER,
    "cpu_coco": CPU_COCO,
    "cpu": CPU,
    "small": SMALL,
    "small_long": SMALL_LONG,
    "tiny": TINY,
    "dino": DINO,
    "dino_base": DINO_BASE,
    "later": LATER,
    "small_later": SMALL_LATER,
}
