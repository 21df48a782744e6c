"""What the library raises and warns of."""

import contextlib
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_ignored = ContextVar[tuple[type[Warning], ...]]("ignored", default=())


class InputError(ValueError):
    """The caller's input is wrong. The message names it, and the way out.

    >>> import jaxopt_pricing as jp
    >>> jp.BlackScholes(-0.2)
    Traceback (most recent call last):
    jaxopt_pricing.errors.InputError: vol=-0.2 must not be negative.
    """


class AccuracyWarning(RuntimeWarning):
    """A method could not reach its accuracy, so some results are NaN; or a derivative would miss a term, or is rough.

    >>> import jaxopt_pricing as jp
    >>> import warnings
    >>> put = jp.Option(100, 50, "put", "american"), jp.Market(100, 0.1), jp.BlackScholes(1.0)
    >>> with warnings.catch_warnings(action="ignore", category=jp.AccuracyWarning):
    ...     print(jp.price(*put, jp.FiniteDifference()))
    nan
    """


class UnitWarning(UserWarning):
    """A value was used as given, but looks as if it was typed in percent.

    >>> import jaxopt_pricing as jp
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=jp.UnitWarning):
    ...     jp.BlackScholes(6.0)
    BlackScholes(vol=6.0)
    """


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the nearest line of the caller's own code."""
    if category in _ignored.get():
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and (
        frame.f_globals.get("__name__", "").partition(".")[0] in ("jaxopt_pricing", "jax", "dataclasses")
        or (frame.f_code.co_name, frame.f_code.co_filename) == ("__init__", "<string>")  # a dataclass's
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Unlike `warnings.catch_warnings`, it is safe on threads, which could leave the user's filters changed."""
    token = _ignored.set((*_ignored.get(), category))
    try:
        yield
    finally:
        _ignored.reset(token)


def known_units() -> contextlib.AbstractContextManager[None]:
    """Values built in here were implied, or read with their unit, so however large they draw no `UnitWarning`."""
    return ignoring(UnitWarning)


def warn_of_unit(message: str) -> None:
    warn(message, UnitWarning)
