"""Looking into and rebuilding the graph of a functional or Sequential Keras model, nested ones included."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import keras

from kd_incremental.core.errors import InputError

# Layer names, from the outermost model inwards.
LayerPath = tuple[str, ...]


def is_graph(layer: Any) -> bool:
    """Returns whether this is a functional model, or a Sequential one that knows its input."""
    return isinstance(layer, keras.Model) and bool(getattr(layer, "inputs", None))


def layers_of(model: keras.Model) -> dict[LayerPath, keras.Layer]:
    """Returns every layer by its path, in the order of the computation. A nested model follows its own layers."""
    found: dict[LayerPath, keras.Layer] = {}
    for layer in model.layers:
        if is_graph(layer):
            found |= {(layer.name, *path): inner for path, inner in layers_of(layer).items()}
        found[(layer.name,)] = layer
    return found


def find_layer(model: keras.Model, name: str) -> LayerPath:
    """Returns the path of a layer, given as `backbone/name`, or by its name alone if no other layer has it.

    Raises:
        InputError: If no layer has that name, or several do.
    """
    paths = list(layers_of(model))
    by_whole_path = [path for path in paths if "/".join(path) == name]
    by_last_name = [path for path in paths if path[-1] == name]
    found = by_whole_path or by_last_name
    if not found:
        raise InputError(f"The model has no layer {name!r}. Its layers are: {_listed(paths)}.")
    if len(found) > 1:
        raise InputError(f"Several layers are named {name!r}. Write one of {_listed(found)}.")
    return found[0]


def _listed(paths: Iterable[LayerPath]) -> str:
    """Returns paths as a user would write them, joined by commas."""
    return ", ".join("/".join(path) for path in paths)


def _rebuild(model: keras.Model, clone: Callable[[Any], Any], call: Callable[..., Any] | None = None) -> keras.Model:
    """Returns a new functional model with the same graph.

    Args:
        model: A functional or Sequential model.
        clone: Given a layer, returns the one that takes its place.
        call: If given, `call(layer, *args, **kwargs)` is used to apply each layer.
    """
    # Keras clones with these two functions only a plain functional model, so the model first becomes one.
    if isinstance(model, keras.Sequential):
        plain = keras.Model(model.inputs[0], model.outputs[0], name=model.name)
    else:
        plain = keras.Model(model.input, model.output, name=model.name)
    return keras.models.clone_model(plain, clone_function=clone, call_function=call)


def with_features(model: keras.Model, features: Mapping[str, LayerPath]) -> keras.Model:
    """Builds a model that also returns the outputs of some inner layers. It shares `model`'s layers and weights.

    Args:
        model: A functional or Sequential model.
        features: The path of the layer behind each feature's name.

    Returns:
        A model from the same input to [the same output, a dictionary of the features].

    Raises:
        InputError: If one of those layers has several outputs, or is applied more than once.
    """
    tensors: dict[str, list[Any]] = {name: [] for name in features}

    def call_and_record(layer: Any, *args: Any, **kwargs: Any) -> Any:
        # The features at or inside this layer, each with the rest of its path.
        here = {name: path[1:] for name, path in features.items() if path[0] == layer.name}
        nested = {name: rest for name, rest in here.items() if rest}
        nested_outputs: dict[str, Any] = {}
        if nested:
            output, nested_outputs = with_features(layer, nested)(*args, **kwargs)
        else:
            output = layer(*args, **kwargs)
        for name in here:
            tensors[name] += keras.tree.flatten(nested_outputs.get(name, output))
        return output

    rebuilt = _rebuild(model, clone=lambda layer: layer, call=call_and_record)
    for name, path in features.items():
        layer = model.get_layer(path[0])
        if isinstance(layer, keras.layers.InputLayer):  # It is never called, so nothing was recorded.
            tensors[name] = rebuilt.inputs[:1]
        if len(tensors[name]) != 1:
            raise _several_outputs_error(layer)
    feature_outputs = {name: recorded[0] for name, recorded in tensors.items()}
    return keras.Model(rebuilt.input, [rebuilt.output, feature_outputs])


def _several_outputs_error(layer: keras.Layer) -> InputError:
    """Returns the error for a feature whose layer has several outputs, with the layers to name instead."""
    if is_graph(layer):
        inside = [(layer.name, *path) for path in layers_of(layer)]
        advice = f"Name a layer inside it: {_listed(inside)}."
    else:
        advice = "Name a layer after it."
    return InputError(f"Layer {layer.name!r} has several outputs in the model; a feature needs one. {advice}")


def copy_with(model: keras.Model, replacements: Mapping[int, Any]) -> keras.Model:
    """Copies a model, and replaces some of its layers.

    Args:
        model: A functional or Sequential model.
        replacements: The new layer for the `id` of each layer or operation to replace.

    Returns:
        The copy. Its other layers have weights of their own, with the same values. Layers without weights are shared.
    """
    # For the id of each copied layer, the original and its copy. A layer that is used twice gets one copy.
    copies: dict[int, tuple[keras.Layer, keras.Layer]] = {}

    def clone_layer(layer: Any) -> Any:
        if id(layer) in replacements:
            return replacements[id(layer)]
        if is_graph(layer) and any(id(inner) in replacements for inner in operations_of(layer)):
            return clone_graph(layer)
        if not getattr(layer, "weights", None):  # A bare operation, such as ops.softmax, has no such attribute.
            return layer
        fresh = type(layer).from_config(layer.get_config())
        _, copy = copies.setdefault(id(layer), (layer, fresh))
        return copy

    def clone_graph(graph: keras.Model) -> keras.Model:
        if isinstance(graph, keras.Sequential):
            return keras.models.clone_model(graph, clone_function=clone_layer)
        return _rebuild(graph, clone_layer)

    result = clone_graph(model)
    for original, copy in copies.values():
        copy.set_weights(original.get_weights())
    return result


def operations_of(model: keras.Model) -> list[Any]:
    """Returns every layer and bare operation in the order of the computation, with nested models opened up."""
    operations = model.layers if isinstance(model, keras.Sequential) else model.operations
    found = []
    for operation in operations:
        found += operations_of(operation) if is_graph(operation) else [operation]
    return found
