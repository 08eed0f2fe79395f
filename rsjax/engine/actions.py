"""What can be sampled: one of several alternatives, an attribute of one, or a point in a box."""

import abc
import collections
import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from rsjax.engine.sources.base import Source
from rsjax.numerics.arrays import as_floats

Action = Any
"""An index, a pair or a point, by the kind of problem: in Python, NumPy or JAX."""


class Actions(abc.ABC):
    """A problem's actions, both as arrays for policies and as the values that users handle.

    Each action belongs to a random stream. Observation j of a stream has the same key whatever
    the policy, which is what pairs the policies in `compare`.
    """

    source: Source

    @property
    @abc.abstractmethod
    def streams(self) -> int:
        """How many random streams there are."""

    @abc.abstractmethod
    def stream(self, action: Action) -> int | Array:
        """The stream of an action."""

    @abc.abstractmethod
    def placeholder(self, dtype: DTypeLike) -> Array:
        """An array with the shape and type of an action."""

    @abc.abstractmethod
    def contains(self, action: Array) -> Bool[Array, ""]:
        """Whether a policy's action is valid."""

    @abc.abstractmethod
    def parse(self, given: Action) -> np.ndarray:
        """A user's action as an array, or an error that names the cause."""

    @abc.abstractmethod
    def public(self, action: np.ndarray) -> Action:
        """An action as `Study.ask` returns it."""

    @abc.abstractmethod
    def argument(self, action: Action) -> PyTree:
        """What the simulator is given for an action."""

    @abc.abstractmethod
    def describe(self, action: np.ndarray) -> str:
        """An action as error messages name it."""

    def _names_for(self, given: object) -> Sequence[str] | None:
        return self.source.names if isinstance(given, str) else None  # They take time to make.


def parse_index(given: object, size: int, noun: str, names: Sequence[str] | None = None) -> int:
    """An index or a name as an index, or an error that says what the `noun` may be."""
    if isinstance(given, str):
        names = names or ()
        if names.count(given) != 1:
            known = f"the names are {list(names)}" if names else "they have no names"
            raise ValueError(f"No single {noun} is called {given!r}; {known}.")
        return names.index(given)
    if type(given) is int and 0 <= given < size:
        return given
    number = given if type(given) is int else as_floats(given, f"The {noun}")
    if np.ndim(number) != 0 or number != int(number) or not 0 <= number < size:
        raise ValueError(f"The {noun} must be an index from 0 to {size - 1}, not {given!r}.")
    return int(number)


def _describe_index(index: int, source: Source, noun: str) -> str:
    names = source.names
    return f"{noun} {index}" + (f" ({names[index]})" if names and 0 <= index < len(names) else "")


@dataclasses.dataclass(frozen=True)
class Choice(Actions):
    """An index from 0 to `size - 1`."""

    source: Source
    size: int
    noun: str = "alternative"

    @property
    def streams(self) -> int:
        return self.size

    def stream(self, action: Action) -> int | Array:
        return action

    def placeholder(self, dtype: DTypeLike) -> Int[Array, ""]:
        return jnp.zeros((), jnp.int32)

    def contains(self, action: Array) -> Bool[Array, ""]:
        return (action >= 0) & (action < self.size)

    def parse(self, given: Action) -> np.ndarray:
        return np.asarray(
            parse_index(given, self.size, self.noun, self._names_for(given)), np.int32
        )

    def public(self, action: np.ndarray) -> int:
        return int(action)

    def argument(self, action: Action) -> PyTree:
        return self.source.alternative(action if self.source.jittable else int(action))

    def describe(self, action: np.ndarray) -> str:
        index, *case = np.ravel(action).tolist()
        return _describe_index(index, self.source, self.noun) + "".join(
            f" on case {j}" for j in case
        )


@dataclasses.dataclass(frozen=True)
class Pair(Actions):
    """`(alternative, attribute)`, held as an array of two indices."""

    source: Source
    shape: tuple[int, int]
    noun: ClassVar[str] = "attribute"

    @property
    def streams(self) -> int:
        return self.shape[0] * self.shape[1]

    def stream(self, action: Action) -> int | Array:
        return action[0] * self.shape[1] + action[1]

    def placeholder(self, dtype: DTypeLike) -> Int[Array, "2"]:
        return jnp.zeros(2, jnp.int32)

    def contains(self, action: Array) -> Bool[Array, ""]:
        return jnp.all((action >= 0) & (action < np.array(self.shape)))

    def parse(self, given: Action) -> np.ndarray:
        try:
            alternative, attribute = given
        except (TypeError, ValueError):
            raise ValueError(f"An action is (alternative, {self.noun}), not {given!r}.") from None
        row = parse_index(alternative, self.shape[0], "alternative", self._names_for(alternative))
        return np.array([row, parse_index(attribute, self.shape[1], self.noun)], np.int32)

    def public(self, action: np.ndarray) -> tuple[int, int]:
        return int(action[0]), int(action[1])

    def argument(self, action: Action) -> tuple[PyTree, int | Array]:
        alternative, attribute = action if self.source.jittable else self.public(action)
        return self.source.alternative(alternative), attribute

    def describe(self, action: np.ndarray) -> str:
        alternative = _describe_index(int(action[0]), self.source, "alternative")
        return f"attribute {action[1]} of {alternative}"


@dataclasses.dataclass(frozen=True)
class OnCase(Pair):
    """`(alternative, case)`: a `Choice` as its user sees it, where there are cases."""

    noun: ClassVar[str] = "case"

    def parse(self, given: Action) -> np.ndarray:
        if (
            np.ndim(np.asarray(given, object)) == 1
            and len(given) == 2
            and isinstance(given[1], str)
        ):
            if given[1] not in self._places:
                raise ValueError(f"No single case is called {given[1]!r}.")
            given = given[0], self._places[given[1]]
        return super().parse(given)

    def describe(self, action: np.ndarray) -> str:
        return Choice(self.source, self.shape[0]).describe(action)

    @functools.cached_property
    def _places(self) -> dict[str, int]:
        assert self.source.cases is not None
        names = [str(self.source.cases[j]) for j in range(self.shape[1])]
        counts = collections.Counter(names)
        return {name: place for place, name in enumerate(names) if counts[name] == 1}


def as_told(actions: Actions) -> Actions:
    """The actions as a study's user tells them."""
    cases = actions.source.cases
    return actions if cases is None else OnCase(actions.source, (actions.streams, cases.size))


@dataclasses.dataclass(frozen=True)
class Box(Actions):
    """A point of shape `(d,)` between the two columns of `bounds`; whole where `integer` says."""

    source: Source
    bounds: Float[Array, "d 2"]
    integer: tuple[bool, ...] = ()

    @property
    def streams(self) -> int:
        return 1

    def stream(self, action: Action) -> int | Array:
        return 0

    def placeholder(self, dtype: DTypeLike) -> Float[Array, " d"]:
        return jnp.zeros(len(self.bounds), dtype)

    def contains(self, action: Action) -> Bool[Array, ""]:
        low, high = self.bounds[:, 0], self.bounds[:, 1]
        slack = 1e-6 * (high - low) + 2e-7 * (abs(low) + abs(high))  # Rounding, in float32.
        inside = (action >= low - slack) & (action <= high + slack)
        if self.integer:
            inside &= (action % 1 == 0) | ~np.array(self.integer)
        return inside.all()

    def is_rounding(self, told: np.ndarray, point: np.ndarray) -> np.ndarray:
        """Which coordinates of `told` could be those of `point`, written with fewer digits.

        A move of more than a twentieth of the box makes a different point, however round.
        """
        miss, widths = np.abs(told - point), np.ptp(np.asarray(self.bounds, np.float64), axis=1)
        steps = 10.0 ** (np.floor(np.log10(widths)) - np.arange(16)[:, None])
        written = np.abs(told - np.round(told / steps) * steps) <= 1e-7 * np.abs(told)
        rounded = (written & (miss <= 0.5001 * steps)).any(axis=0) & (miss <= widths / 20)
        close = rounded | (miss <= 1e-6 * np.abs(told))
        return np.where(self.integer or False, miss == 0, close)

    def parse(self, given: Action) -> np.ndarray:
        point = np.atleast_1d(np.asarray(as_floats(given, "The point"), np.float64))
        bounds = np.asarray(self.bounds, np.float64)
        if point.shape == (len(bounds),) and not self.contains(point):
            # Rounding can carry a point on the boundary just outside.
            nearest = np.clip(point, *bounds.T)
            point = np.where(self.is_rounding(point, nearest), nearest, point)
        if point.shape != (len(bounds),) or not self.contains(point):
            rule = f"lie within the bounds {bounds.tolist()}"
            if self.integer:
                rule += f" with whole numbers as inputs {np.flatnonzero(self.integer).tolist()}"
            raise ValueError(f"The point must {rule}, not at {given!r}.")
        return point

    def public(self, action: np.ndarray) -> np.ndarray:
        return np.array(action)

    def argument(self, action: Action) -> PyTree:
        return action if self.source.jittable else self.public(action)

    def describe(self, action: np.ndarray) -> str:
        return f"the point {np.asarray(action).tolist()}"
