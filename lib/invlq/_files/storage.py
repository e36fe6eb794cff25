"""Save and load plants, games and solutions as versioned JSON."""

import dataclasses
import json
import math
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import numpy as np

from .._base import checks as check
from .._base.errors import InputError
from .._game.certificate import Certificate
from .._game.game import Game
from .._game.plant import Identification, Plant
from .._game.solution import Identifiability, Regression, Solution, Step
from .limits import Budget, checked_path

# The public fields of these classes are the format: renaming one needs a new version and a migration.
# Version 2 only added fields, and their defaults are what a file of version 1 means.
_VERSIONS = (1, 2)
_TYPES = {
    kind.__name__: kind
    for kind in (Plant, Game, Solution, Certificate, Step, Regression, Identifiability, Identification)
}
_NOT_FINITE = ("inf", "-inf", "nan")


def save(path: Any, value: Plant | Game | Solution) -> None:
    """Write a plant, game or solution as JSON, so that `load` gives back every number exactly.

    The file is replaced in one step: after a failure, the old one is still whole.

    Raises
    ------
    InputError
        For any other kind of value.
    OSError
        If the file cannot be written.
    """
    check_savable(value, "save")
    document = {"format": "invlq", "version": _VERSIONS[-1], "content": _encoded(value)}
    write_atomically(path, json.dumps(document, allow_nan=False).encode() + b"\n")


def load(path: Any) -> Any:
    """Read the Plant, Game or Solution that `save` wrote.

    Raises
    ------
    InputError
        If the file is not from `save`, is damaged, or has a newer format version.
    FileNotFoundError
        If there is no such file.
    """
    file = checked_path(path)
    Budget(file).spend(file.stat().st_size)
    try:
        document = json.loads(file.read_bytes())
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is not valid JSON: {error}") from None
    if not isinstance(document, dict) or document.get("format") != "invlq":
        raise InputError(f"{file} was not written by invlq.save.")
    if document.get("version") not in _VERSIONS:
        raise InputError(f"{file} has format version {document.get('version')!r}, not 1 or 2. Upgrade invlq.")
    try:
        value = _decoded(document["content"])
        check_savable(value, "load")
        if isinstance(value, Solution):
            _check_solution(value)
    except KeyError as error:
        raise InputError(f"{file} is damaged: the name {error} is missing or unknown.") from None
    except (IndexError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{file} is damaged: {error}") from None
    return value


def check_savable(value: Any, function: str) -> None:
    if not isinstance(value, Plant | Game | Solution):
        raise InputError(f"{function} handles a Plant, a Game or a Solution; got {type(value).__name__}.")


def write_atomically(path: Any, content: bytes) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def _encoded(value: Any) -> Any:
    """The value in the types of JSON."""
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if not field.name.startswith("_")]
        return {"type": type(value).__name__} | {name: _encoded(getattr(value, name)) for name in names}
    if isinstance(value, np.ndarray):
        values = [number if math.isfinite(number) else str(number) for number in value.ravel().tolist()]
        return {"type": "array", "shape": value.shape, "values": values}
    if isinstance(value, list):
        return [_encoded(entry) for entry in value]
    if isinstance(value, complex):
        return {"type": "complex", "real": value.real, "imag": value.imag}
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "array":
            return np.array([_number(entry) for entry in value["values"]]).reshape(value["shape"])
        case "complex":
            return complex(value["real"], value["imag"])
        case "float":
            return _number(value["value"])
        case kind:
            return _TYPES[kind](**{name: _decoded(entry) for name, entry in value.items() if name != "type"})


def _number(value: Any) -> float:
    if not isinstance(value, int | float) and value not in _NOT_FINITE:
        raise ValueError(f"{value!r:.40} is not a number")
    return float(value)


def _check_solution(solution: Solution) -> None:
    """Plants and games check themselves when built; a solution does not."""
    check.instance(solution.certificate, Certificate, "certificate")
    n = solution.C[0].shape[1]
    players = len(solution.C)
    inputs = [len(K_i) for K_i in check.gains(solution.K, [None] * players, solution.C)]
    plant = solution.plant or Plant(np.zeros((n, n)), [np.zeros((n, m)) for m in inputs], solution.C)
    for matrices in (solution.Q, solution.X):
        Game(plant, matrices, solution.R, solution.S, discount=solution.discount, covariance=solution.covariance)
