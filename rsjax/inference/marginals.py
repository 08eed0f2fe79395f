"""The textbook posteriors: Student's t, a beta for a rate, and ranks for a quantile among ties."""

from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Shaped

from rsjax.inference.posteriors import BetaProbability, either_side, leaning
from rsjax.numerics.arrays import AnyArray, namespace, take
from rsjax.numerics.normal import Z_95
from rsjax.stats.quadrature import normal_scores

_MOST_NODES, _FEWEST_NODES, _MOST_VALUES = 257, 33, 2**22
# A beta's logit and the arcsinh of a Cauchy variable have less than 1e-7 beyond this many widths.
_REACH = 18.0
_DRAWN = 5.0  # A normal deviate is beyond this less than once in a million.
# With more, Student's t is within 0.0002 of the normal, and `betainc` is worse in float32.
_MOST_FREEDOM = 1000.0
_STEP, _STEPS = Z_95 / 8, 14
DEVIATES = _STEP * np.arange(-_STEPS, _STEPS + 1)
"""Where `Ranked` is tabulated: as far as a chance of 0.0003, and with the ends at 95% exact."""
_WEIGHTS = np.diff([0, *(NormalDist().cdf(z - _STEP / 2) for z in DEVIATES[1:]), 1])
_ANGLES = np.linspace(0, 2 * np.pi, 32, endpoint=False)


class Marginals(NamedTuple):
    """Each unknown's own posterior.

    It is `value + stderr * leaning(t, lean)` for Student's t; or for a rate with s successes in n
    runs, `Beta(1 + s, 1 + n - s)`.

    Attributes:
        freedom: The degrees of freedom of t; None if every variance is known.
        is_rate: Which unknowns have been the mean of zeros and ones; None if none can be.
        stretch: A further lean, which lengthens its own side and leaves the other as it is.
    """

    value: Float[Array, "*shape"]
    stderr: Float[Array, "*shape"]
    lean: Float[Array, "*shape"]
    freedom: Float[Array, "*shape"] | None
    count: Float[Array, "*shape"]  # type: ignore[assignment]
    is_rate: Bool[Array, "*shape"] | None
    stretch: Float[Array, "*shape"] | None = None

    @property
    def _beta(self) -> BetaProbability:
        successes = self.count * jnp.clip(self.value, 0, 1)
        return BetaProbability(1 + successes, 1 + (self.count - successes))

    def _either(self, if_rate: Callable[[], Array], otherwise: Array) -> Array:
        return otherwise if self.is_rate is None else jnp.where(self.is_rate, if_rate(), otherwise)

    def _lean_towards(self, side: Array) -> Array:
        if self.stretch is None:
            return self.lean
        return self.lean + jnp.where(side * self.stretch > 0, self.stretch, 0)

    def _at(self, t: Array) -> Array:
        return self.value + self.stderr * leaning(t, self._lean_towards(t))

    @property
    def centre(self) -> Float[Array, "*shape"]:
        """The estimate, or a rate's posterior mean."""
        return self._either(lambda: self._beta.successes / self._beta.weight, self.value)

    @property
    def variance(self) -> Float[Array, "*shape"]:
        """The squared standard error, or a rate's posterior variance."""
        mean = self.centre
        return self._either(lambda: mean * (1 - mean) / (self.count + 3), self.stderr**2)

    def cdf(self, x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The chance of lying below `x`, where there is any error."""
        distance = (x - self.value) / self.stderr
        t = distance * jax.lax.rsqrt(jnp.maximum(1 + self._lean_towards(distance) * distance, 0))
        chance = jax.lax.erfc(-t * 0.5**0.5) / 2
        if self.freedom is not None:
            freedom = jnp.minimum(self.freedom, _MOST_FREEDOM)
            tail = jax.lax.betainc(freedom / 2, 0 * freedom + 0.5, freedom / (freedom + t**2)) / 2
            chance = jnp.where(
                self.freedom < _MOST_FREEDOM, jnp.where(t > 0, 1 - tail, tail), chance
            )
        sides = jnp.vectorize(either_side, signature="(),(),()->(2)")
        return self._either(
            lambda: sides(self._beta.successes, self._beta.failures, x)[..., 0], chance
        )

    def quantile_function(self) -> Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]:
        """The unknowns at the quantiles of standard normal deviates, from a table of each."""
        if self.freedom is None and self.is_rate is None:
            return self._at
        unit, grid, scores = self._table()

        def at(z: Array) -> Array:
            x = jnp.vectorize(jnp.interp, signature="(),(n),(n)->()")(z, scores, grid)
            student = self._at(jnp.sinh(unit * x))
            return self._either(lambda: self._beta.at(x[None])["probs"], student)

        return at

    def quantiles_for_draws(self) -> Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]:
        """`quantile_function` between evenly spaced deviates, so that a draw needs no search."""
        if self.freedom is None and self.is_rate is None:
            return self._at
        deviates = np.linspace(-_DRAWN, _DRAWN, self._nodes, dtype=self.value.dtype)
        exact, last = self.quantile_function(), self._nodes - 1
        table = jax.vmap(lambda z: exact(jnp.full_like(self.value, z)), out_axes=-1)(deviates)

        def at(z: Array) -> Array:
            place = jnp.clip((z + _DRAWN) * (last / (2 * _DRAWN)), 0, last)[..., None]
            cell = jnp.minimum(place.astype(jnp.int32), last - 1)
            low, high = (jnp.take_along_axis(table, cell + n, -1, mode="clip") for n in (0, 1))
            return (low + (place - cell) * (high - low))[..., 0]

        return at

    @property
    def _nodes(self) -> int:
        return int(np.clip(_MOST_VALUES // self.value.size, _FEWEST_NODES, _MOST_NODES))

    @jax.jit  # A result's intervals and its chances then share one trace.
    def _table(self) -> tuple[Array, Float[Array, " nodes"], Float[Array, "*shape nodes"]]:
        """Each unknown's unit, nodes in that unit, and their normal scores."""
        steps = np.linspace(-1, 1, self._nodes) * np.arcsinh(_REACH / 3)
        grid, widths = (jnp.asarray(f(steps), self.value.dtype) for f in (np.sinh, np.cosh))
        freedom = jnp.clip(jnp.inf if self.freedom is None else self.freedom, 1, _MOST_FREEDOM**2)
        # The table is of arcsinh t, which a normal keeps within 2.6, in these units.
        unit = jnp.minimum(2.6 / _REACH + 1 / freedom, 1) + 0 * self.value

        def log_density(x: Array) -> Array:
            square = jnp.sinh(unit * x) ** 2
            student = (jnp.log1p(square) - (freedom + 1) * jnp.log1p(square / freedom)) / 2
            return self._either(lambda: self._beta.log_density(x[None]), student)

        heights = widths * jnp.exp(jax.vmap(log_density, out_axes=-1)(3 * grid))
        # The trapezoid rule, with Euler and Maclaurin's correction for the slopes at a cell's ends.
        cells, slopes = (heights[..., 1:] + heights[..., :-1]) / 2, jnp.gradient(heights, axis=-1)
        scores = normal_scores(jnp.maximum(cells - jnp.diff(jnp.asarray(slopes)) / 12, 0))
        return unit, 3 * grid, scores


class Ranked(NamedTuple):
    """The criteria with each quantile moved by `DEVIATES` errors of rank.

    A quantile among ties is off by a whole step or not at all, which no smooth posterior can say.
    Its own is the run at a normal rank, which approximates Rubin's "The Bayesian Bootstrap".

    Attributes:
        values: The criteria, from low to high.
        tied: Which read a quantile among ties, so that their intervals must reach these.
        discrete: Which of those read nothing else, so that this is their whole posterior.
    """

    values: Float[Array, "*k c deviates"]
    tied: Bool[Array, "*k c"]
    discrete: Bool[Array, "*k c"]

    @property
    def middle(self) -> Float[Array, "*k c"]:
        """The posterior median."""
        return self.values[..., _STEPS]

    def signed(self, signs: Float[Array, " c"]) -> "Ranked":
        """That of the criteria times their signs."""
        return self._replace(
            values=namespace(self, signs).where(
                signs[:, None] > 0, self.values, -self.values[..., ::-1]
            )
        )

    def at(self, z: Float[Array, "*k c"]) -> Float[Array, "*k c"]:
        """The criteria at the quantiles of standard normal deviates."""
        place = jnp.clip(jnp.round(z / _STEP), -_STEPS, _STEPS).astype(jnp.int32) + _STEPS
        return jnp.take_along_axis(self.values, place[..., None], -1, mode="clip")[..., 0]

    def ends(self, z: Float[Array, ""]) -> Float[Array, "2 *k c"]:
        """The least and the greatest, as far as the first of the deviates to reach `z`."""
        reached = np.abs(DEVIATES) - 0.999 * _STEP < z
        low = jnp.min(self.values, axis=-1, where=reached, initial=jnp.inf)
        return jnp.stack([low, jnp.max(self.values, axis=-1, where=reached, initial=-jnp.inf)])

    def gains(
        self, one: Int[Array, ""], z: Float[Array, ""], correlation: Float[Array, " k"]
    ) -> Float[Array, "2 k"]:
        """The least and the greatest of each first criterion less one's, within `z` errors.

        The two errors of rank go round an ellipse. For straight lines that gives `z` standard
        errors of the difference.
        """
        first = jax.tree.map(lambda x: x[:, 0], self)
        rest = jnp.sqrt(jnp.maximum(1 - correlation**2, 0))

        def at(angle: Array) -> Array:
            own = first.at(z * (correlation * jnp.cos(angle) + rest * jnp.sin(angle)))
            return own - take(first, one).at(z * jnp.cos(angle))

        found = jax.vmap(at)(jnp.asarray(_ANGLES, self.values.dtype))
        return jnp.stack([jnp.min(found, axis=0), jnp.max(found, axis=0)])

    def average(self, x: Shaped[Array, "*k c deviates"]) -> Float[Array, "*k c"]:
        """The posterior mean of something that is known for each of the values."""
        x = x.astype(self.values.dtype)
        # About the middle, so that a constant comes back to the last bit.
        rest = (x - x[..., _STEPS, None]) * _WEIGHTS.astype(x.dtype)
        return x[..., _STEPS] + rest.sum(axis=-1)

    def beats(self, one: Int[Array, ""], margin: ArrayLike) -> Float[Array, " k"]:
        """The chance that each first criterion is above one's by more than this, if independent."""
        own = self.values[:, 0]
        return self.average(self.average(own[..., None] > own[one] + margin))


def is_binary(y: AnyArray) -> AnyArray:
    """Whether an output is a zero or a one."""
    return (y == 0) | (y == 1)
