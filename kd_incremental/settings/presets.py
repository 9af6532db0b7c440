"""The settings that `--preset` stands for. docs/fidelity.md says where each value comes from."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

from kd_incremental.core.paper import COCO_CHECKPOINT, COCO_RESNET50, NETWORK, TORCHVISION_RESNET101
from kd_incremental.methods.algorithm import Algorithm
from kd_incremental.models.encoders import DINOV2_SMALL

# Settings by (loss, freeze) pair.
ByMethod = dict[tuple[str, str], dict[str, Any]]


@dataclass(frozen=True)
class Preset:
    settings: dict[str, Any]
    lambdas: dict[str, float]
    """lambda_D, where it is not the method's own."""
    tuned: ByMethod = field(default_factory=dict)
    """What differs for a (loss, freeze) pair. `first_two` takes the values of `none`."""
    by_scenario: dict[str | None, ByMethod] = field(default_factory=dict)
    """What differs from `tuned` in one scenario."""
    by_dataset: dict[str, ByMethod] = field(default_factory=dict)
    """What differs from all those on one data set. The loss "*" stands for each."""

    def settings_for(self, losses: tuple[str, ...], freeze: str, scenario: str | None, dataset: str) -> dict[str, Any]:
        """A combination of losses takes the first one's rate."""
        settings = dict(self.settings)
        for loss in reversed(losses or ("none",)):
            there = self.by_dataset.get(dataset, {})
            settings |= (
                self._tuned(loss, freeze, scenario) | there.get(("*", "none"), {}) | there.get((loss, "none"), {})
            )
        settings.pop("lambda_d", None)
        return settings

    def lambda_for(self, algorithm: Algorithm, freeze: str, scenario: str | None) -> float:
        usual = self.lambdas.get(algorithm.name, algorithm.weight)
        return self._tuned(algorithm.name, freeze, scenario).get("lambda_d", usual)

    def _tuned(self, loss: str, freeze: str, scenario: str | None) -> dict[str, Any]:
        method = (loss, "encoder" if freeze == "encoder" else "none")
        return self.tuned.get(method, {}) | self.by_scenario.get(scenario, {}).get(method, {})


def _frozen_or_not(**by_loss: dict[str, Any]) -> ByMethod:
    return {(loss, freeze): values for loss, values in by_loss.items() for freeze in ("none", "encoder")}


def _rates(**by_loss: float) -> ByMethod:
    return _frozen_or_not(**{loss: {"incremental_lr": rate} for loss, rate in by_loss.items()})


_OUTPUT_DISTILLATION = {"temperature": 2.0, "distill_pixels": "old"}
_MIB_15_1 = _frozen_or_not(mib={"lambda_d": 100.0})  # As in Cermelli et al.

PRESETS = {
    "paper": Preset(
        {
            **NETWORK,
            "pretrained": COCO_CHECKPOINT,
            "crop_size": 321,
            "batch_size": 4,
            "steps_per_class": 1000,
            "base_lr": 1e-4,
            "incremental_lr": 5e-5,
            **_OUTPUT_DISTILLATION,
            "checkpoint_every": 500,
        },
        {"enc": 50.0},
        by_scenario={"15-1": _MIB_15_1},
    ),
    "small": Preset(
        {
            "backbone": "mobilenet_v2",
            "output_stride": 16,
            "aspp_rates": (1, 2, 4, 6),
            "pretrained": "imagenet",
            "crop_size": 161,
            "batch_size": 4,
            "steps_per_class": 50,
            "base_lr": 5e-4,
            "incremental_lr": 1e-4,
            **_OUTPUT_DISTILLATION,
            "checkpoint_every": 200,
        },
        {},
        # The best of experiments/tuning/msrc_tuning.py for each method.
        {
            ("none", "none"): {"incremental_lr": 3e-5},
            ("none", "encoder"): {"incremental_lr": 3e-5},
            ("cls_t", "none"): {"incremental_lr": 2e-4},
            ("cls_t", "encoder"): {"incremental_lr": 3e-4, "lambda_d": 1.0, "temperature": 1.0},
            ("enc", "none"): {"incremental_lr": 3e-5},
            ("spkd", "none"): {"incremental_lr": 3e-5},
            ("spkd_avg", "none"): {"incremental_lr": 3e-5},
            ("mib", "none"): {"incremental_lr": 3e-4},  # From experiments/tuning/msrc_background_tuning.py.
        },
        by_scenario={
            "15-1": {
                **_MIB_15_1,
                # The best of experiments/tuning/msrc_15_1_tuning.py, where it is another.
                ("cls_t", "none"): {"incremental_lr": 3e-5},
                ("cls_t", "encoder"): {"incremental_lr": 3e-5},
                ("enc", "none"): {"incremental_lr": 1e-4},
                ("dec", "none"): {"incremental_lr": 3e-5},
            }
        },
    ),
    "tiny": Preset(
        {
            "backbone": "tiny",
            "output_stride": 4,
            "aspp_rates": (1, 2, 4, 6),
            "pretrained": "none",
            "crop_size": 65,
            "batch_size": 8,
            "steps_per_class": 300,
            "base_lr": 1e-2,
            "incremental_lr": 3e-4,
            **_OUTPUT_DISTILLATION,
            "checkpoint_every": 500,
        },
        {"enc": 1.0, "spkd": 1.0, "spkd_avg": 1.0},
        # From experiments/tuning/demo_tuning.py.
        {
            ("none", "none"): {"incremental_lr": 1e-4},
            ("cls_t", "encoder"): {"incremental_lr": 3e-3, "lambda_d": 2.0, "distill_pixels": "all"},
        },
        by_scenario={"15-1": _MIB_15_1},
    ),
}
# Three times the updates, and masks that sit in place. The rates are those tuned for `small`.
_LONGER = {"steps_per_class": 150, "upsampling": "aligned"}
PRESETS["small_long"] = dataclasses.replace(PRESETS["small"], settings=PRESETS["small"].settings | _LONGER)

# The paper's recipe on MobileNetV2. As in the paper, every method has one rate: half that of step 0.
PRESETS["cpu"] = Preset(
    PRESETS["small"].settings
    | {"working_size": 192, "crop_size": 129, "upsampling": "aligned", "checkpoint_every": 500}
    | {"base_steps_per_class": 200, "steps_per_class": 1000, "base_lr": 5e-4, "incremental_lr": 2.5e-4},
    {},
    # The best of experiments/tuning/voc_tuning.py, where it is not the method's own lambda.
    {
        ("cls_t", "encoder"): {"lambda_d": 16.0},
        ("dec", "none"): {"lambda_d": 30.0},
        ("dec", "encoder"): {"lambda_d": 100.0},
    },
)

# The paper's recipe on a ResNet-50 from MSCOCO. It departs in starting step 0's head by least squares.
_COCO_RESNET50 = {"backbone": "resnet50", "pretrained": COCO_RESNET50, "output_stride": 16, "head": "grow"}
PRESETS["cpu_coco"] = Preset(
    PRESETS["paper"].settings
    | _COCO_RESNET50
    | {"aspp_rates": (2, 4, 6, 8), "upsampling": "aligned", "working_size": 320, "crop_size": 161}
    | {"least_squares_start": 50, "base_steps_per_class": 60, "steps_per_class": 500, "checkpoint_every": 250},
    {},
)

# DINOv2 under a linear layer. Every method starts from a step 0 that least squares fits, with no gradient.
PRESETS["dino"] = Preset(
    {"backbone": "dinov2_small", "pretrained": DINOV2_SMALL, "output_stride": 14, "aspp_rates": (), "decoder": "linear"}
    | {"head": "grow", "upsampling": "aligned", "working_size": 448, "crop_size": 224, "batch_size": 4}
    | {"base_steps_per_class": 0, "steps_per_class": 100, "base_lr": 1e-4, "incremental_lr": 1e-4}
    | {**_OUTPUT_DISTILLATION, "checkpoint_every": 100},
    {},
    # The best of experiments/tuning/voc_dino_tuning.py. cls takes the rate of cls-T.
    {
        (loss, "encoder"): {"incremental_lr": rate}
        for loss, rate in {"none": 0.03, "cls": 0.1, "cls_t": 0.1, "mib": 0.1}.items()
    },
    by_scenario={"15-1": {("mib", "encoder"): {"incremental_lr": 1.0}}},
)

# The recipes of the programs of MiB, PLOP, DKD and STAR. Other losses take MiB's.
_SIGMOIDS = {"epochs": 60, "base_lr": 1e-3, "incremental_lr": 1e-4, "decoder_lr_factor": 10.0}
_SIGMOIDS_ON_ADE = {"epochs": 100, "base_lr": 2.5e-3, "incremental_lr": 2.5e-4, "warmup": 0.2}
PRESETS["later"] = Preset(
    PRESETS["paper"].settings
    | {"output_stride": 16, "decoder": "v3", "head": "grow", "pretrained": TORCHVISION_RESNET101}
    | {"recipe": "later", "crop_size": 512, "batch_size": 24, "epochs": 30, "base_lr": 1e-2, "incremental_lr": 1e-3}
    | {"eval_images": "learned", "eval_later": "background", "eval_crop": 512},
    {},
    _frozen_or_not(dkd=_SIGMOIDS | {"batch_size": 32}, star=_SIGMOIDS),
    by_scenario={"10-1": _frozen_or_not(plop={"incremental_epochs": 10})},
    by_dataset={
        "ade20k": {
            ("*", "none"): {"epochs": 60, "batch_size": 24, "eval_later": "void"},
            ("plop", "none"): {"pod_weights": (0.001, 0.00001), "eval_later": "background"},
            ("dkd", "none"): _SIGMOIDS_ON_ADE | {"dkd_gamma": (35.0, 35.0)},
            ("star", "none"): _SIGMOIDS_ON_ADE | {"star_gamma": 30.0},
        }
    },
)
# That recipe at a size for CPUs. All methods take DKD's and STAR's rates in step 0, so that they start level.
PRESETS["small_later"] = Preset(
    PRESETS["later"].settings
    | {name: PRESETS["small"].settings[name] for name in ("backbone", "aspp_rates", "pretrained", "checkpoint_every")}
    | _SIGMOIDS
    # Ridge reads whole images, and the working size gives them the scale of the crops.
    | {"crop_size": 96, "eval_crop": 96, "working_size": 128, "batch_size": 8, "epochs": 10, "incremental_epochs": 20},
    {},
    # The best of experiments/tuning/folder_later_tuning.py, where it is not 1e-4.
    _rates(none=1e-5, cls_t=3e-5, mib=3e-4, star=3e-4),
    by_scenario={"15-1": _rates(cls_t=1e-5, mib=1e-5, plop=1e-5, star=1e-3)},
)
