"""Programs on disk. JAX's own cache keeps their machine code, but finds it only after tracing, so we keep the traces.

An entry is code, so it is trusted only if nobody but the user could have written it.
"""

import contextlib
import functools
import hashlib
import os
import stat
import sys
import tempfile
import types
import warnings
import zlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
import platformdirs
from jax.experimental.compilation_cache import compilation_cache

from jaxopt_pricing.errors import warn

MOST_BYTES = 500_000_000
_FOLDERS = tuple(Path(__file__).parents[2] / name for name in ("jaxopt_pricing", "calibration"))
_SUFFIX = ".compiled"
_JAX_SETTINGS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"

_directory: Path | None = None


def keep_compiled(directory: str | os.PathLike[str] | None = None) -> None:
    """From now on, keep compiled code on disk, so that a later process neither traces nor compiles it again.

    It turns on JAX's own disk cache, unless you have, so that serves your own programs too. Those are traced each time,
    as is anything with a model or a function of your own. The oldest entries go past 500 MB.

    Args:
        directory: by default, the user's cache. It must be yours, and nobody else may be able to write to it.

    >>> import jaxopt_pricing as jp
    >>> jp.keep_compiled()  # doctest: +SKIP
    """
    global _directory
    _directory = Path(directory).expanduser().absolute() if directory else default_directory()
    _source()  # now, while the files are still those that were imported
    with contextlib.suppress(OSError):  # a disk that cannot be written costs only time
        _directory.mkdir(0o700, parents=True, exist_ok=True)
        (machine_code := _directory / "xla").mkdir(0o700, exist_ok=True)
        if not (_is_private(_directory.stat()) and _is_private(machine_code.stat())):
            warn(
                f"Compiled code is not kept in {_directory}: it is not yours, or others can write to it.",
                RuntimeWarning,
            )
            _directory = None
        elif not jax.config.values[_JAX_SETTINGS[0]]:
            _set_jax_cache(str(machine_code), 0.1)
            # A damaged entry or a full disk costs only time.
            warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache entry")


def _set_jax_cache(*values: Any) -> None:
    for name, value in zip(_JAX_SETTINGS, values, strict=True):
        jax.config.update(name, value)
    compilation_cache.reset_cache()


def default_directory() -> Path:
    return platformdirs.user_cache_path("jaxopt-pricing")


def is_kept() -> bool:
    return _directory is not None


@contextlib.contextmanager
def restored() -> Iterator[None]:
    """Nothing is kept in here unless it is asked for, and afterwards all is as it was."""
    global _directory
    before, _directory, of_jax = _directory, None, [jax.config.values[name] for name in _JAX_SETTINGS]
    try:
        yield
    finally:
        _directory = before
        _set_jax_cache(*of_jax)


def path_for(*parts: Any) -> Path | None:
    """Where the program that these parts define belongs, or None if it must not be stored."""
    if _directory is None or jax.process_count() > 1:
        return None
    try:
        description = _described((parts, jax.config.values["jax_threefry_partitionable"]))
    except _ForeignError:
        return None
    surroundings = _source(), jax.default_backend(), jax.device_count()
    return _directory / (hashlib.sha256(f"{surroundings}{description}".encode()).hexdigest()[:40] + _SUFFIX)


def load(path: Path) -> jax.export.Exported | None:
    """The trace, or None if there is no sound one."""
    with contextlib.suppress(OSError), open(path, "rb") as file:
        digest, packed = file.read(32), file.read()
        if _is_private(os.fstat(file.fileno())) and _is_private(path.parent.stat()) and digest == _digest(path, packed):
            os.utime(path)
            return jax.export.deserialize(bytearray(zlib.decompress(packed)))
    return None


def save(path: Path, exported: jax.export.Exported) -> None:
    packed = zlib.compress(exported.serialize(), 1)
    with contextlib.suppress(OSError):
        handle, partial = tempfile.mkstemp(_SUFFIX, "partial-", path.parent)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(path, packed) + packed)
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
        trim(path.parent, MOST_BYTES)


def entries(directory: Path) -> list[tuple[float, int, Path]]:
    """When each was last used, its size and its path. The latest comes first."""
    found = []
    for path in (*directory.glob("*" + _SUFFIX), *directory.glob("xla/*-cache")):
        with contextlib.suppress(OSError):  # another process has just removed it
            found.append(((status := path.stat()).st_mtime, status.st_size, path))
    return sorted(found, reverse=True)


def trim(directory: Path, most_bytes: int) -> None:
    total = 0
    for _, size, path in entries(directory):
        if (total := total + size) >= most_bytes:
            with contextlib.suppress(OSError):
                path.unlink()


def _digest(path: Path, packed: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # on Windows, the user's cache is private and the mode says nothing
        return True
    return status.st_uid == os.getuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


class _ForeignError(Exception):
    """A program depends on code that is not ours, so our source does not tell when it is stale."""


def _described(value: Any) -> str:
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _described((value.node_data(), value.children()))
    if isinstance(value, tuple | list):
        return f"({','.join(map(_described, value))})"
    if isinstance(value, type | types.FunctionType):
        if _is_ours(value) or value in (tuple, list, dict, type(None), float, int, bool, complex):
            return f"{value.__module__}.{value.__qualname__}"
    elif isinstance(value, str | int | float | np.integer | np.dtype | None):
        return repr(value)
    raise _ForeignError


def _is_ours(value: Any) -> bool:
    """By where it is defined, since a user's module may have the name of one of ours."""
    module = sys.modules.get(value.__module__)
    path = Path(getattr(module, "__file__", None) or "")
    return getattr(module, value.__qualname__, None) is not None and any(map(path.is_relative_to, _FOLDERS))


@functools.cache
def _source() -> str:
    """Ours, and the versions of the libraries that it traces through."""
    digest = hashlib.sha256(str([metadata.version(name) for name in ("jax", "jaxlib", "numpy", "optax")]).encode())
    for folder in _FOLDERS:
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()
