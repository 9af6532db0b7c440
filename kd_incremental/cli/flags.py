"""Every flag, once. None has a default here, so that a command can tell which were given."""

import os
from collections.abc import Callable, Sequence
from typing import Any

from absl import flags

from kd_incremental.data.formats import WRITTEN_FORMATS
from kd_incremental.distillation.algorithm import Setting
from kd_incremental.methods import SETTINGS
from kd_incremental.ridge.duplicates import POLICIES
from kd_incremental.settings.config import CHOICES, LOSSES


class _Commas(flags.ArgumentParser[tuple[Any, ...]]):
    def __init__(self, convert: Callable[[str], Any]) -> None:
        self._convert = convert

    def parse(self, argument: str) -> tuple[Any, ...]:
        return tuple(self._convert(item.strip()) for item in argument.split(","))


class _Path(flags.ArgumentParser[str]):
    def parse(self, argument: str) -> str:
        return os.path.expanduser(argument)  # The shell leaves the ~ in --flag=~/path alone.


class _Whole(flags.IntegerParser):
    def __init__(self, advice: str) -> None:
        super().__init__()
        self._advice = advice

    def convert(self, argument: int | str) -> int:
        try:
            return super().convert(argument)
        except ValueError:
            raise ValueError(self._advice) from None


_Flags = dict[str, tuple[Any, str]]
_PATH = _Path()
_TEXT = flags.ArgumentParser[str]()
_INT = _Whole("give a whole number")
_FLOAT = flags.FloatParser()
_SWITCH = _CHOICE = None
_CHOICES = (
    CHOICES
    | {"format": WRITTEN_FORMATS, "near_copies": POLICIES}
    | {name: setting.choices for name, setting in SETTINGS.items() if setting.choices}
)


def _flag_of(setting: Setting) -> tuple[Any, str]:
    if isinstance(setting.default, tuple):
        return _Commas(type(setting.default[0])), setting.help
    return {bool: _SWITCH, int: _INT, float: _FLOAT, str: _TEXT}[type(setting.default)], setting.help


_DATA: _Flags = {
    "dataset": (_CHOICE, "The data set. Default: shapes, drawn in code; or folder, for a model that `learn` makes."),
    "data_dir": (_PATH, "The data's folder or zip file; never written to. Without it, voc and msrc download."),
    "cache_dir": (_PATH, "Where prepared data goes. Default: ~/.cache/kd_incremental."),
}
_FOLDERS: _Flags = {
    "layout": (_CHOICE, "How a folder data set is laid out. Default: found from its files."),
    "class_list": (_PATH, "A file that names a folder's classes, in place of its own or where it has none."),
    "mask_folder": (_TEXT, "The name of the folders that hold the masks, where that is unclear."),
    "mask_suffix": (
        _TEXT,
        "Where an image has several masks: how the names of those to use end, before the extension.",
    ),
    "class_attribute": (_TEXT, "For VGG Image Annotator: the attribute that names a region's class."),
    "void": (_Commas(str), "Mask values, #RRGGBB colours or class names to leave out of training and scoring."),
    "background": (_TEXT, "The class that is the background, if it has another name."),
    "strokes": (_SWITCH, "What was not drawn is unknown, and not background. Draw some background too."),
    "boxes": (_CHOICE, "A box without an outline is void (default), filled (labelme's default), or background."),
    "crowds": (_CHOICE, "Whether COCO's iscrowd regions are void or objects. Default: by the tool that wrote them."),
    "intensity": (_Commas(float), "LOW,HIGH: the values that become black and white in images of more than 8 bits."),
    "bands": (_Commas(int), "The one to three bands of a TIFF to use, counted from 1. Default: the first three."),
    "mask_encoding": (
        _CHOICE,
        "For masks that can be read in two ways. binary: 255 is class 1. instances: so is every value above 0.",
    ),
    "mask_orientation": (_CHOICE, "Whether masks match an EXIF-rotated image as shown, or as stored."),
}
_SCORING: _Flags = {
    "holdout": (_SWITCH, "For tuning: score on a fixed part of the training images, left out of training."),
    "eval_images": (
        _CHOICE,
        "Score on the images without a future class (default), on all, or on those with a learned object.",
    ),
    "eval_later": (_CHOICE, "What a class that is not yet learned counts as in scoring. Default: void."),
    "eval_limit": (_INT, "Score on at most this many images, the same ones for every seed. 0 scores on all."),
    "eval_crop": (
        _INT,
        "Scale the short side to this and score the central square, as later work does. 0: whole images.",
    ),
    "eval_background": (
        _CHOICE,
        "Score the background as a class (default), or leave it out as ADE20K's challenge does.",
    ),
}
_SCENARIO: _Flags = {
    "scenario": (_TEXT, "A-B: class 0 and A more, then B at a time; or joint. Default: the data set's."),
    "order": (_TEXT, "default, frequency, or class names with commas; unnamed classes follow."),
    "protocol": (_CHOICE, "Which images and labels a step gets. Default: sequential."),
    "working_size": (
        _INT,
        "Shrink larger images to this longer side; `learn` also enlarges smaller ones. Masks come at full size.",
    ),
    "base": (_PATH, "Start from this trained model (a .keras file or a step's folder), in place of a step 0."),
}
_METHOD: _Flags = {
    "loss": (_Commas(str), f"<{'|'.join(LOSSES)}>: The method; commas combine losses. Default: cls_t."),
    "lambda_d": (_Commas(float), "The weight of the distillation, or one for each loss. Default: the preset's."),
    **{name: _flag_of(setting) for name, setting in SETTINGS.items()},
    "freeze": (_CHOICE, "What stays fixed after step 0. Default: none."),
}
_MODEL: _Flags = {
    "preset": (
        _CHOICE,
        "paper (default): ResNet-101. cpu_coco: its recipe for a CPU, on a ResNet-50 from MSCOCO. "
        "cpu: on MobileNetV2. small, small_long: far shorter. tiny: for shapes. "
        "later: the recipes of later work. small_later: those, for a CPU. "
        "dino: DINOv2 under a linear layer. dino_base: its larger encoder and a pixel stage.",
    ),
    "backbone": (
        _CHOICE,
        "The encoder, in place of the preset's. `learn` takes dinov2_small (default) or dinov2_base.",
    ),
    "pretrained": (_PATH, "The encoder's starting weights: a file, hf://OWNER/NAME[@REVISION], imagenet, or none."),
    "decoder": (_CHOICE, "DeepLab-v2's (default) or DeepLab-v3's; linear is DINOv2's."),
    "batch_norm": (_CHOICE, "Keep the stored statistics (v2's default), or normalise by the batch (v3's)."),
    "least_size": (
        _INT,
        "For DINOv2: enlarge smaller images to this longer side, which helps thin things. Default: 322.",
    ),
    "pixel_stage": (_SWITCH, "For DINOv2: add features of each pixel, as `learn` does, for thin things and edges."),
    "upsampling": (_CHOICE, "v2: original (default) stretches the logits, as the authors do; aligned fits any size."),
    "head": (_CHOICE, "Every class's channel from step 0 (default), or only those learned so far."),
}
_TRAINING: _Flags = {
    "crop_size": (_Whole("crops are square, so give one whole number"), "The side of the training crops."),
    "batch_size": (_INT, "Images in an update, over all devices."),
    "steps_per_class": (_INT, "Updates for each class that a step adds. A method without updates allows 0."),
    "base_steps_per_class": (
        _INT,
        "The updates a class of step 0 and of joint models, if they differ. 0: least squares.",
    ),
    "least_squares_start": (
        _INT,
        "Start step 0's head by least squares, on this many images of each class. The paper starts it at random.",
    ),
    "images_per_class": (_INT, "Train on this many images of each class, drawn by the seed. Default: all."),
    "epochs": (_INT, "Passes over each step's images, in place of --steps_per_class."),
    "incremental_epochs": (_INT, "The epochs of the incremental steps, if they differ."),
    "recipe": (_CHOICE, "The optimiser, schedule and augmentation: the paper's (default), or those of later work."),
    "decoder_lr_factor": (_FLOAT, "With --recipe=later: the decoder's rate over the encoder's."),
    "warmup": (_FLOAT, "With --recipe=later: the share of the updates over which the rate rises."),
    "base_lr": (_FLOAT, "The starting learning rate of step 0."),
    "incremental_lr": (_FLOAT, "The starting learning rate of the incremental steps."),
    "object_crops": (_FLOAT, "The share of crops that are placed on an object, for small ones. Default: 0."),
    "mirror": (_SWITCH, "Also train on mirrored images (default). --nomirror is for classes such as left and right."),
}
_RUNNING: _Flags = {
    "precision": (_CHOICE, "The precision of the convolutions in training. Default: float32."),
    "tf32": (_SWITCH, "Let recent NVIDIA GPUs round float32 products to TF32: faster, and less exact."),
    "xla": (_SWITCH, "Compile the update with XLA. It slows a CPU down."),
    "strategy": (_CHOICE, "auto (default): every local GPU, and the workers in TF_CONFIG."),
    "seed": (_INT, "Seeds the starting weights and the batches. Default: 0."),
    "checkpoint_every": (_INT, "Updates between checkpoints."),
    "output_dir": (_PATH, "Where the results go."),
    "feature_dir": (
        _PATH,
        "Keep a frozen encoder's features here, for steps and runs that share their photos. "
        "A photo takes 2 to 3 MB with --preset=dino or cpu_coco, and 24 MB with paper.",
    ),
}
_OTHERS: _Flags = {
    "json": (_SWITCH, "Print JSON."),
    "model": (_PATH, "A model's folder: one that `learn` made, or a step of a run. Or a .keras file."),
    "labelled": (_Commas(str), "The classes that this round is the truth about. Default: those that it shows."),
    "replace": (_SWITCH, "A returning photo loses its earlier labels where the new mask is void. Default: they stay."),
    "near_copies": (
        _CHOICE,
        "Whether photos that are nearly the same are one photo. auto (default) keeps both in doubt.",
    ),
    "rename": (_TEXT, "OLD:NEW gives a class another name."),
    "merge": (_TEXT, "FIRST,SECOND:NEW makes one class of several."),
    "forget": (_TEXT, "Turns these classes into background."),
    "undo": (_SWITCH, "Takes the last change back."),
    "images": (_PATH, "An image, or a folder of them, which may have folders inside."),
    "format": (_CHOICE, "masks (default), or a data set for a labelling tool to import, photos included."),
    "probabilities": (_SWITCH, "Also write each photo's probabilities: float16 [height, width, classes], as .npy."),
    "threshold": (_TEXT, "CLASS:P, with commas: predict a class wherever its probability reaches P, and only there."),
    "least_area": (_INT, "Remove objects of fewer pixels."),
    "presence": (_SWITCH, "--nopresence keeps the classes that no place in a photo is sure of. DINOv2 lowers them."),
    "tile_size": (_INT, "Cut photos into squares of this side, and predict each as a photo: for mosaics and scans."),
    "output": (_PATH, "What to write."),
    "size": (_Commas(int), "HEIGHT,WIDTH[,BANDS] of the images that it will take. LiteRT needs it; OpenCV 4 too."),
    "int8": (_SWITCH, "For ONNX and DINOv2: 8-bit weights, which are smaller and faster."),
    "source": (_PATH, "A TensorFlow 1 checkpoint of a whole DeepLab-v2 on ResNet-101."),
    "channel_order": (
        flags.EnumParser(["rgb", "bgr"]),
        "<rgb|bgr>: What it was fed. The authors' code feeds rgb (default).",
    ),
    "classes": (_Commas(str), "The names of the channels that it has learned. Default: VOC's, if there are 21."),
    "runs": (_PATH, "The folder that `reproduce` or `train` wrote to, or one that holds such runs."),
    "methods": (_Commas(str), "Run only these methods; --dry_run shows their names."),
    "seeds": (_Commas(int), "Repeat the incremental steps with each. Step 0 and joint models use --seed."),
    "run_seeds": (_Commas(int), "Repeat whole runs with each, step 0 and joint models included: true error bars."),
    "imagenet_weights": (_PATH, "--pretrained for the ImageNet half of Tables 12 and S1 to S4. Default: imagenet."),
    "dry_run": (_SWITCH, "List what would be trained, with its updates, and stop."),
    "remove": (_Commas(str), "stale, all, or the names of caches."),
    "recordings": (_PATH, "The folder tests/fixtures/parity of a checkout. Default: that of this checkout."),
    "against": (_PATH, "For the suite commands: a checkout of the release to compare with."),
    "suites": (
        _Commas(str),
        "<updates|pipeline|small|onednn|dino|learn|tiles|limits|cache|commands>: Default: the first five.",
    ),
    "torch_python": (_PATH, "For the suites dino and learn: a Python with torch and transformers, to compare with."),
    "rounds": (_INT, "Timed rounds; each runs every case once. Default: 5."),
}
GROUPS = {"Data": _DATA, "Reading an export": _FOLDERS, "Scoring": _SCORING, "Scenario": _SCENARIO, "Method": _METHOD}
GROUPS |= {"Model": _MODEL, "Training": _TRAINING, "Running": _RUNNING, "Other": _OTHERS}
_FLAGS = {name: flag for group in GROUPS.values() for name, flag in group.items()}
# `--help` shows these first.
USUAL = "model dataset data_dir preset scenario loss freeze strokes labelled base pretrained output_dir".split()
USUAL += ["methods", "run_seeds", "dry_run"]

DATA = (*_DATA, *_FOLDERS, *_SCORING)
SCENARIO = (*DATA, *_SCENARIO)
TRAIN = (*SCENARIO, *_METHOD, *_MODEL, *_TRAINING, *_RUNNING)


def define(names: Sequence[str]) -> flags.FlagValues:
    values = flags.FlagValues()
    for name in names:
        parser, text = _FLAGS[name]
        if name in _CHOICES:
            flags.DEFINE_enum(name, None, _CHOICES[name], text, flag_values=values)
        elif parser is _SWITCH:
            flags.DEFINE_boolean(name, None, text, flag_values=values)
        else:
            flags.DEFINE(parser, name, None, text, flag_values=values)
    return values
