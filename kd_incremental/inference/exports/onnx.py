"""A model as ONNX, through tf2onnx. Its metadata holds the class names as JSON."""

import json
import logging
import tempfile
from collections.abc import Sequence
from pathlib import Path

import onnx
import onnxruntime
import tf2onnx

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic
from kd_incremental.inference.exports.graph import class_lists, input_of, segmenting
from kd_incremental.inference.segmenter import Segmenter


def write(model: Segmenter, path: Path, int8: bool = False, size: tuple[int, ...] | None = None) -> None:
    """`size` fixes the height, the width and perhaps the bands of its one image. `int8` gives 8-bit weights."""
    if int8 and model.spec.decoder != "linear":
        raise InputError("--int8 is for DINOv2. What it costs a DeepLab has not been measured.")
    fixed_shape = input_of(model.spec.imaging, size).shape.as_list() if size else None
    segment = segmenting(model, None, for_tensorflow=False, with_names=False)
    logging.getLogger("tf2onnx").setLevel(logging.ERROR)
    converted, _ = tf2onnx.convert.from_function(segment, input_signature=segment.input_signature, opset=17)
    if fixed_shape:
        converted = _at_one_size(converted, fixed_shape)
    onnx.helper.set_model_props(converted, {name: json.dumps(values) for name, values in class_lists(model).items()})
    with atomic(path) as scratch:
        if int8:
            from onnxruntime import quantization

            quantization.quantize_dynamic(converted, scratch, ["MatMul"], per_channel=True, reduce_range=True)
        else:
            onnx.save(converted, scratch)
        # tf2onnx only logs an operation that it cannot convert. Opening the result is what fails.
        onnxruntime.InferenceSession(scratch, providers=["CPUExecutionProvider"])


def _at_one_size(model: onnx.ModelProto, shape: Sequence[int]) -> onnx.ModelProto:
    """Returns the model for inputs of that shape alone, with every size worked out beforehand, as OpenCV 4 needs.

    ONNX Runtime does the folding. tf2onnx's own infers wrong shapes for the pixel stage.
    """
    for dimension, size in zip(model.graph.input[0].type.tensor_type.shape.dim, shape, strict=True):
        dimension.dim_value = size
    options = onnxruntime.SessionOptions()
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC  # Standard operators only.
    with tempfile.TemporaryDirectory() as folder:
        options.optimized_model_filepath = str(Path(folder, "folded.onnx"))
        onnxruntime.InferenceSession(model.SerializeToString(), options, providers=["CPUExecutionProvider"])
        folded = onnx.load(options.optimized_model_filepath)
    del folded.graph.value_info[:]
    del folded.opset_import[:]  # It lists all of ONNX Runtime's own operator sets.
    folded.opset_import.extend(model.opset_import)
    return folded
