"""The hooks that earlier releases had, for the subclasses that override or call them."""

from collections.abc import Callable
from typing import Any

from jax import Array

from jaxeda.strategy.contract.records import AnyState
from jaxeda.strategy.contract.stages import only_rows
from jaxeda.strategy.contract.termination import Termination

_TERMINATION_FIELDS = {
    "run_is_over": "is_finished",
    "own_verdict": "has_converged",
    "is_grouping": "is_probing",
}


class _Adapter:
    """A hook that is answered by the former hooks of the class that it stands in."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __get__(self, instance: object, owner: type) -> Callable[..., Any]:
        return self._function.__get__(instance, owner)


def _unadapted(strategy: object, hook: str) -> Callable[..., Any]:
    """The hook beneath every adapter, which a former hook must use so as not to call itself."""
    found = [vars(cls)[hook] for cls in type(strategy).__mro__ if hook in vars(cls)]
    beneath = max((place + 1 for place, each in enumerate(found) if isinstance(each, _Adapter)), default=0)
    return found[beneath].__get__(strategy)


def _overrides(cls: type, former: str, hook: str) -> bool:
    """Whether ``cls``, or a mixin, defines ``former`` later than any class defines ``hook`` itself."""
    for base in cls.__mro__:
        if not isinstance(vars(base).get(hook, _Adapter), _Adapter | type):
            return False
        if former in vars(base):
            return True
    return False


class FormerHooks:
    """The base class that adapts ``run_is_over``, ``own_verdict``, ``is_grouping``, ``quiet_generations``."""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        fields = {new: old for old, new in _TERMINATION_FIELDS.items() if _overrides(cls, old, "termination")}

        def termination(self: Any, state: AnyState) -> Termination:
            answers = {new: getattr(self, old)(state) for new, old in fields.items()}
            return super(cls, self).termination(state)._replace(**answers)  # type: ignore[misc]

        if fields:
            cls.termination = _Adapter(termination)  # type: ignore[attr-defined]
        if _overrides(cls, "quiet_generations", "rare_step_interval"):
            cls.rare_step_interval = _Adapter(lambda self: self.quiet_generations() + 1)  # type: ignore[attr-defined]

    def run_is_over(self, state: AnyState) -> Array | bool:
        return _unadapted(self, "termination")(state).is_finished

    def own_verdict(self, state: AnyState) -> Array | None:
        return _unadapted(self, "termination")(state).has_converged

    def quiet_generations(self) -> int:
        return _unadapted(self, "rare_step_interval")() - 1


def front_from_fields(state: AnyState) -> Array | None:
    """The front's values, for a class without ``get_front`` whose state marks its members ``on_front``."""
    return only_rows(state.on_front, state.fitness) if "on_front" in vars(state) else None
