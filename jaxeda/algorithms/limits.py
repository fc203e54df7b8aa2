"""Sizes past which an algorithm is refused, before anything is allocated."""

from jaxeda.strategy import Strategy

MAX_FULL_COVARIANCE_DIMS = 20_000


def check_full_covariance_fits(strategy: Strategy) -> None:
    if strategy.num_dims > MAX_FULL_COVARIANCE_DIMS:
        raise ValueError(
            f"solution has {strategy.num_dims:,} dimensions, but {type(strategy).__name__} keeps a full "
            f"covariance matrix and takes at most {MAX_FULL_COVARIANCE_DIMS:,}; use DECC_CLV or SaNSDE"
        )
