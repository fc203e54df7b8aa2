"""The organisers' constants, which ship with the package. See ``data/README.md``."""

from importlib import resources

import numpy as np


def load(suite: str, name: str) -> np.ndarray:
    with (
        (resources.files("jaxeda.problems") / "data" / f"{suite}.npz").open("rb") as file,
        np.load(file) as arrays,
    ):
        return arrays[name]
