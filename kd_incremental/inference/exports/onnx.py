"""A model as ONNX, through tf2onnx. Its metadata holds the class names as JSON."""

import json
import logging
from pathlib import Path

import onnx
import onnxruntime
import tf2onnx

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic
from kd_incremental.inference.exports.graph import class_lists, segmenting
from kd_incremental.inference.segmenter import Segmenter


def write(model: Segmenter, path: Path, int8: bool = False, size: tuple[int, ...] | None = None) -> None:
    """`size` fixes the height, the width and perhaps the bands of its one image. `int8` gives 8-bit weights."""
    if int8 and model.spec.decoder != "linear":
        raise InputError("--int8 is for DINOv2. What it costs a DeepLab has not been measured.")
    segment = segmenting(model, size, for_tensorflow=False, with_names=False)
    logging.getLogger("tf2onnx").setLevel(logging.ERROR)
    converted, _ = tf2onnx.convert.from_function(segment, input_signature=segment.input_signature, opset=17)
    onnx.helper.set_model_props(converted, {name: json.dumps(values) for name, values in class_lists(model).items()})
    with atomic(path) as scratch:
        if int8:
            from onnxruntime import quantization

            quantization.quantize_dynamic(converted, scratch, ["MatMul"], per_channel=True, reduce_range=True)
        else:
            onnx.save(converted, scratch)
        # tf2onnx only logs an operation that it cannot convert. Opening the result is what fails.
        onnxruntime.InferenceSession(scratch, providers=["CPUExecutionProvider"])
