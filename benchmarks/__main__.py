"""The whole comparison on the default device, written as tables and a plot."""

import argparse
import importlib
import platform
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks.harness import Table

PARTS = (
    "gsm_geda",
    "libraries",
    "pypop",
    "multiobjective",
    "coevolution",
    "engine",
    "memory",
    "primitives",
    "cores",
    "first_call",
)


def draw(ratios: dict[str, np.ndarray], title: str, file: Path) -> None:
    figure = Figure((8, 1 + 0.25 * len(ratios)), layout="constrained")
    axes = figure.subplots()
    low, middle, high = np.transpose([np.quantile(rounds, [0, 0.5, 1]) for rounds in ratios.values()])
    axes.errorbar(middle, list(ratios), xerr=[middle - low, high - middle], fmt="o")
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="the peer's time over jaxeda's (median and range)", title=title)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.savefig(file, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument(
        "--out", type=Path, default=Path("results/benchmarks"), help="the manual's is docs/measured"
    )
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    version = ".".join(map(str, jax.__version_info__[:2]))
    stem = f"{jax.default_backend()}-jax-{version}"
    title = f"JAX {jax.__version__}, Python {platform.python_version()}, {jax.devices()[0].device_kind}"
    head = f"# {title}\n\nWritten by `python -m benchmarks`. Times are medians over rounds.\n"
    tables: list[Table] = []
    for part in options.parts:
        for table in importlib.import_module(f"benchmarks.{part}").tables():
            print(table, flush=True)
            tables.append(table)
            (options.out / f"{stem}.md").write_text("\n".join([head, *map(str, tables)]), "utf-8")
        if ratios := {name: ratio for table in tables for name, ratio in table.ratios.items()}:
            draw(ratios, title, options.out / f"{stem}.png")


if __name__ == "__main__":
    main()
