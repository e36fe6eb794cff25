"""Errors and warnings, and the import of optional dependencies."""

import importlib
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """An argument or a file is not what the function needs."""


class OptionError(InputError, TypeError):
    """A function has no option of this name, which Python's own functions raise as a TypeError."""


class NoSolutionError(ValueError):
    """No answer exists. The message gives the reason."""


class ExcitationError(ValueError):
    """The data do not determine the answer. The message says what to change."""


class UnstableEstimateError(ExcitationError, InputError):
    """An estimated loop is unstable, through poor data or through what was given beside them."""


class ConvergenceError(RuntimeError):
    """No answer was found, though one may exist. ``history`` holds the iterates so far."""

    def __init__(self, message: str, history: Sequence[Any] = ()) -> None:
        super().__init__(message)
        self.history = list(history)


class StepSizeError(ConvergenceError, InputError):
    """A fixed step size diverges, which is both bad input and a failure to converge."""


class AgentError(RuntimeError):
    """Some agents failed. ``failures`` maps each to its error, and ``results`` maps the rest to their solutions.

    When all failures are of one kind, such as `ExcitationError`, this error is of that kind too.
    """

    results: dict[int, Any]
    failures: dict[int, BaseException]


class AgentExcitationError(AgentError, ExcitationError):
    pass


class AgentInputError(AgentError, InputError):
    pass


class AgentNoSolutionError(AgentError, NoSolutionError):
    pass


class AgentConvergenceError(AgentError, ConvergenceError):
    pass


class DataWarning(UserWarning):
    """The data were altered on reading, or support the answer poorly."""


def warn_about_data(notes: Sequence[str]) -> None:
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=3)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, from the extra '{extra}'. "
            f'In the invlq checkout, run: pip install ".[{extra}]"'
        ) from error
