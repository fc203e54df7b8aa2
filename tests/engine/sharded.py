"""A user's program for the tests of devices: OUT DEVICES [PORT PROCESS]."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxeda
from jaxeda.algorithms import GSM_GEDA


def run(**options):
    starts = {"x": np.linspace(-4, 4, 33).reshape(11, 3)}
    es = GSM_GEDA(20, {"x": np.zeros(3)}, lower=-5, upper=5)
    return jaxeda.run(es, sphere, 0, num_runs=11, max_evals=200, start=starts, **options)


def sphere(solution):
    return jnp.sum((solution["x"] - 1) ** 2)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    out, devices, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            cluster_detection_method="deactivate",
            coordinator_bind_address=address,
        )
        if cluster[1] == "1":  # a smaller host, which holds one run at a time on each device
            jaxeda.engine.hardware.memory.of_host = lambda: 40_000
        results = [run(checkpoint=f"{out}/run.npz") for _ in range(2)]
    else:
        results = [run(), run(devices=2), jax.jit(lambda: run(devices=jax.devices()[:3]))()]
    np.save(f"{out}/{jax.process_index()}.npy", [result.history_fitness for result in results])
