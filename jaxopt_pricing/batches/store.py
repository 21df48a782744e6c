"""Compiled programs on disk. An entry is code, so it is trusted only if nobody but the user could have written it."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import stat
import sys
import tempfile
import types
import zlib
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
import platformdirs
from jax.experimental import serialize_executable

from jaxopt_pricing.errors import warn

MOST_BYTES = 500_000_000
_FOLDERS = tuple(Path(__file__).parents[2] / name for name in ("jaxopt_pricing", "calibration"))
_SUFFIX = ".compiled"
_SETTINGS = ("jax_threefry_partitionable",)

_directory: Path | None = None


def keep_compiled(directory: str | os.PathLike[str] | None = None) -> None:
    """From now on, keep compiled code on disk, so that a later process neither traces nor compiles it again.

    An entry serves only the same source, versions, device and precision. Your own models and functions are never
    stored, and neither is anything under your own `jit`, `grad` or `vmap`. The oldest entries go past 500 MB.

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
        if not _is_private(_directory.stat()):
            warn(
                f"Compiled code is not kept in {_directory}: it is not yours, or others can write to it.",
                RuntimeWarning,
            )
            _directory = None


def default_directory() -> Path:
    return platformdirs.user_cache_path("jaxopt-pricing")


def is_kept() -> bool:
    return _directory is not None


@contextlib.contextmanager
def restored() -> Iterator[None]:
    """Nothing is kept in here unless it is asked for, and afterwards all is as it was."""
    global _directory
    before, _directory = _directory, None
    try:
        yield
    finally:
        _directory = before


def path_for(*parts: Any) -> Path | None:
    """Where the program that these parts define belongs, or None if it must not be stored."""
    if _directory is None or jax.process_count() > 1:
        return None
    try:
        description = _described((parts, [str(jax.config.values.get(name)) for name in _SETTINGS]))
    except _ForeignError:
        return None
    surroundings = _source(), _machine(), os.environ.get("XLA_FLAGS")
    return _directory / (hashlib.sha256(f"{surroundings}{description}".encode()).hexdigest()[:40] + _SUFFIX)


def load(path: Path) -> Any:
    """The executable, or None if there is no sound one."""
    try:
        with open(path, "rb") as file:
            if not (_is_private(os.fstat(file.fileno())) and _is_private(path.parent.stat())):
                return None
            digest, packed = file.read(32), file.read()
        if digest != _digest(path, packed):
            return None
        payload = zlib.decompress(packed)
        if b"lapack_" in payload:  # JAX finds those routines only when it first lowers one
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(1))
        code, inputs, outputs = pickle.loads(payload)
        executable = serialize_executable.deserialize_and_load(
            code, inputs, outputs, execution_devices=jax.devices()[:1]
        )
    except Exception:  # whatever is wrong with it, compiling again mends it
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return executable


def save(path: Path, executable: Any) -> None:
    if len(executable.runtime_executable().local_devices()) > 1:
        return
    with contextlib.suppress(
        OSError, ValueError, NotImplementedError, pickle.PicklingError, jax.errors.JaxRuntimeError
    ):
        packed = zlib.compress(pickle.dumps(serialize_executable.serialize(executable)), 1)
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
    for path in directory.glob("*" + _SUFFIX):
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
    digest = hashlib.sha256()
    for folder in _FOLDERS:
        for path in sorted(folder.rglob("*.py")):
            digest.update(path.name.encode() + path.read_bytes())
    return digest.hexdigest()


@functools.cache
def _machine() -> str:
    device, features = jax.devices()[0], platform.machine()
    try:
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
        features += str([line for line in lines if line.startswith(("model", "flags", "Features", "CPU part"))])
    except OSError:
        features += platform.processor() + platform.node()
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__, metadata.version("optax")
    return str((versions, device.device_kind, device.client.platform_version, jax.device_count(), features))
