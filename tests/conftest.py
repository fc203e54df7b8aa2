import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)
# Compilation is most of the suite's time, and each worker has one core.
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")
_flags = "--xla_cpu_parallel_codegen_split_count=1 --xla_backend_optimization_level=1"
os.environ.setdefault(
    "XLA_FLAGS", _flags + " --xla_cpu_use_fusion_emitters=false" * (jax.__version_info__ < (0, 11))
)

# Values computed by the CEC organisers' own code, which are not ours to ship.
ORACLES = Path(os.environ.get("JAXEDA_ORACLES", Path(__file__).parents[2] / "shared" / "oracles"))


@pytest.fixture
def oracles():
    if not ORACLES.is_dir():
        pytest.skip("set JAXEDA_ORACLES to the folder of the organisers' reference values")
    return ORACLES


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def compilations():
    """The list of programs compiled during the test."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)
