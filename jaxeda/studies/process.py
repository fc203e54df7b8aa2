"""Setting up the command's process: precision, cores, the compilation cache and other hosts."""

import _thread
import contextlib
import os
import re
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import jax

from jaxeda._checks import whole_number
from jaxeda._jax_compat import CACHE_UNREADABLE, CACHE_UNWRITABLE
from jaxeda.engine.hardware.devices import use_all_cores
from jaxeda.studies.spec.typed import count

_SECONDS_TO_MISS_A_HOST = 20


def _repeat_lost_interrupts() -> None:
    """Python drops a Ctrl-C that lands in JAX's garbage-collection callback, so send it again."""
    report = sys.unraisablehook

    def hook(unraisable: Any) -> None:
        if unraisable.exc_type is KeyboardInterrupt:
            threading.Timer(0.05, _thread.interrupt_main).start()
        else:
            report(unraisable)

    sys.unraisablehook = hook


def _mend_damaged_cache(is_ours: bool) -> None:
    """A cache that is damaged or cannot be written costs a compilation, and nothing else.

    JAX never replaces an entry, and its warning names only the program, so all of that program's go.
    """
    warnings.filterwarnings("ignore", CACHE_UNWRITABLE)
    warnings.filterwarnings("always" if is_ours else "ignore", CACHE_UNREADABLE)
    show = warnings.showwarning

    def delete_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if (found := re.match(CACHE_UNREADABLE, str(message))) is None:
            return show(message, *details, **named)
        for entry in Path(jax.config.values["jax_compilation_cache_dir"]).glob(f"{found[1]}-*-cache"):
            with contextlib.suppress(OSError):
                entry.unlink()

    warnings.showwarning = delete_or_show


def configure() -> None:
    _repeat_lost_interrupts()
    jax.config.update("jax_enable_x64", True)
    if jax.config.values["jax_num_cpu_devices"] < 0 and "host_platform_device_count" not in os.environ.get(
        "XLA_FLAGS", ""
    ):
        with contextlib.suppress(RuntimeError):  # called from a program that has begun to compute
            use_all_cores()
    # Asynchronous dispatch would put a study's workers in one queue.
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))
        jax.config.update("jax_compilation_cache_dir", str(home / "jaxeda"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    _mend_damaged_cache("JAX_COMPILATION_CACHE_DIR" not in os.environ)


def join_others(distributed: bool, coordinator: Any, num_processes: Any, process_id: Any) -> None:
    """Start ``jax.distributed`` as the flags of these names ask, if they do."""
    given = [coordinator, num_processes, process_id]
    if given == [None] * 3:
        if distributed:
            jax.distributed.initialize(heartbeat_timeout_seconds=_SECONDS_TO_MISS_A_HOST)
        return
    if None in given:
        raise ValueError("--coordinator, --num-processes and --process-id go together; give all three")
    size = count("--num-processes", num_processes)
    number = whole_number("--process-id", count("--process-id", process_id, 0), 0, size - 1)
    if not re.fullmatch(r".+:\d+", coordinator):
        raise ValueError(f"--coordinator is {coordinator!r}; write HOST:PORT, such as node1:9911")
    jax.distributed.initialize(
        coordinator,
        size,
        number,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        heartbeat_timeout_seconds=_SECONDS_TO_MISS_A_HOST,
    )
