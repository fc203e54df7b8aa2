import os
from pathlib import Path

import jax
import pytest

jax.config.update("jax_enable_x64", True)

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
