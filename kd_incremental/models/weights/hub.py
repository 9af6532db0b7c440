"""Weights by name from the Hugging Face Hub: `hf://OWNER/NAME`, with an optional `@REVISION`.

Only `model.safetensors` and JSON files are fetched. They hold numbers and names, never code.
"""

import dataclasses
import re
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import read_json
from kd_incremental.models.styles import STYLES
from kd_incremental.models.weights import torchvision
from kd_incremental.models.weights.pretrained import Pretrained

WEIGHTS = "model.safetensors"
_CONFIG = "config.json"
_SHARD_INDEX = "model.safetensors.index.json"
_NAME = re.compile(r"hf://(?P<repository>\w[\w.-]*/\w[\w.-]*)(?:@(?P<revision>\w[\w./-]*))?")


def read(name: str, backbone: str, by_hand: str = "name it with --pretrained") -> Pretrained:
    """Fetches an encoder's weights from the Hub, or takes them from its cache.

    Args:
        name: `hf://OWNER/NAME`, with an optional `@REVISION`.
        backbone: The encoder that they are for.
        by_hand: Ends the advice after a failed download: "fetch the file on another machine, and ...".

    Returns:
        The weights. Their `origin` names the commit that was used.

    Raises:
        InputError: If the name is malformed, a download fails, or the weights expect another input normalisation.
    """
    match = _NAME.fullmatch(name)
    if not match:
        raise InputError(f"--pretrained={name} must be hf://OWNER/NAME or hf://OWNER/NAME@REVISION.")
    repository = match["repository"]
    weights = _fetch_weights(repository, match["revision"] or "main", by_hand)
    commit = weights.parent.name  # The Hub's cache keeps each file in a folder named after its commit.
    origin = f"hf://{repository}@{commit}"
    if config := _fetch_config(repository, weights):
        _check_normalisation(origin, config)
    return dataclasses.replace(torchvision.read(weights, backbone), origin=origin)


def _download(repository: str, revision: str, file: str) -> Path:
    """Returns the path of a repository's file in the Hub's cache, after downloading it if need be.

    The errors of the client's HTTP library come through as they are, and differ by version. So callers catch any.
    """
    import huggingface_hub  # Slow to import.

    return Path(huggingface_hub.hf_hub_download(repository, file, revision=revision))


def _fetch_weights(repository: str, revision: str, by_hand: str) -> Path:
    """Returns the path of the weights. Raises an InputError that says why they cannot be had, and what to do."""
    from huggingface_hub import errors

    try:
        return _download(repository, revision, WEIGHTS)
    except Exception as error:
        page = f"https://huggingface.co/{repository}"
        if isinstance(error, errors.GatedRepoError):
            reason = (
                f"The model is gated. Accept its terms at {page}, and then log in with `hf auth login` or set HF_TOKEN."
            )
        elif _is_absent(error) and _is_sharded(repository, revision):
            reason = (
                "Its weights are sharded over several files, and only a single file is read. Choose other weights, or "
                f"save the encoder's as one safetensors file and {by_hand}."
            )
        else:
            address = f"{page}/resolve/{revision}/{WEIGHTS}"
            reason = f"{_cause_of(error)} Check the name. Or fetch {address} on another machine, and {by_hand}."
        raise InputError(f"Could not get {WEIGHTS} of {repository} at {revision}. {reason}") from error


def _is_sharded(repository: str, revision: str) -> bool:
    """Returns whether a repository has the index that lists the parts of sharded weights."""
    try:
        _download(repository, revision, _SHARD_INDEX)
    except Exception:
        return False
    return True


def _fetch_config(repository: str, weights: Path) -> Path | None:
    """Returns the path of the config that belongs to the weights, or None if the repository is known to have none.

    Raises InputError if it may have one, since wrong inputs would spoil the weights without any sign.
    """
    import huggingface_hub

    commit = weights.parent.name
    cache = weights.parents[3]  # Above REPOSITORY/snapshots/COMMIT/.
    cached = huggingface_hub.try_to_load_from_cache(repository, _CONFIG, cache_dir=cache, revision=commit)
    if cached is huggingface_hub._CACHED_NO_EXIST:  # The documented answer once the Hub has said that there is none.
        return None
    try:
        return _download(repository, commit, _CONFIG)
    except Exception as error:
        if _is_absent(error):
            return None
        raise InputError(
            f"Could not get {_CONFIG} of {repository}, which says how its inputs are normalised. {_cause_of(error)} "
            f"Try again. Or, if you know that it takes ImageNet's mean and deviation, pass --pretrained={weights}."
        ) from error


def _is_absent(error: Exception) -> bool:
    """Returns whether the Hub has answered that a repository has no such file. A mirror may say it by a bare 404."""
    from huggingface_hub import errors

    if isinstance(error, errors.LocalEntryNotFoundError):
        answer = error.__cause__
        return isinstance(answer, errors.HfHubHTTPError) and getattr(answer.response, "status_code", None) == 404
    return isinstance(error, errors.EntryNotFoundError)


def _cause_of(error: Exception) -> str:
    """Returns a sentence on why a download failed."""
    from huggingface_hub import errors

    if isinstance(error, errors.LocalEntryNotFoundError):
        return "The Hub is out of reach or refuses it, and its cache has no copy."
    if isinstance(error, errors.EntryNotFoundError):
        return "The repository has no such file, and pickled weights are never read, since they can run code."
    if isinstance(error, errors.RevisionNotFoundError):
        return "The repository has no such revision."
    if isinstance(error, errors.RepositoryNotFoundError):
        return "There is no such repository, or it is private and needs `hf auth login`."
    one_line = " ".join(str(error).split())
    return one_line[:300].rstrip(".") + "."


def _check_normalisation(origin: str, config: Path) -> None:
    """Raises InputError if a repository's config is damaged, or states another input normalisation than ImageNet's.

    Some timm models have torchvision's tensor names but other inputs, and would load without complaint.
    """
    content = read_json(config, ())
    style = STYLES["torchvision"]
    for key, ours in (("mean", np.divide(style.mean, 255)), ("std", np.divide(style.std, 255))):
        try:
            stated = _stated(content, key)
            agrees = stated is None or np.allclose(stated, ours, atol=1e-3)
        except (AttributeError, TypeError, ValueError) as error:
            raise InputError(f"{config} is damaged: it should be an object whose {key} is three numbers.") from error
        if not agrees:
            raise InputError(
                f"{origin} was trained on inputs with the {key} {stated}, and this encoder has ImageNet's, "
                f"{ours.round(3).tolist()}. Choose other weights."
            )


def _stated(config: dict[str, Any], key: str) -> Any:
    """Returns the `mean` or `std` in a timm config, or None. Older ones have it at the top level."""
    return (config.get("pretrained_cfg") or config).get(key)
