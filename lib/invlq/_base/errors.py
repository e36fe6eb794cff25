"""Errors and warnings, and the import of optional dependencies."""

import importlib
import inspect
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from types import ModuleType
from typing import Any

_FILTERS = threading.RLock()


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
    """A fixed step size diverges or cannot arrive, which is both bad input and a failure to converge.

    Where other sizes would do, ``cause`` is the message without its advice, and ``steps`` what that advice rests on.
    """

    cause: str = ""
    steps: Any = None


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


class AgentStepSizeError(AgentError, StepSizeError):
    pass


class DataWarning(UserWarning):
    """The data were altered or corrected unasked, or support the answer poorly."""


def warn_about_data(notes: Sequence[str]) -> None:
    for note in notes:
        warn(note, DataWarning)


def warn(text: str, category: type[Warning]) -> None:
    """Warn at the line that called invlq, however deep within it the cause was found."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] == "invlq":
        frame, level = frame.f_back, level + 1
    warnings.warn(text, category, stacklevel=level)


@contextmanager
def ignoring(message: str = "", module: str = "") -> Iterator[None]:
    """Hide the warnings of a library that has no switch for them.

    The filters belong to the whole process. Two threads that each put back what they found can leave a filter behind
    for good, so they take turns. Other threads run on meanwhile, so the filter must be narrow.
    """
    with _FILTERS, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, module=module)
        yield


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, from the extra '{extra}'. "
            f'In the invlq checkout, run: pip install ".[{extra}]"'
        ) from error
