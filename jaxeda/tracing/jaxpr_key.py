"""A jaxpr as a value, which is equal for two traces of the same computation."""

import hashlib
import re
import weakref
from collections.abc import Hashable, Iterable
from functools import cached_property

import jax
import numpy as np

from jaxeda._jax_compat import Jaxpr, constants_of, is_jaxpr, listing, outside_any_trace
from jaxeda.tracing.callbacks import Callback


def digest_of(arrays: Iterable[object]) -> str:
    """A hash of the arrays' shapes, dtypes and numbers."""
    digest = hashlib.sha256()
    for given in arrays:
        is_key = isinstance(given, jax.Array) and jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key)
        with outside_any_trace():
            array = np.asarray(jax.random.key_data(given) if is_key else given)  # type: ignore[arg-type]
        digest.update(f"{array.dtype}{array.shape}".encode())
        digest.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return digest.hexdigest()


class JaxprKey:
    """A computation in a form that can be hashed and compared.

    Attributes:
        longest_sum: The most terms that one of its sums or products has, outside the library's own functions.
    """

    def __init__(self, parts: Hashable, longest_sum: int = 0) -> None:
        self._parts, self._hash, self.longest_sum = parts, hash(parts), longest_sum

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, JaxprKey) and self._parts == other._parts)

    @cached_property
    def digest(self) -> str:
        """A hash that is the same in every process with this version of JAX."""
        return hashlib.sha256(re.sub(r" at 0x\w+", "", repr(self._parts)).encode()).hexdigest()

    def __repr__(self) -> str:
        return self.digest


class _BuiltIn(JaxprKey):
    """The key of a library function. Tuning it in a later release must not change a checkpoint's digest."""

    def __repr__(self) -> str:
        return "built in"


_inner_keys: weakref.WeakKeyDictionary[Jaxpr, JaxprKey] = weakref.WeakKeyDictionary()


def _inner_key(inner: Jaxpr) -> JaxprKey:
    if (found := _inner_keys.get(inner)) is None:
        body = key_of(inner)
        found = _inner_keys[inner] = JaxprKey((body, digest_of(constants_of(inner))), body.longest_sum)
    return found


def _parameter(value: object, inner: list[JaxprKey]) -> Hashable:
    if isinstance(value, tuple | list):
        return tuple(_parameter(item, inner) for item in value)
    if isinstance(value, int | str | None):
        return value
    if is_jaxpr(value):
        inner.append(_inner_key(value))
        return inner[-1]
    if isinstance(value, np.ndarray | jax.Array):
        return digest_of([value])
    if isinstance(value, float):
        return repr(value)  # which tells the zeros apart, and makes NaN equal to itself
    if callable(value) and not isinstance(value, type | jax.sharding.Mesh):
        return Callback(value)
    return value if isinstance(value, Hashable) else Callback(value)


def key_of(jaxpr: Jaxpr) -> JaxprKey:
    """The key of ``jaxpr``, in which the names of functions and variables play no part."""
    inputs, operations, outputs = listing(jaxpr)
    parts: list[Hashable] = []
    longest = 0
    for operation in operations:
        inner: list[JaxprKey] = []
        params: Hashable = tuple((name, _parameter(value, inner)) for name, value in operation.params)
        if operation.is_built_in:
            params = _BuiltIn(params)
        else:
            longest = max(longest, operation.num_terms, *(part.longest_sum for part in inner))
        parts.append(
            (operation.primitive, params, operation.context, operation.operands, operation.result_types)
        )
    return JaxprKey((inputs, *parts, outputs), longest)
