"""What surrounds every command: the store of compiled code, warnings, and the user's mistakes."""

import contextlib
import gc
import os
import sys
import warnings
from collections.abc import Iterator

import jax

import jaxopt_pricing as jp
from jaxopt_desk.commands import terminal
from jaxopt_pricing.toolkit import is_compiling, store

CACHE_VARIABLE = "JAXOPT_PRICING_CACHE"


def cache_directory() -> str | None:
    """Where compiled code is kept, or None if it is not."""
    asked = os.environ.get(CACHE_VARIABLE, "")
    return None if asked.lower() in ("off", "0") else asked or str(store.default_directory())


@contextlib.contextmanager
def guarded(keeps_code: bool) -> Iterator[None]:
    gc.freeze()  # or tracing has the collector walk every imported module again and again
    jax.config.update("jax_traceback_in_locations_limit", 0)  # they are a fifth of the time that lowering takes
    with warnings.catch_warnings(), store.restored():
        warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
        if keeps_code and (directory := cache_directory()):
            jp.keep_compiled(directory)
        try:
            yield
        except jp.InputError as error:
            terminal.complain(str(error))
            raise SystemExit(2) from None
        except KeyboardInterrupt:
            if is_compiling():  # which nothing can stop, and which an ordinary exit would wait for
                sys.stdout.flush()
                os._exit(130)
            raise
