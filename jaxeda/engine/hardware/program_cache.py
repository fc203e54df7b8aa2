"""Keeping compiled programs in the user's cache folder, so that a script compiles them once.

A file's name is JAX's own key for the whole computation, joined with the kind of processor. It holds a
checksum and then the program. Loading a program runs its code, so only a folder and files that nobody else
can write are read. Whatever goes wrong here costs a compilation, and nothing else.
"""

import contextlib
import functools
import hashlib
import os
import platform
import stat
import tempfile
import time
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import jax

from jaxeda import _jax_compat
from jaxeda._jax_compat import Options
from jaxeda.tracing.jaxpr_key import digest_of

VARIABLE = "JAXEDA_CACHE"
_OFF = ("0", "off", "false", "no", "")
MAX_BYTES = 2**29
_SUFFIX, _DRAFT_SUFFIX, _DRAFT_LIFE_SECONDS = ".program", ".draft", 3600
_CHECKSUM_BYTES = 32


def _is_private(status: os.stat_result) -> bool:
    """Whether only this user, or the superuser, can write it. Windows has no such bits to go by."""
    if not hasattr(os, "geteuid"):
        return True
    return status.st_uid in (0, os.geteuid()) and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """The cache's folder, which is made if need be. None if the cache is off, or the folder is not safe."""
    if os.environ.get(VARIABLE, "on").strip().lower() in _OFF:
        return None
    try:
        home = os.environ.get("XDG_CACHE_HOME", "")
        path = (Path(home) if os.path.isabs(home) else Path.home() / ".cache") / "jaxeda" / "programs"
        for made in (path.parent.parent, path.parent, path):
            made.mkdir(0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) and _is_private(path.parent.stat()) else None
    except (OSError, RuntimeError):
        return None


@functools.cache
def _processor() -> str:
    """What decides the instructions that XLA may use."""
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        wanted = ("model name", "flags", "Features", "CPU part", "isa")
        return "".join(sorted({line for line in lines if line.startswith(wanted)})) or platform.node()
    return f"{platform.machine()} {platform.processor()} {platform.node()}"


def _name(key: str, constants: Sequence[object]) -> str:
    return hashlib.sha256(f"{key} {digest_of(constants)} {_processor()}".encode()).hexdigest()


def _checksum(name: str, packed: bytes) -> bytes:
    """It covers the name, so that no file can pass for another."""
    return hashlib.sha256(name.encode() + packed).digest()


def _read(file: Path) -> bytes | None:
    # A pipe in the file's place must not make us wait.
    with open(
        os.open(file, os.O_RDONLY | getattr(os, "O_NONBLOCK", 0) | getattr(os, "O_BINARY", 0)), "rb"
    ) as opened:
        status = os.fstat(opened.fileno())
        if not (stat.S_ISREG(status.st_mode) and _is_private(status)):
            return None
        checksum, packed = opened.read(_CHECKSUM_BYTES), opened.read()
    if checksum != _checksum(file.name, packed):
        return None
    with contextlib.suppress(OSError):
        file.touch()  # the files that were used last are kept
    return zlib.decompress(packed)


def _write(file: Path, program: bytes) -> None:
    packed = zlib.compress(program, 1)
    if len(packed) > MAX_BYTES // 4:
        return
    descriptor, draft = tempfile.mkstemp(_DRAFT_SUFFIX, dir=file.parent)
    try:
        with open(descriptor, "wb") as opened:
            opened.write(_checksum(file.name, packed) + packed)
        os.replace(draft, file)
    finally:
        Path(draft).unlink(missing_ok=True)
    _trim(file.parent)


def _trim(path: Path) -> None:
    """Delete the files that were used longest ago, until the rest fit, and what killed processes left."""
    files = []
    for entry in os.scandir(path):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = entry.stat(follow_symlinks=False)
            if entry.name.endswith(_SUFFIX):
                files.append((status.st_mtime_ns, status.st_size, entry.path))
            elif entry.name.endswith(_DRAFT_SUFFIX) and status.st_mtime < time.time() - _DRAFT_LIFE_SECONDS:
                os.unlink(entry.path)
    total = 0
    for _, size, name in sorted(files, reverse=True):
        if (total := total + size) > MAX_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(name)


def _file_for(lowered: jax.stages.Lowered, options: Options) -> Path | None:
    with contextlib.suppress(Exception):
        if (path := folder()) and (found := _jax_compat.compilation_key(lowered, options)):
            return path / (_name(*found) + _SUFFIX)
    return None


def _keep(file: Path | None, program: Callable[[], bytes]) -> None:
    with contextlib.suppress(Exception):
        if file is not None:
            _write(file, program())


def serialized(lowered: jax.stages.Lowered, options: Options) -> bytes:
    """``lowered`` compiled, to be loaded on any core. It is from the cache, or else is put there."""
    file = _file_for(lowered, options)
    with contextlib.suppress(Exception):
        if file and (program := _read(file)):
            return program
    made = _jax_compat.serialized(lowered.compile(dict(options)))
    _keep(file, lambda: made)
    return made


def compiled(lowered: jax.stages.Lowered, options: Options) -> jax.stages.Compiled:
    """The same, loaded on the device that it was lowered for."""
    file = _file_for(lowered, options)
    with contextlib.suppress(Exception):
        if file and (program := _read(file)):
            return _jax_compat.deserialized(
                program, (lowered.in_tree, lowered.out_tree), _jax_compat.device_of(lowered)
            )
    made = lowered.compile(dict(options))
    _keep(file, lambda: _jax_compat.serialized(made))
    return made
