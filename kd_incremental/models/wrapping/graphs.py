"""Looking into and rebuilding the graph of a functional or Sequential Keras model, nested ones included."""

from collections.abc import Callable, Mapping
from typing import Any

import keras

from kd_incremental.core.errors import InputError

# Layer names, from the outermost model inwards.
LayerPath = tuple[str, ...]


def is_graph(layer: Any) -> bool:
    return isinstance(layer, keras.Model) and bool(getattr(layer, "inputs", None))


def layers_of(model: keras.Model) -> dict[LayerPath, keras.Layer]:
    """Every layer by its path, nested ones included, in the order of the computation."""
    found: dict[LayerPath, keras.Layer] = {}
    for layer in model.layers:
        if is_graph(layer):
            found |= {(layer.name, *path): inner for path, inner in layers_of(layer).items()}
        found[layer.name,] = layer
    return found


def find_layer(model: keras.Model, name: str) -> LayerPath:
    """Finds a layer by its name alone if that is clear, or as `backbone/name`."""
    paths = list(layers_of(model))
    found = [path for path in paths if "/".join(path) == name] or [path for path in paths if path[-1] == name]
    if not found:
        raise InputError(f"The model has no layer {name!r}. Its layers are: {', '.join(map('/'.join, paths))}.")
    if len(found) > 1:
        raise InputError(f"Several layers are named {name!r}. Write one of {', '.join(map('/'.join, found))}.")
    return found[0]


def _rebuild(model: keras.Model, clone: Callable[[Any], Any], call: Callable[..., Any] | None = None) -> keras.Model:
    # As a plain functional model, whatever class it has: Keras rebuilds no other by these two functions.
    ends = (model.inputs[0], model.outputs[0]) if isinstance(model, keras.Sequential) else (model.input, model.output)
    return keras.models.clone_model(keras.Model(*ends, name=model.name), clone_function=clone, call_function=call)


def with_features(model: keras.Model, features: Mapping[str, LayerPath]) -> keras.Model:
    """The same layers and weights, returning the model's output and a dictionary of those layers' outputs."""
    found: dict[str, list[Any]] = {name: [] for name in features}

    def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
        here = {name: path[1:] for name, path in features.items() if path[0] == layer.name}
        inner = {name: path for name, path in here.items() if path}
        values: dict[str, Any] = {}
        if inner:
            output, values = with_features(layer, inner)(*args, **kwargs)
        else:
            output = layer(*args, **kwargs)
        for name in here:
            found[name] += keras.tree.flatten(values.get(name, output))
        return output

    rebuilt = _rebuild(model, lambda layer: layer, call)
    for name, path in features.items():
        layer = model.get_layer(path[0])
        if isinstance(layer, keras.layers.InputLayer):
            found[name] = rebuilt.inputs[:1]
        if len(found[name]) != 1:
            inside = ", ".join("/".join((path[0], *inner)) for inner in layers_of(layer)) if is_graph(layer) else ""
            advice = f"Name a layer inside it: {inside}." if inside else "Name a layer after it."
            raise InputError(f"Layer {path[0]!r} has several outputs in the model; a feature needs one. {advice}")
    return keras.Model(rebuilt.input, [rebuilt.output, {name: values[0] for name, values in found.items()}])


def copy_with(model: keras.Model, replacements: Mapping[int, Any]) -> keras.Model:
    """A copy with weights of its own, in which each layer or operation whose `id` is given is replaced."""
    copies: dict[int, tuple[keras.Layer, keras.Layer]] = {}

    def clone(layer: Any) -> Any:
        if id(layer) in replacements:
            return replacements[id(layer)]
        if is_graph(layer) and any(id(inner) in replacements for inner in operations_of(layer)):
            return graph(layer)
        if not getattr(layer, "weights", None):  # A bare operation, such as ops.softmax, has no such attribute.
            return layer
        return copies.setdefault(id(layer), (layer, type(layer).from_config(layer.get_config())))[1]

    def graph(inner: keras.Model) -> keras.Model:
        if isinstance(inner, keras.Sequential):
            return keras.models.clone_model(inner, clone_function=clone)
        return _rebuild(inner, clone)

    result = graph(model)
    for original, copy in copies.values():
        copy.set_weights(original.get_weights())
    return result


def operations_of(model: keras.Model) -> list[Any]:
    """Every layer and bare operation, in the order of the computation."""
    found = []
    for operation in model.layers if isinstance(model, keras.Sequential) else model.operations:
        found += operations_of(operation) if is_graph(operation) else [operation]
    return found
