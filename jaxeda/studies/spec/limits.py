"""Sizes past which a study is refused, before anything is built for it."""

MAX_DIMS, MAX_RUNS, MAX_CELLS = 10_000_000, 1_000_000, 100_000
MAX_STORED = 2**31  # a cell keeps the best solution of every run


def check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise ValueError(f"the study has {count:,} cells or more, and the limit is {MAX_CELLS:,}; split it")


def check_stored(runs: int, dims: int) -> None:
    if runs * dims > MAX_STORED:
        raise ValueError(
            f"runs is {runs:,} and dims is {dims:,}; lower one until their product is at most {MAX_STORED:,}"
        )
