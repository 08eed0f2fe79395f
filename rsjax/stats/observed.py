"""What a utility is given when no family is named: weighted observations, as a distribution."""

import abc
import copy
from collections.abc import Callable, Iterator, Mapping
from typing import cast

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from rsjax.numerics.normal import Z_95
from rsjax.numerics.sorting import order_of

Scalar = Float[Array, ""]
Names = tuple[str, ...] | None


class FreeForm(abc.ABC):
    """One output's distribution, with no family. The built-in utilities recognise this class."""

    batch_shape = event_shape = ()

    @property
    @abc.abstractmethod
    def mean(self) -> Scalar:
        """The average."""

    @property
    @abc.abstractmethod
    def variance(self) -> Scalar:
        """The unbiased variance."""

    @property
    def loc(self) -> Scalar:
        """The mean, under the name that a normal distribution gives it."""
        return self.mean

    @property
    def scale(self) -> Scalar:
        """The standard deviation."""
        variance = self.variance
        # The root has no slope at zero, where constant outputs put it.
        return jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)

    @abc.abstractmethod
    def cdf(self, value: ArrayLike) -> Array:
        """The share of outputs at or below `value`."""

    @abc.abstractmethod
    def icdf(self, level: ArrayLike) -> Array:
        """The quantile."""

    @abc.abstractmethod
    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        """The average of `f` over the outputs."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Outputs drawn with replacement."""

    @abc.abstractmethod
    def tail_mean(self, level: Scalar) -> Scalar:
        """The mean beyond a quantile: below it up to a level of 1/2, and else above it."""

    @abc.abstractmethod
    def cumulant(self, t: Scalar) -> Scalar:
        """`log E[exp(t Y)]`."""

    @abc.abstractmethod
    def atoms(self) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The outputs in increasing order, and their weights."""


class Observed(FreeForm):
    """Points with weights. Everything here is differentiable in the weights.

    A quantile is the average of the sample's quantile function over `level +- h`, under
    Epanechnikov's kernel, with `h` two standard errors of the share below it. That gives it a
    gradient, a smaller error than one order statistic has, and the exact atom where one covers
    the window. `unsmoothed` gives the sample's own quantile instead.

    Args:
        values: The points.
        weights: Their shares, which sum to 1.
        count: How many observations they stand for; infinite for a whole population.
        coarse: Whether the points are the centres of merged observations.
        order: The indices that put the points in increasing order, or a slice, if known.
    """

    def __init__(
        self,
        values: Float[Array, " m"],
        weights: Float[Array, " m"],
        count: Scalar,
        coarse: ArrayLike = False,
        order: Int[Array, " m"] | slice | None = None,
    ) -> None:
        self._values, self._weights, self._count = values, weights, count
        self._coarse, self._order = coarse, order
        self._shift: ArrayLike | None = None
        self._deviate: ArrayLike | None = None

    def unsmoothed(self, shift: ArrayLike = 0.0) -> "Observed":
        """The distribution with NumPy's default quantile, whose gradient is still the window's.

        A `shift` from -1 to 1 moves each level across its window.
        """
        twin = copy.copy(self)
        twin._shift = shift
        return twin

    def ranked(self, deviate: ArrayLike) -> "Observed":
        """The distribution whose quantiles are single runs, so many errors of rank away.

        An error is the binomial's, with a correction for continuity of half a rank at 95%. The
        runs at -1.96 and 1.96 then bound the sign test's interval.
        """
        twin = copy.copy(self)
        twin._deviate = deviate
        return twin

    @property
    def mean(self) -> Scalar:
        return weighted_mean(self._values, self._weights)

    @property
    def variance(self) -> Scalar:
        squares = jnp.sum(self._weights * (self._values - self.mean) ** 2)
        return squares / (1 - 1 / jnp.maximum(self._count, 2))

    def cdf(self, value: ArrayLike) -> Array:
        cut = jnp.asarray(value, self._values.dtype)[..., None]
        exact = weighted_mean(jnp.moveaxis(self._values <= cut, -1, 0), self._weights)
        # A cut that moves with the data needs the density. This term has that slope, and no value.
        values, weights, scale = jax.lax.stop_gradient((self._values, self._weights, self.scale))
        width = jnp.where(scale > 0, scale, 1) * 0.3 * jnp.minimum(self._count, 1e4) ** -0.2
        smooth = jnp.sum(weights * jax.nn.sigmoid((cut - values) / width), axis=-1)
        return exact + (smooth - jax.lax.stop_gradient(smooth))

    def icdf(self, level: ArrayLike) -> Array:
        level = jnp.asarray(level, self._values.dtype)[..., None]
        spread = level * (1 - level)
        if self._deviate is not None:
            error = jnp.sqrt(spread * self._count) + 0.5 / Z_95
            return self._run(jnp.round((self._count - 1) * level + self._deviate * error)[..., 0])
        # Merged points are wider than the window would become, so it stops shrinking at them.
        finest = jnp.where(self._coarse, 0.09 * spread ** (2 / 3), 0)
        width = jnp.minimum(jnp.maximum(2 * jnp.sqrt(spread / self._count), finest), 2 * spread)
        width = jnp.maximum(jax.lax.stop_gradient(width), jnp.finfo(level.dtype).eps)
        # Rounding must not put a level outside the data, or past the point that just reaches it.
        margin = 16 * jnp.finfo(level.dtype).eps
        centre = jnp.clip(level - jnp.where(jnp.isinf(self._count), margin, 0), margin, 1 - margin)

        def kernel_share(below: Array) -> Array:
            u = jnp.clip((below - centre) / width, -1, 1)
            return 0.5 + u * (0.75 - 0.25 * u * u)

        smooth = self._between_ranks(kernel_share, centre)
        if self._shift is None:
            return smooth
        # Smoothing takes `width` times the integral of K (1 - K), which is 9 / 35, from the
        # variance of the share below the quantile (Azzalini, 1981). One order statistic has
        # all of it.
        steeper = jax.lax.rsqrt(1 - 9 / 35 * width / jnp.maximum(spread, width / 2))[..., 0]
        exact = self._interpolated(jnp.clip(level + self._shift * width, 0, 1)[..., 0])
        exact = jax.lax.stop_gradient(exact)
        return exact + jax.lax.stop_gradient(steeper) * (smooth - jax.lax.stop_gradient(smooth))

    def _interpolated(self, level: Array) -> Array:
        """The quantile between the two order statistics about rank `(n - 1) level`."""
        rank = (self._count - 1) * level
        low, high = self._run(jnp.stack([jnp.floor(rank), jnp.ceil(rank)]))
        return low + (rank - jnp.floor(rank)) * (high - low)

    def _run(self, rank: Array) -> Array:
        """The order statistic with this whole rank, from 0; or the nearest that there is."""
        values, weights = self.atoms()
        below, middle = jnp.cumsum(weights) * self._count, jnp.clip(rank, 0, self._count - 1) + 0.5
        return values[jnp.sum(below[:-1] <= middle[..., None], axis=-1)]

    def tail_mean(self, level: Scalar) -> Scalar:
        low, high = jnp.where(level > 0.5, level, 0), jnp.where(level > 0.5, 1, level)

        def tail_share(below: Array) -> Array:
            # The outer end is left open, so that rounding there cannot cut off a gradient.
            share = (below - low) / (high - low)
            return jnp.where(level > 0.5, jnp.maximum(share, 0), jnp.minimum(share, 1))

        return self._between_ranks(tail_share, level)

    def _between_ranks(self, share: Callable[[Array], Array], level: Array) -> Array:
        """The integral of the quantile function against `share`, a distribution over ranks."""
        values, weights = self.atoms()
        below = jnp.cumsum(weights)
        ranks = jnp.append(jnp.zeros(1, below.dtype), below / below[-1])
        # A sum about the point at `level` loses nothing to a large offset, and is exact for ties.
        reached = jnp.where(ranks[:-1] <= level, jax.lax.stop_gradient(values), -jnp.inf)
        anchor = jnp.max(reached, axis=-1, keepdims=True)
        return anchor[..., 0] + jnp.sum(jnp.diff(share(ranks)) * (values - anchor), axis=-1)

    def expect(self, f: Callable[[Array], ArrayLike]) -> Array:
        return weighted_mean(jax.vmap(f)(self._values), self._weights)

    def cumulant(self, t: Scalar) -> Scalar:
        anchor = jax.lax.stop_gradient(self.mean)
        return t * anchor + logsumexp(t * (self._values - anchor), b=self._weights)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        values, weights = self.atoms()
        return values[_pick(key, weights, sample_shape)]

    def atoms(self) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        order = self._order
        if order is None:
            order = order_of(jax.lax.stop_gradient(self._values))
        return self._values[order], self._weights[order]


def weighted_mean(values: ArrayLike, weights: Float[Array, " m"]) -> Array:
    """The mean over the first axis. A point with no weight adds nothing, even an infinity."""
    values = jnp.moveaxis(jnp.asarray(values).astype(weights.dtype), 0, -1)
    # About one of the values, so that a constant has no slope at all, not one of rounding.
    anchor = jnp.nan_to_num(
        jax.lax.stop_gradient(values[..., len(weights) // 2]), posinf=0, neginf=0
    )
    return anchor + jnp.sum(
        weights * jnp.where(weights > 0, values - anchor[..., None], 0), axis=-1
    )


def _pick(key: PRNGKeyArray, weights: Array, shape: tuple[int, ...]) -> Int[Array, "..."]:
    below = jnp.cumsum(weights)
    return jnp.searchsorted(below, below[-1] * jax.random.uniform(key, shape), side="right")


def output_index(names: tuple[str, ...], name: str | int) -> int:
    """The place of an output, which a utility may call by its name or its number."""
    if isinstance(name, str) and name in names:
        return names.index(name)
    if not isinstance(name, str) and -len(names) <= name < len(names):
        return int(name) % len(names)
    raise KeyError(f"There is no output {name!r}; the outputs are {list(names)}.")


class Row(Mapping[str, Array]):
    """One run's outputs, by name or by number."""

    def __init__(self, names: tuple[str, ...], values: Float[Array, " d"]) -> None:
        self._names, self._values = names, values

    def __getitem__(self, name: str | int) -> Array:
        return self._values[output_index(self._names, name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class Joint:
    """The distribution of several outputs. `y[name]` is one output's own."""

    def __init__(self, names: tuple[str, ...], marginals: list[FreeForm]) -> None:
        self.names, self._marginals = names, marginals

    def __getitem__(self, name: str | int) -> FreeForm:
        return self._marginals[output_index(self.names, name)]

    def __len__(self) -> int:
        return len(self.names)

    @property
    def mean(self) -> Float[Array, " d"]:
        """Each output's mean."""
        return jnp.stack([y.mean for y in self._marginals])

    @property
    def variance(self) -> Float[Array, " d"]:
        """Each output's variance."""
        return jnp.stack([y.variance for y in self._marginals])

    def __getattr__(self, name: str) -> None:
        if name.startswith("__"):  # `copy` asks for its hooks before the names are set.
            raise AttributeError(name)
        raise AttributeError(
            f"y has several outputs, so it has no {name}. Pick one, as in "
            f"y[{self.names[0]!r}].{name}; the outputs are {list(self.names)}."
        )


class JointObserved(Joint):
    """Weighted runs with several outputs. The arguments are `Observed`'s, with a row an output."""

    def __init__(
        self,
        names: tuple[str, ...],
        values: Float[Array, "d m"],
        weights: Float[Array, " m"],
        count: Scalar,
        coarse: ArrayLike = False,
        orders: Int[Array, "d m"] | None = None,
    ) -> None:
        rows = zip(values, [None] * len(values) if orders is None else orders, strict=True)
        super().__init__(names, [Observed(row, weights, count, coarse, by) for row, by in rows])
        self._values, self._weights = values, weights

    def unsmoothed(self, shift: ArrayLike = 0.0) -> "JointObserved":
        """The distribution with every output `Observed.unsmoothed`."""
        twin = copy.copy(self)
        twin._marginals = [cast(Observed, y).unsmoothed(shift) for y in self._marginals]
        return twin

    def ranked(self, deviate: ArrayLike) -> "JointObserved":
        """The distribution with every output `Observed.ranked`."""
        twin = copy.copy(self)
        twin._marginals = [cast(Observed, y).ranked(deviate) for y in self._marginals]
        return twin

    def with_marginals(self, marginals: Mapping[int, FreeForm]) -> "JointObserved":
        """The distribution with some outputs, by their numbers, taken from elsewhere."""
        twin = copy.copy(self)
        twin._marginals = [marginals.get(number, y) for number, y in enumerate(self._marginals)]
        return twin

    def expect(self, f: Callable[[Row], ArrayLike]) -> Array:
        """The average of `f`, which gets all outputs of one run."""
        each = jax.vmap(lambda run: f(Row(self.names, run)), in_axes=1)(self._values)
        return weighted_mean(each, self._weights)

    def sample(self, key: PRNGKeyArray, sample_shape: tuple[int, ...] = ()) -> Array:
        """Runs drawn with replacement, with the outputs on the last axis."""
        return self._values.T[_pick(key, self._weights, sample_shape)]
