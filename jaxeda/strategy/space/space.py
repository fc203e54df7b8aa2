"""The search space: a pytree of variables, seen as one flat vector of floats in a box."""

import copy
import hashlib
import itertools
import warnings
from collections.abc import Hashable
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxeda._jax_compat import is_tracer
from jaxeda._types import Numbers, PyTree
from jaxeda.numerics.columns import columns, with_columns
from jaxeda.numerics.elementary import clamp
from jaxeda.numerics.linalg import nonfinite_rows
from jaxeda.strategy.space.arrays import as_array, is_numbers
from jaxeda.strategy.space.variables import Kind, Variables, declared

SPREAD_PER_WIDTH = 0.3
_MAX_STD_PER_WIDTH = 1 / 3  # as in pycma

# Points stay this far inside their dtype's range, so that sums over a population cannot overflow.
_HEADROOM = 2.0**-24

_BOUNDS, _START_BOX = ("lower", "upper", "_floor", "_ceiling"), ("init_lower", "init_upper")


def _example(path: Any, leaf: Any) -> np.ndarray:
    name = "solution" + jax.tree_util.keystr(path)
    if isinstance(leaf, Variables):
        if (labels := getattr(leaf, "labels", None)) and all(
            isinstance(label, int | float | np.number) for label in labels
        ):
            warnings.warn(
                f"{name} has the labels {labels}, but a strategy's solutions hold their indices; "
                f"write Categorical({len(labels)}) and look the label up, or use jaxeda.minimize",
                stacklevel=2,
            )
        return leaf.example()
    array = as_array(name, leaf)
    if not isinstance(array, np.ndarray):
        raise TypeError(f"{name} is traced; construct the strategy outside jit, or from NumPy arrays")
    if array.dtype.kind in "iu":
        raise TypeError(
            f"{name} has dtype {array.dtype}; cast it to floating-point, or declare it as "
            "jaxeda.Integer(low, high)"
        )
    array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype))
    if not np.isfinite(array.astype(np.float64)).all():
        raise ValueError(f"{name} holds NaN or an infinity: {array}; give finite values")
    array.flags.writeable = False
    return array


class Space:
    """A solution's variables as one flat vector, with their bounds. Its vectors have the length ``num_dims``.

    Inside a compiled program the numbers are traced, while the masks and ``has_bounds`` are constants.

    Attributes:
        origin: The flat ``solution``, moved into the box.
        lower, upper: The bounds, infinite where there are none.
        init_lower, init_upper: The box of a uniform start.
        boxed: Where that box is finite.
        free: Where the bounds differ.
        kinds: Each coordinate's ``Kind``. A discrete one holds whole numbers, and its bounds are its range.
        limits_std: Whether ``max_std`` applies. It is off only to replay a search that was made without it.
    """

    limits_std = True

    @np.errstate(all="ignore")
    def __init__(self, solution: PyTree, lower: PyTree, upper: PyTree) -> None:
        leaves, structure = jax.tree.flatten_with_path(solution, is_leaf=is_numbers)
        self._structure = cast(Any, structure)
        arrays = [_example(path, leaf) for path, leaf in leaves]
        variables = [
            declared(given if isinstance(given, Variables) else array)
            for (_, given), array in zip(leaves, arrays, strict=True)
        ]
        self._kinds = tuple(Kind.REAL if part is None else part.kind for part in variables)
        self._leaves = [jax.ShapeDtypeStruct(array.shape, array.dtype) for array in arrays]
        self._paths = [jax.tree_util.keystr(path) for path, _ in leaves]
        self._ends = list(itertools.accumulate(leaf.size for leaf in self._leaves))
        self.num_dims = self._ends[-1] if self._ends else 0
        if self.num_dims == 0:
            raise ValueError(f"solution is empty: {solution!r}; give an example, such as jnp.zeros(10)")
        if self._kinds.count(Kind.PERMUTATION) > 1:
            raise TypeError("solution has more than one Permutation; search one at a time")
        widths = [array.itemsize for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
        self.dtype = np.dtype(f"float{8 * max(4, *widths)}" if widths else jnp.result_type(float))
        self.solution = self._structure.unflatten(
            given if isinstance(given, Variables) else array
            for (_, given), array in zip(leaves, arrays, strict=True)
        )
        self._set_box(self._end("lower", lower, variables), self._end("upper", upper, variables))

    def _end(self, name: str, given: PyTree, variables: list[Variables | None]) -> np.ndarray:
        """A bound of every coordinate. One number is for the real ones, as the others have their ranges."""
        bound = self._bound(name, given, -np.inf if name == "lower" else np.inf)
        is_general = np.ndim(given) == 0 if jax.tree_util.all_leaves([given]) else False
        for path, piece, part in zip(self._paths, self._pieces(bound), variables, strict=True):
            if part is None:
                continue
            own = np.broadcast_to(part.low if name == "lower" else part.high, part.shape).ravel()
            if not (is_general and Kind.REAL in self._kinds) and (np.isfinite(piece) & (piece != own)).any():
                raise ValueError(f"{name}{path} is {piece}, but {part} has its own range; give None there")
            if np.abs(own).max() > (most := 2 ** (np.finfo(self.dtype).nmant + 1)):
                raise ValueError(
                    f"solution{path} is {part}, but {self.dtype} holds whole numbers only up to {most:,}; "
                    "narrow it, or turn on jax_enable_x64 and give the real leaves float64"
                )
            piece[:] = own
        return bound

    @property
    def kinds(self) -> np.ndarray:
        return np.repeat(np.array(self._kinds, np.int8), [leaf.size for leaf in self._leaves])

    @property
    def kinds_held(self) -> set[Kind]:
        return set(self._kinds)

    @property
    def has_discrete(self) -> bool:
        return any(self._kinds)

    def num_values(self) -> np.ndarray:
        """The number of values of each discrete coordinate, and 1 for a real one. Not for a program."""
        return np.where(self.kinds > 0, self.upper.astype(float) - self.lower + 1, 1).astype(np.int64)

    def _bound(self, name: str, given: PyTree, absent: float) -> np.ndarray:
        bound = self.per_coordinate(name, given, absent)
        if is_tracer(bound):
            raise TypeError(f"{name} is traced; construct the strategy outside jit, or from NumPy arrays")
        if np.isnan(bound).any() or (bound == -absent).any():
            raise ValueError(f"{name} is {given!r}; give numbers, with None or {absent} for no bound")
        return bound

    def _set_box(self, lower: np.ndarray, upper: np.ndarray) -> None:
        if (lower > upper).any():
            at = int(np.argmax(lower > upper))
            raise ValueError(
                f"lower is above upper at coordinate {at}: {lower[at]} > {upper[at]}; swap or widen them"
            )
        self.lower, self.upper = self._round_inward(lower, upper)
        self.free = self.lower < self.upper
        self.has_bounds = bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())
        self._set_start_box(self.lower, self.upper)
        limit = np.concatenate([np.full(leaf.size, self._limit(leaf.dtype)) for leaf in self._leaves])
        self._floor, self._ceiling = self._round_inward(lower.clip(-limit, limit), upper.clip(-limit, limit))
        flat = self.ravel("solution", self.solution)
        self.origin = flat.clip(self._floor, self._ceiling)

    def _set_start_box(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self.boxed = (np.abs(lower) <= self._limit(self.dtype)) & (np.abs(upper) <= self._limit(self.dtype))
        self.init_lower = np.where(self.boxed, lower, 0).astype(self.dtype)
        self.init_upper = np.where(self.boxed, upper, 0).astype(self.dtype)

    def _held_as(self, dtype: np.dtype) -> np.dtype:
        return dtype if jnp.issubdtype(dtype, jnp.floating) else self.dtype

    def _limit(self, dtype: np.dtype) -> float:
        dtype = self._held_as(dtype)
        return min(float(jnp.finfo(dtype).max), float(np.finfo(self.dtype).max) * _HEADROOM)

    def _round_inward(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Bounds that each leaf's dtype can hold, so that casting a point cannot take it outside."""
        lows, highs = [], []
        for leaf, low, high in zip(self._leaves, self._pieces(lower), self._pieces(upper), strict=True):
            dtype = self._held_as(leaf.dtype)
            near_low, near_high = low.astype(dtype), high.astype(dtype)
            above = np.nextafter(near_low, dtype.type(np.inf))
            below = np.nextafter(near_high, dtype.type(-np.inf))
            inner_low = np.where(near_low.astype(np.float64) < low, above, near_low)
            inner_high = np.where(near_high.astype(np.float64) > high, below, near_high)
            crossed = inner_low > inner_high
            lows.append(np.where(crossed, near_low, inner_low).astype(self.dtype))
            highs.append(np.where(crossed, near_low, inner_high).astype(self.dtype))
        return np.concatenate(lows), np.concatenate(highs)

    def _pieces(self, flat: Any) -> list[Any]:
        return [flat[..., start:end] for start, end in itertools.pairwise([0, *self._ends])]

    @property
    def num_free(self) -> int:
        """The coordinates that a model has. A fixed one would shorten the paths that set a step size."""
        return int(self.free.sum()) or self.num_dims

    def free_part(self, x: Any, free: np.ndarray | None = None) -> Any:
        free = self.free if free is None else free
        return x if free.all() or not free.any() else x[..., np.flatnonzero(free)]

    def from_free_part(self, x: Array, free: np.ndarray | None = None) -> Array:
        """``x`` with zeros for the other coordinates."""
        if x.shape[-1] == self.num_dims:
            return x
        places = np.flatnonzero(self.free if free is None else free)
        return jnp.zeros((*x.shape[:-1], self.num_dims), x.dtype).at[..., places].set(x)

    @property
    def finite_box(self) -> tuple[np.ndarray, np.ndarray]:
        """The bounds, and where there are none, the furthest that a point may go."""
        return self._floor, self._ceiling

    @property
    def default_spread(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            widths = self.init_upper - self.init_lower + (self.free & (self.kinds > 0))
            spread = np.where(self.boxed, SPREAD_PER_WIDTH * widths, 1).astype(self.dtype)
        return spread

    @property
    def max_std(self) -> Numbers | None:
        """The largest deviation for a model that searches the function mirrored in the bounds, if any.

        That function is periodic. To a wider model it looks like noise, and nothing draws the model back.
        """
        if not (self.has_bounds and self.limits_std):
            return None
        with np.errstate(over="ignore"):
            return _MAX_STD_PER_WIDTH * (self.upper - self.lower + (self.kinds > 0).astype(self.dtype))

    def without_std_limit(self) -> Self:
        space = copy.copy(self)
        space.limits_std = False
        return space

    @np.errstate(all="ignore")
    def with_box(self, lower: Numbers, upper: Numbers, init_lower: Numbers, init_upper: Numbers) -> Self:
        """This space with a problem's flat bounds and starting box."""
        space = copy.copy(self)
        space._set_box(np.asarray(lower), np.asarray(upper))
        space._set_start_box(np.asarray(init_lower), np.asarray(init_upper))
        return space

    @property
    def _varying(self) -> tuple[str, ...]:
        """The vectors that the structure leaves open."""
        return ("origin", *_BOUNDS * self.has_bounds, *_START_BOX * bool(self.boxed.any()))

    def structure(self) -> Hashable:
        """A value that is equal for the spaces that one compiled program can serve."""
        masks = (np.packbits(mask).tobytes() for mask in (self.boxed, self.free))
        return self._structure, tuple(self._leaves), self._kinds, self.has_bounds, self.limits_std, *masks

    def numbers(self) -> list[Numbers]:
        """What tells this space from the others of its structure."""
        return [getattr(self, name) for name in self._varying]

    def with_numbers(self, numbers: list[Array] | list[None]) -> Self:
        """This structure with other ``numbers``, which may be traced. It has no ``solution``."""
        space = copy.copy(self)
        vars(space).pop("solution", None)
        vars(space).update(zip(self._varying, numbers, strict=True))
        return space

    def fingerprint(self) -> Hashable:
        """A value that is equal for equal spaces."""
        digest = hashlib.sha256()
        for vector in self.numbers():
            digest.update((np.asarray(vector) + 0).tobytes())  # adding 0 turns -0.0 into 0.0
        return self.structure(), digest.digest()

    def _match(self, name: str, tree: PyTree) -> list[Any]:
        try:
            return self._structure.flatten_up_to(tree)
        except (ValueError, TypeError) as error:
            raise ValueError(
                f"{name} has the structure {jax.tree.structure(tree)}; "
                f"make it like solution: {self._structure}"
            ) from error

    def per_coordinate(self, name: str, value: PyTree, absent: float | None = None) -> Any:
        """A flat vector from a scalar, or from a pytree like the solution whose leaves may be scalars."""
        whole = value is None or (jax.tree_util.all_leaves([value]) and np.ndim(value) == 0)
        parts = [value] * len(self._leaves) if whole else self._match(name, value)
        arrays = []
        for path, leaf, part in zip(self._paths, self._leaves, parts, strict=True):
            array = as_array(name + path, absent if part is None else part)
            if array.shape not in ((), leaf.shape):
                raise ValueError(
                    f"{name}{path} has shape {array.shape}; "
                    f"give a scalar or the solution's shape {leaf.shape}"
                )
            arrays.append(array)
        traced = any(is_tracer(array) for array in arrays)
        xp, dtype = (jnp, self.dtype) if traced else (np, np.float64)
        pairs = zip(arrays, self._leaves, strict=True)
        return xp.concatenate([xp.broadcast_to(a, leaf.shape).ravel().astype(dtype) for a, leaf in pairs])

    @np.errstate(all="ignore")
    def ravel(self, name: str, tree: PyTree, batch_ndim: int | None = 0) -> Any:
        """``tree`` as flat rows behind ``batch_ndim`` leading axes (None: as many as it has)."""
        parts = (part.example() if isinstance(part, Variables) else part for part in self._match(name, tree))
        arrays = [as_array(name, part) for part in parts]
        if batch_ndim is None:
            batch_ndim = max(arrays[0].ndim - self._leaves[0].ndim, 0)
        batch = arrays[0].shape[:batch_ndim]
        rows = []
        for path, leaf, array in zip(self._paths, self._leaves, arrays, strict=True):
            if len(batch) != batch_ndim or array.shape != batch + leaf.shape:
                wanted = "the solution's shape" if batch_ndim == 0 else "one row per point, each of shape"
                raise ValueError(f"{name}{path} has shape {array.shape}; it needs {wanted} {leaf.shape}")
            rows.append(array.reshape(*batch, leaf.size).astype(self.dtype))
        traced = any(is_tracer(row) for row in rows)
        return (jnp if traced else np).concatenate(rows, axis=-1)

    def finite_rows(self, name: str, tree: PyTree, batch_ndim: int | None = 0) -> Numbers:
        """``ravel``, which refuses NaN and infinities unless they are traced."""
        rows = self.ravel(name, tree, batch_ndim)
        if isinstance(rows, np.ndarray) and not np.isfinite(rows).all():
            raise ValueError(f"{name} holds NaN or an infinity: {tree}; give finite values")
        if self.has_discrete and isinstance(rows, np.ndarray) and not np.all(self.is_valid(rows)):
            raise ValueError(f"{name} is {tree}; give its discrete variables values that they can take")
        return rows

    def types(self, *batch: int) -> PyTree:
        """The shapes and dtypes of a solution, behind the axes ``batch``."""
        return self._structure.unflatten(
            jax.ShapeDtypeStruct((*batch, *leaf.shape), leaf.dtype) for leaf in self._leaves
        )

    def unravel(self, flat: Array) -> PyTree:
        """The pytree of ``flat``, keeping its leading axes."""
        pieces = zip(self._pieces(flat), self._leaves, strict=True)
        return self._structure.unflatten(
            [piece.reshape(flat.shape[:-1] + leaf.shape).astype(leaf.dtype) for piece, leaf in pieces]
        )

    def holds(self, points: Array) -> Array:
        """Which rows are inside the bounds. A point on a bound may be a rounding outside the inner one."""
        slack = jnp.finfo(self.dtype).eps * jnp.abs(points)
        return (jnp.abs(self.clip(points) - points) <= slack).all(axis=-1)

    def is_valid(self, points: Numbers) -> Array:
        """Which rows are finite, and have in each discrete coordinate a value that it can take."""
        finite = ~nonfinite_rows(jnp.asarray(points))
        if not self.has_discrete:
            return finite
        return finite & jnp.all((self.nearest(jnp.asarray(points)) == points) | (self.kinds == 0), axis=-1)

    def nearest(self, x: Array) -> Array:
        """A valid point near any ``x``. For a permutation, that is the ranks of its numbers."""
        if Kind.PERMUTATION in self._kinds:
            return jnp.argsort(jnp.argsort(x, axis=-1), axis=-1).astype(self.dtype)
        return self.admit(x) if self.has_discrete else x

    def clip(self, x: Array) -> Array:
        """The nearest point of ``finite_box``. NaN stays, so that the engine can see it."""
        return clamp(x, self._floor, self._ceiling)

    def without_nan(self, x: Array) -> Array:
        """``x`` with the origin's coordinates in place of NaN, so that it is safe to evaluate."""
        return jnp.where(jnp.isnan(x), self.origin, x)

    @property
    def _has_one_precision(self) -> bool:
        return all(self._held_as(leaf.dtype) == self.dtype for leaf in self._leaves)

    def admit(self, x: Array) -> Array:
        """``x`` as the objective will see it: in the box, and rounded to each leaf's dtype."""
        x = self.clip(x.astype(self.dtype))
        if self.has_discrete:
            x = jnp.where(self.kinds > 0, jnp.rint(x), x)
        if self._has_one_precision:
            return x
        formats = [jnp.finfo(self._held_as(leaf.dtype)) for leaf in self._leaves]
        pieces = zip(self._pieces(x), formats, strict=True)
        # XLA may drop a cast down and up again, but not reduce_precision.
        return jnp.concatenate([jax.lax.reduce_precision(p, f.nexp, f.nmant) for p, f in pieces], axis=-1)

    def admit_with_columns(self, rows: Array, variables: Array, values: Array) -> tuple[Array, Array]:
        """``with_columns``, admitted and without NaN in one pass; and which rows had NaN in ``values``."""
        origin, *box = (columns(part, variables) for part in (self.origin, self._floor, self._ceiling))
        inside = clamp(values, *box).astype(self.dtype)
        had_nan = nonfinite_rows(jnp.where(variables < self.num_dims, inside, 0))
        if self.has_discrete or not self._has_one_precision:
            return self.admit(self.without_nan(with_columns(rows, variables, values))), had_nan
        inside = jnp.where(jnp.isnan(inside), origin, inside)
        return with_columns(self.admit(self.without_nan(rows)), variables, inside), had_nan
