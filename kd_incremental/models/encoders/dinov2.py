"""DINOv2 (Oquab et al., 2024): a vision transformer whose features were learned without labels.

The variables have the names and shapes of `facebook/dinov2-small`, so a dense kernel is [outputs, inputs].
"""

import functools
import math
from collections.abc import Callable
from typing import ClassVar

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS
from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat
from kd_incremental.models.styles import Style
from kd_incremental.models.tracing import traced

PATCH = 14
_HEAD_WIDTH = 64
_EPSILON = 1e-6


class _Part(keras.layers.Layer):
    """The variables under one prefix of the weights file. `self["norm1.bias"]` gives one."""

    def __init__(self, prefix: str, shapes: dict[str, tuple[int, ...]]) -> None:
        super().__init__(name=prefix.replace(".", "_"))
        self.prefix = prefix
        self.keys = tuple(shapes)
        for key, shape in shapes.items():
            is_kernel = key.endswith("weight") and len(shape) > 1  # Weight decay finds kernels by their names.
            start = "ones" if key.endswith(("weight", "lambda1")) and not is_kernel else "zeros"
            self.add_weight(name=key.replace("weight", "kernel") if is_kernel else key, shape=shape, initializer=start)
        self.built = True

    def __getitem__(self, key: str) -> tf.Tensor:
        return tf.convert_to_tensor(self.weights[self.keys.index(key)])

    def pair(self, name: str) -> tuple[tf.Tensor, tf.Tensor]:
        return self[f"{name}.weight"], self[f"{name}.bias"]


def _block_shapes(width: int) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each variable of one transformer block, by its name in the weights file."""
    square = [*(f"attention.attention.{kind}" for kind in ("query", "key", "value")), "attention.output.dense"]
    weights: dict[str, tuple[int, ...]] = {
        "norm1": (width,),
        "norm2": (width,),
        **dict.fromkeys(square, (width, width)),
    }
    weights |= {"mlp.fc1": (4 * width, width), "mlp.fc2": (width, 4 * width)}
    shapes = {f"{name}.weight": shape for name, shape in weights.items()}
    shapes |= {f"{name}.bias": shape[:1] for name, shape in weights.items()}
    return shapes | {"layer_scale1.lambda1": (width,), "layer_scale2.lambda1": (width,)}


class DinoV2Small(Encoder):
    """Takes sides that are multiples of 14. block1 is the embedding, and block2 to block5 each end a quarter of the
    transformer: its patch tokens through the final norm, scaled to unit length.
    """

    channels = 384
    depth = 12
    trained_grid = 37
    formats: ClassVar = {"torchvision": WeightsFormat("torchvision", lambda name: [name], ("embeddings.mask_token",))}

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, PATCH)
        width = self.channels
        embeddings = {"cls_token": (1, 1, width), "position_embeddings": (1, self.trained_grid**2 + 1, width)}
        projection = {"weight": (PATCH, PATCH, 3, width), "bias": (width,)}
        self.stages = [
            _Part("embeddings", embeddings | {f"patch_embeddings.projection.{k}": v for k, v in projection.items()}),
            *(_Part(f"encoder.layer.{number}", _block_shapes(width)) for number in range(self.depth)),
            _Part("layernorm", {"weight": (width,), "bias": (width,)}),
        ]

    def in_order(self) -> list[keras.layers.Layer]:
        return list(self.stages)

    def variables_by_name(self, format: WeightsFormat) -> dict[str, keras.Variable]:
        return {f"{p.prefix}.{key}": value for p in self.stages for key, value in zip(p.keys, p.weights, strict=True)}

    def randomize(self, rng: np.random.Generator) -> None:
        for weight in self.weights:
            if len(weight.shape) > 1:
                weight.assign(0.02 * rng.standard_normal(tuple(weight.shape), np.float32))

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        tokens, grid = _embed(x, *self._embedding())
        outputs = [tokens]
        for part in self.stages[1:-1]:
            outputs.append(transformer_block(outputs[-1], None, *_folded(part, tokens.dtype)))
        quarter = self.depth // 4
        feature_maps = [_feature_map(tokens, *self._final_norm()) for tokens in outputs[quarter::quarter]]
        return [tf.reshape(each, [-1, grid[0], grid[1], self.channels]) for each in (outputs[0][:, 1:], *feature_maps)]

    def image_function(self) -> Callable[[tf.Tensor], tf.Tensor]:
        """Returns a faster function from one image [1, height, width, 3] to block2 to block5, side by side.

        XLA speeds a transformer up, and compiles anew for each number of tokens. So that number is padded to one of a
        few, and one compiled block serves all twelve. The weights are arguments, so every encoder shares the traces.
        """
        embedding = self._embedding()
        final_norm = self._final_norm()
        blocks = [_folded(part, tf.float32) for part in self.stages[1:-1]]
        width = self.channels
        embed = _traced_embedding(*(tuple(weight.shape) for weight in embedding))

        def encode(image: tf.Tensor) -> tf.Tensor:
            tokens, grid = embed(self.normalised(image), *embedding)
            count = tokens.shape[1]
            padding = (1 - count) % (32 if count <= 1025 else 128)  # None at all for a side of 448 pixels.
            tokens = tf.pad(tokens, [[0, 0], [0, padding], [0, 0]])
            ignored = tf.repeat([0.0, -1e9], [count, padding])
            feature_maps = []
            for number, block in enumerate(blocks, 1):
                tokens = _compiled_block(width)(tokens, ignored, *block)
                if number % (self.depth // 4) == 0:
                    feature_maps.append(_traced_feature_map(width)(tokens[:, :count], *final_norm))
            return tf.reshape(tf.concat(feature_maps, -1), [1, *grid.numpy(), (len(BLOCKS) - 1) * width])

        return encode

    def _embedding(self) -> list[tf.Tensor]:
        """Returns the weights that `_embed` takes."""
        part = self.stages[0]
        return [*part.pair("patch_embeddings.projection"), part["cls_token"], part["position_embeddings"]]

    def _final_norm(self) -> list[tf.Tensor]:
        return [self.stages[-1]["weight"], self.stages[-1]["bias"]]


class DinoV2Base(DinoV2Small):
    """The same network at twice the width."""

    channels = 768


def _embed(
    x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor, class_token: tf.Tensor, positions: tf.Tensor
) -> tuple[tf.Tensor, tf.Tensor]:
    """Returns the class token and one for each patch, [batch, 1 + patches, width]; and the rows and columns."""
    width = kernel.shape[-1]
    side = math.isqrt(positions.shape[1] - 1)
    batch = tf.shape(x)[0]
    grid = tf.shape(x)[1:3] // PATCH
    patches = tf.transpose(tf.reshape(x, [batch * grid[0], PATCH, grid[1], PATCH * 3]), [0, 2, 1, 3])
    kernel = tf.reshape(tf.cast(kernel, x.dtype), [-1, width])
    tokens = _dense(tf.reshape(patches, [batch, -1, PATCH * PATCH * 3]), kernel, tf.cast(bias, x.dtype))
    # The positions were learned on a square grid, and are resized to this one.
    of_class, of_patches = tf.split(tf.cast(positions, tf.float32), [1, side**2], axis=1)
    of_patches = tf.reshape(_bicubic(grid[0], side) @ tf.reshape(of_patches, [side, -1]), [-1, side, width])
    of_patches = tf.reshape(tf.matmul(_bicubic(grid[1], side)[None], of_patches), [1, -1, width])
    first = tf.tile(tf.cast(class_token, tf.float32) + of_class, [batch, 1, 1])
    return tf.concat([tf.cast(first, x.dtype), tokens + tf.cast(of_patches, x.dtype)], 1), grid


def _feature_map(tokens: tf.Tensor, scale: tf.Tensor, offset: tf.Tensor) -> tf.Tensor:
    """Returns the patches' tokens through the final norm, each scaled to unit length."""
    normed = _standardised(tf.cast(tokens[:, 1:], tf.float32)) * tf.cast(scale, tf.float32)
    return tf.math.l2_normalize(normed + tf.cast(offset, tf.float32), -1)


def transformer_block(x: tf.Tensor, ignored: tf.Tensor | None, *weights: tf.Tensor) -> tf.Tensor:
    """Returns attention and then an MLP, on [batch, tokens, width]. `ignored` is added to each token's score."""
    width = x.shape[-1]
    heads = max(width // _HEAD_WIDTH, 1)
    mixed = tf.reshape(_dense(_standardised(x), *weights[:2]), [tf.shape(x)[0], -1, 3, heads, width // heads])
    queries, keys, values = tf.unstack(tf.transpose(mixed, [2, 0, 3, 1, 4]), 3)
    scores = tf.matmul(queries, keys, transpose_b=True)
    attended = tf.nn.softmax(scores if ignored is None else scores + ignored) @ values
    x += _dense(tf.reshape(tf.transpose(attended, [0, 2, 1, 3]), [tf.shape(x)[0], -1, width]), *weights[2:4])
    hidden = _dense(_standardised(x), *weights[4:6])
    # GELU, written out: TensorFlow's own uses erfc, which ONNX lacks.
    return x + _dense(0.5 * hidden * (1 + tf.math.erf(hidden * 0.5**0.5)), *weights[6:])


def _folded(part: _Part, dtype: tf.DType) -> list[tf.Tensor]:
    """Returns a block as four kernels [inputs, outputs] with biases, which take in the norms and the layer scales."""

    def dense(name: str, norm: str | None = None, factor: tf.Tensor | float = 1.0) -> list[tf.Tensor]:
        kernel, bias = part.pair(name)
        if norm:
            scale, offset = part.pair(norm)
            bias = bias + tf.reduce_sum(kernel * offset, 1)
            kernel = kernel * scale
        return [tf.cast(tf.transpose(kernel) * factor, dtype), tf.cast(bias * factor, dtype)]

    factors = {"query": min(part["norm1.bias"].shape[0], _HEAD_WIDTH) ** -0.5, "key": 1.0, "value": 1.0}
    each = [dense(f"attention.attention.{kind}", "norm1", factor) for kind, factor in factors.items()]
    return [
        *(tf.concat(three, -1) for three in zip(*each, strict=True)),
        *dense("attention.output.dense", factor=part["layer_scale1.lambda1"]),
        *dense("mlp.fc1", "norm2"),
        *dense("mlp.fc2", factor=part["layer_scale2.lambda1"]),
    ]


def _dense(x: tf.Tensor, kernel: tf.Tensor, bias: tf.Tensor) -> tf.Tensor:
    """Returns a linear layer's output for x [batch, tokens, inputs], by one plain matrix product."""
    rows = tf.nn.bias_add(tf.reshape(x, [-1, kernel.shape[0]]) @ kernel, bias)
    return tf.reshape(rows, [tf.shape(x)[0], -1, kernel.shape[1]])


def _standardised(x: tf.Tensor) -> tf.Tensor:
    """Returns a layer norm without its scale and offset, in float32 at any precision."""
    centred = tf.cast(x, tf.float32)
    centred -= tf.reduce_mean(centred, -1, keepdims=True)
    return tf.cast(centred * tf.math.rsqrt(tf.reduce_mean(centred * centred, -1, keepdims=True) + _EPSILON), x.dtype)


def _bicubic(outputs: tf.Tensor, inputs: int) -> tf.Tensor:
    """Returns the matrix [outputs, inputs] of PyTorch's bicubic resize, which repeats the edge, unlike TensorFlow's."""
    count = tf.cast(outputs, tf.float32)
    sources = np.arange(-2, inputs + 2)
    gap = tf.abs(((tf.cast(tf.range(outputs), tf.float32) + 0.5) * inputs / count - 0.5)[:, None] - sources)
    near = (1.25 * gap - 2.25) * gap * gap + 1
    far = -0.75 * (((gap - 5) * gap + 8) * gap - 4)
    weights = tf.where(gap <= 1, near, tf.where(gap < 2, far, 0.0))
    return weights @ np.eye(inputs, dtype=np.float32)[np.clip(sources, 0, inputs - 1)]


@functools.cache
def _compiled_block(width: int) -> Callable[..., tf.Tensor]:
    sizes = ((width, 3 * width), (width, width), (width, 4 * width), (4 * width, width))
    shapes = [[1, None, width], [None], *(shape for size in sizes for shape in (size, size[1:]))]
    return traced(transformer_block, *map(tf.TensorSpec, shapes), xla=True)


@functools.cache
def _traced_embedding(*weight_shapes: tuple[int, ...]) -> Callable[..., tuple[tf.Tensor, tf.Tensor]]:
    return traced(_embed, tf.TensorSpec([1, None, None, 3]), *map(tf.TensorSpec, weight_shapes))


@functools.cache
def _traced_feature_map(width: int) -> Callable[..., tf.Tensor]:
    return traced(_feature_map, *map(tf.TensorSpec, ([1, None, width], [width], [width])))
