"""Compiled executables on disk, so that a later process neither traces nor compiles them.

Whoever can write an entry can run code as its reader, so entries and their directory must be
writable by the current user only. After any failure here, the caller compiles again.
"""

import functools
import hashlib
import os
import pickle
import platform
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from gee2jax.errors import DataError

CACHE_VARIABLE = "GEE2JAX_CACHE"
MAX_CACHE_BYTES = 2**28

_DISABLING_VALUES = ("off", "0", "false", "no", "none")
_JAX_SETTINGS = ("default_matmul_precision", "default_prng_impl", "threefry_partitionable")
_ENTRY_SUFFIX, _TEMPORARY_SUFFIX = ".program", ".program-part"
_PACKAGE_DIRECTORY = Path(__file__).parents[1]
_IMPORT_TIME = time.time()
_enabled_directory: Path | None = None


def enable_cache(path: str | os.PathLike[str] | None = None) -> Path:
    """Keep on disk the programs that `solve` and your own JAX code compile, too.

    Every other program is kept there without this call. It moves those to the same folder, and
    turns on JAX's persistent cache for the whole process. Whoever can write to the folder can run
    code as you, so a folder that others can write to is refused.

    Args:
        path: The folder. The default is the one in `GEE2JAX_CACHE`, or else `gee2jax` in your own
            cache folder.

    Returns:
        The folder in use.

    Examples:
        >>> gj.enable_cache("programs").name
        'programs'
    """
    from jax.experimental.compilation_cache import compilation_cache

    global _enabled_directory
    directory = (
        (_get_environment_directory() or _get_default_directory())
        if path is None
        else Path(path).expanduser()
    )
    directory = directory.absolute()
    try:
        directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise DataError(f"enable_cache: {error}. Give a folder that you can write to.") from error
    if not _is_private(directory.stat()):
        raise DataError(
            f"enable_cache: others can write to {directory}, and could run code as you. "
            "Give a folder of your own, with `chmod 700`."
        )
    compilation_cache.reset_cache()
    jax.config.update("jax_compilation_cache_dir", str(directory))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    _enabled_directory = directory
    return directory


def load_executable(name: Any) -> Any:
    """The named executable, or None."""
    with suppress(Exception):  # a reader of damaged or foreign bytes can raise anything
        from jax.experimental.serialize_executable import deserialize_and_load

        with (path := _get_entry_path(name)).open("rb") as file:
            is_private = _is_private(os.fstat(file.fileno()))
            checksum, body = file.read(32), file.read()
        if is_private and checksum == _compute_checksum(path, body):
            with suppress(OSError):
                os.utime(path)
            device = get_default_device()
            code, inputs, outputs = pickle.loads(body)
            return deserialize_and_load(code, inputs, outputs, device.client, [device])
    return None


def store_executable(name: Any, executable: Any) -> None:
    """An entry appears whole or not at all, since processes share the directory."""
    with suppress(Exception):  # a full disk, or a backend that cannot serialize
        from jax.experimental.serialize_executable import serialize

        path = _get_entry_path(name)
        body = pickle.dumps(serialize(executable))
        handle, temporary_path = tempfile.mkstemp(_TEMPORARY_SUFFIX, dir=path.parent)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_compute_checksum(path, body) + body)
            os.replace(temporary_path, path)
        finally:
            Path(temporary_path).unlink(missing_ok=True)
        _evict_entries(path.parent)


def is_writable() -> bool:
    with suppress(OSError, RuntimeError):  # the latter, if the user has no home directory
        return os.access(_get_entry_path(None).parent, os.W_OK)
    return False


def get_jax_settings() -> tuple[Any, ...]:
    """What a caller can change in JAX that changes an executable."""
    return tuple(getattr(jax.config, f"jax_{name}") for name in _JAX_SETTINGS)


@contextmanager
def apply_jax_settings(values: tuple[Any, ...]) -> Iterator[None]:
    """Apply the result of `get_jax_settings` in another thread."""
    with ExitStack() as stack:
        for name, value in zip(_JAX_SETTINGS, values, strict=True):
            stack.enter_context(getattr(jax, name)(value))
        yield


def get_default_device() -> Any:
    setting = jax.default_device.value
    return setting if isinstance(setting, jax.Device) else jax.local_devices(backend=setting)[0]


def _get_default_directory() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "gee2jax")


def _get_environment_directory() -> Path | None:
    """The environment's choice of directory; None turns the cache off."""
    value = os.environ.get(CACHE_VARIABLE, "").strip()
    if value.casefold() in _DISABLING_VALUES:
        return None
    return Path(value).expanduser() if value else _get_default_directory()


def _is_private(status: os.stat_result) -> bool:
    return sys.platform == "win32" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _get_entry_path(name: Any) -> Path:
    """Raises `OSError` if there is no directory to trust."""
    if (directory := _enabled_directory or _get_environment_directory()) is None:
        raise OSError("the cache is off")
    directory.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not _is_private(directory.stat()):
        raise OSError("others can write to the directory")
    device = get_default_device()
    key = (
        name,
        _hash_source(),
        _get_versions(),
        _describe_processor(),
        get_jax_settings(),
        os.environ.get("XLA_FLAGS"),
    )
    hardware = device.id, device.device_kind, device.client.platform_version
    return directory / (
        hashlib.sha256(repr((key, hardware)).encode()).hexdigest()[:40] + _ENTRY_SUFFIX
    )


def _compute_checksum(path: Path, body: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + body).digest()


@functools.cache
def _hash_source() -> str:
    """A digest of the package. Raises `OSError` unless the files are those that were imported."""
    digest, files = hashlib.sha256(), sorted(_PACKAGE_DIRECTORY.rglob("*.py"))
    for file in files:
        digest.update(file.relative_to(_PACKAGE_DIRECTORY).as_posix().encode() + file.read_bytes())
    if not files or any(file.stat().st_ctime > _IMPORT_TIME for file in files):
        raise OSError("the source is gone, or has changed")
    return digest.hexdigest()


def _get_versions() -> tuple[str, ...]:
    return jax.__version__, jaxlib.__version__, np.__version__, sys.version


@functools.cache
def _describe_processor() -> tuple[str, ...]:
    """Its features or, where the system does not list them, the machine's own name."""
    with suppress(OSError), open("/proc/cpuinfo") as file:
        prefixes = "model name", "flags", "Features", "CPU part"
        if lines := [line for line in takewhile(str.strip, file) if line.startswith(prefixes)]:
            return platform.machine(), *lines
    return platform.machine(), platform.system(), platform.node()


def _evict_entries(directory: Path) -> None:
    """Remove the entries that have gone unused longest, and no file of anyone else's."""
    entries = []
    for path in directory.iterdir():
        if path.name.endswith((_ENTRY_SUFFIX, _TEMPORARY_SUFFIX)):
            with suppress(OSError):  # another process may have removed it
                status = path.stat()
                entries.append((status.st_mtime, status.st_size, path))
    remaining_bytes = MAX_CACHE_BYTES
    for _, size, path in sorted(entries, reverse=True):
        if (remaining_bytes := remaining_bytes - size) < 0:
            path.unlink(missing_ok=True)
