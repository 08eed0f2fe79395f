"""The three steps of the loop: one observation, a block of them, or a stretch of a long run."""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from rsjax.engine.blocks import BlockPolicy, observe_block
from rsjax.engine.costs import Paid, Receipt, costs_of, is_payable, with_rounding
from rsjax.engine.faults import Fault
from rsjax.engine.keys import Keys, observation_key
from rsjax.engine.plan import Plan
from rsjax.engine.protocols import Policy, Problem, Trace
from rsjax.engine.sources.long_run import LongRun
from rsjax.engine.status import Status
from rsjax.engine.stretches import CHUNK, Extends, next_outputs, stretch
from rsjax.numerics.arrays import put, select, take
from rsjax.numerics.random import substream
from rsjax.numerics.tracing.control import PERIOD, in_strides, like, repeated, when


@runtime_checkable
class Renews(Protocol):
    """A policy whose `tell` has a costly part, which a long run needs only once a period."""

    def _quiet_from(self, task: PyTree, state: PyTree) -> Int[Array, ""] | None:
        """The count after which that part acts only at multiples of `PERIOD`, and at the end.

        It is the same in every replication; None if there is no such part.
        """

    def _tell_quietly(self, task: PyTree, state: PyTree, action: Array, y: Array) -> PyTree:
        """`tell` without that part."""


class Carry(NamedTuple):
    """All that changes from one step to the next."""

    spent: Int[Array, ""]
    state: PyTree
    world: PyTree
    drawn: Int[Array, " streams"]
    fault: Fault
    trace: Trace | None
    paid: Paid | None = None
    upcoming: Array | None = None  # The next action, where it may prove to be out of reach.


class Steps:
    """How one replication advances. An `until` is in the budget's units, as `limit` is."""

    def __init__(
        self, plan: Plan, problem: Problem, policy: Policy, budget: Int[Array, ""], keys: Keys
    ) -> None:
        self.plan, self.problem, self.policy, self.keys = plan, problem, policy, keys
        self.task, self.budget, self.dtype = problem.task, budget, problem.dtype
        self.blank, cases = problem.actions.placeholder(self.dtype), problem.source.cases
        self.costs = None if plan.funds is None else costs_of(self.task)
        self.prices = None if self.costs is None else self.costs.known
        self.limit = budget if plan.funds is None else jnp.asarray(plan.funds, self.dtype)
        self.most_draws = None if cases is None or cases.repeats else cases.size
        self.looks_ahead = not isinstance(policy, BlockPolicy) and (
            self.prices is not None or bool(self.most_draws and not policy.minds_cases)
        )
        self.spends_all = (
            type(policy).done is Policy.done and self.costs is None and not self.looks_ahead
        )
        # A budget that shapes the arrays is short, and its steps are too costly to compile twice.
        self.in_step = self.spends_all and not problem.static_budget

    def first(self) -> Carry:
        """The carry before any observation."""
        problem, blank, none = self.problem, self.blank, jnp.int32(0)
        y = jnp.zeros(problem.source.shape, self.dtype)
        logged = blank if problem.source.cases is None else jnp.zeros(2, blank.dtype)
        rows = (jnp.zeros((self.plan.budget, *x.shape), x.dtype) for x in (logged, y))
        state = self.policy.start(self.task, self.budget, self.keys.start)
        state = jax.tree.map(jnp.asarray, state)
        return Carry(
            spent=none,
            state=state,
            world=problem.open(self.keys.world),
            drawn=jnp.zeros(problem.actions.streams, jnp.int32),
            fault=Fault(none, blank, y),
            trace=Trace(*rows) if self.plan.trace else None,
            paid=None if self.costs is None else Paid(*jnp.zeros(2, self.dtype)),
            upcoming=self._ask(state, none) if self.looks_ahead else None,
        )

    def may_go_on(self, carry: Carry, until: Array) -> Bool[Array, ""]:
        """Whether another step is wanted, and can be had."""
        policy, going = self.policy, carry.spent < self._runs(until)
        # Without `done` the test is the same in every replication, so none needs a mask.
        if self.spends_all:
            return going
        action = carry.upcoming
        if isinstance(policy, BlockPolicy) and carry.paid is not None:
            block = policy.ask_block(self.task, carry.state, policy.width(self.task))
            action, going = block.actions[0], going & (block.size > 0)
        if carry.paid is not None:
            going &= self._affords(carry.paid.total, action, until)
        if self.most_draws and action is not None:
            going &= take(carry.drawn, action) < self.most_draws
        return going & (carry.fault.status == Status.OK) & ~policy.done(self.task, carry.state)

    def single(self, carry: Carry, quiet: bool = False) -> Carry:
        """Ask, observe and tell."""
        problem, policy, task, state = self.problem, self.policy, self.task, carry.state
        action = self._ask(state, carry.spent) if carry.upcoming is None else carry.upcoming
        stream = problem.actions.stream(action)
        draw = take(carry.drawn, stream)
        noise = observation_key(problem, self.keys, stream, draw)
        world, report = observe_draw(problem, carry.world, action, draw, noise)
        report = jnp.asarray(report, self.dtype)
        y, paid = problem.source.outputs_in(report), carry.paid
        possible = policy.accepts(task, state, action, report)
        status = jnp.where(possible, Status.OK.value, Status.IMPOSSIBLE_OBSERVATION.value)
        if paid is not None:
            paid = paid.plus(cost := self._cost(action, y))
            state = policy.bill(task, state, action, Receipt(draw, cost, self.limit - paid.total))
            payable = is_payable(cost, paid.total, carry.spent)
            status = jnp.where(payable, status, Status.BAD_COST.value)
        status = jnp.where(jnp.isfinite(report).all(), status, Status.NOT_FINITE.value)
        exists = problem.actions.contains(action) & (not self.most_draws or draw < self.most_draws)
        status = jnp.where(exists, status, Status.BAD_ACTION.value)
        tell = cast(Renews, policy)._tell_quietly if quiet else policy.tell
        state, logged = like(carry.state, tell(task, state, action, report)), action
        if carry.trace and (cases := problem.source.cases) is not None:
            logged = jnp.stack([action, world[draw % cases.size]])
        advanced = Carry(
            spent=carry.spent + 1,
            state=state,
            world=world,
            drawn=put(carry.drawn, stream, draw + 1),
            fault=_first_of(carry.fault, status != Status.OK, Fault(status, action, y)),
            trace=_logged(carry.trace, carry.spent, logged, y),
            paid=paid,
            upcoming=self._ask(state, carry.spent + 1) if self.looks_ahead else None,
        )
        return like(carry, advanced)

    def in_periods(self, carry: Carry, until: Array) -> Carry:
        """The steps of replications that go `in_step`, with a loop of known length for a period."""
        going, policy = functools.partial(self.may_go_on, until=until), self.policy
        start = policy._quiet_from(self.task, carry.state) if isinstance(policy, Renews) else None
        if start is not None:
            return in_strides(going, lambda c: self._period(c, until, start), carry, 1)
        period = functools.partial(repeated, self.single, times=PERIOD)
        carry = in_strides(lambda c: until - c.spent >= PERIOD, period, carry, 1)
        return jax.lax.while_loop(going, self.single, carry)

    def _period(self, carry: Carry, until: Array, quiet_from: Array) -> Carry:
        """A whole period if one starts here, in a loop of known length but for its last step."""
        spent, quietly = carry.spent, functools.partial(self.single, quiet=True)
        fits = (spent >= quiet_from) & (spent % PERIOD == 0) & (spent + PERIOD <= until)
        return self.single(when(fits, lambda c: repeated(quietly, c, PERIOD - 1), carry))

    def block(self, carry: Carry, until: Array, devices: Sequence[object]) -> Carry:
        """Observe all that a `BlockPolicy` asks for at once, as far as the budget goes."""
        problem, policy, task = self.problem, cast(BlockPolicy, self.policy), self.task

        def observe(action: Array, draw: Array) -> Array:
            noise = observation_key(problem, self.keys, action, draw)
            return jnp.asarray(problem.observe(None, action, noise)[1], self.dtype)

        block = policy.ask_block(task, carry.state, policy.width(task))
        block = block._replace(size=jnp.minimum(block.size, self._runs(until) - carry.spent))
        y = observe_block(observe, block, devices).reshape(len(block.actions))
        runs, payable, paid = y.reshape(-1, *problem.source.shape), jnp.asarray(True), carry.paid
        if paid is not None:
            each = jnp.where(block.used, jax.vmap(self._cost)(block.actions, runs), 0)
            before = paid.total + jnp.append(0, jnp.cumsum(each)[:-1])
            reached = block.used & (jnp.cumsum(~self._affords(before, block.actions, until)) == 0)
            block = block._replace(size=jnp.sum(reached, dtype=jnp.int32))
            paid = paid.plus(jnp.sum(each, where=reached))
            payable = is_payable(each, paid.total, carry.spent)
        bad = block.used & ~(jnp.isfinite(y) & payable)
        place = jnp.argmax(bad)
        status = jnp.where(jnp.isfinite(y[place]), Status.BAD_COST.value, Status.NOT_FINITE.value)
        fault = Fault(status, block.actions[place], runs[place])
        advanced = carry._replace(
            spent=carry.spent + block.size,
            state=policy.tell_block(task, carry.state, block, y),
            fault=_first_of(carry.fault, jnp.any(bad), fault),
            paid=paid,
            trace=_logged(carry.trace, self._places(carry.spent, block.used), block.actions, runs),
        )
        return like(carry, advanced)

    def stretch(self, carry: Carry, until: Array) -> Carry:
        """Extend the long run that the policy asks for, a chunk of outputs at a time."""
        problem, policy, task = self.problem, cast(Extends, self.policy), self.task
        source, action = cast(LongRun, problem.source), self._ask(carry.state, carry.spent)
        size = stretch(carry.spent, self.budget, problem.actions.streams)
        size, position = jnp.minimum(size, until - carry.spent), take(carry.drawn, action)

        def chunk(progress: tuple) -> tuple:
            done, run, batches, fault, trace = progress
            count = jnp.minimum(size - done, CHUNK)
            noise = observation_key(problem, self.keys, action, position + done)
            run, y = next_outputs(source, run, action, noise, count, self.dtype)
            bad = ~jnp.isfinite(y).reshape(CHUNK, -1).all(axis=1)
            found = Fault(jnp.int32(Status.NOT_FINITE.value), action, y[jnp.argmax(bad)])
            places = self._places(carry.spent + done, jnp.arange(CHUNK, dtype=jnp.int32) < count)
            fault, trace = _first_of(fault, jnp.any(bad), found), _logged(trace, places, action, y)
            batches = task.family.extended(task, batches, action, y, count)
            return like(progress, (done + count, run, batches, fault, trace))

        wrong = carry.fault._replace(status=jnp.int32(Status.BAD_ACTION.value), action=action)
        fault = _first_of(carry.fault, ~problem.actions.contains(action), wrong)
        own = take(carry.world, action), policy.batches_of(carry.state, action)
        first = jnp.int32(0), *own, fault, carry.trace
        _, run, batches, fault, trace = jax.lax.while_loop(lambda p: p[0] < size, chunk, first)
        state = policy.tell_stretch(task, carry.state, action, batches)
        world = jax.tree.map(lambda table, row: table.at[action].set(row), carry.world, run)
        drawn = put(carry.drawn, action, position + size)
        return like(carry, Carry(carry.spent + size, state, world, drawn, fault, trace))

    def _ask(self, state: PyTree, spent: Array) -> Array:
        key = substream(self.keys.ask, 0, spent)
        return checked_ask(self.policy, self.task, state, key, self.blank)

    def _runs(self, until: Array) -> Array | int:
        return until if self.plan.funds is None else self.plan.budget

    def _affords(self, paid: Array, action: Array | None, until: Array) -> Bool[Array, "..."]:
        """Whether a run may start. One whose cost is not known may, while anything is left."""
        if self.prices is None:
            return paid < until
        return paid + self.prices[action] <= with_rounding(until)

    def _cost(self, action: Array, y: Array) -> Array:
        assert self.costs is not None
        return jnp.asarray(self.costs.of(action, y, self.problem.source.outputs), self.dtype)

    def _places(self, first: Array, used: Bool[Array, " n"]) -> Int[Array, " n"]:
        """The trace's rows for some observations; past its end for those that are not used."""
        return jnp.where(used, first + jnp.arange(len(used), dtype=jnp.int32), self.plan.budget)


def _first_of(earlier: Fault, is_found: Array, found: Fault) -> Fault:
    return select(is_found & (earlier.status == Status.OK), found, earlier)


def _logged(trace: Trace | None, places: Array, actions: Array, y: Array) -> Trace | None:
    return trace and Trace(
        trace.actions.at[places].set(actions, mode="drop"),
        trace.observations.at[places].set(y, mode="drop"),
    )


def checked_ask(
    policy: Policy, task: PyTree, state: PyTree, key: PRNGKeyArray, blank: Array
) -> Array:
    """The policy's next action, in the shape and type of `blank`."""
    action = jnp.asarray(policy.ask(task, state, key))
    integral = [jnp.issubdtype(array.dtype, jnp.integer) for array in (action, blank)]
    if action.shape != blank.shape or integral[0] != integral[1]:
        raise TypeError(
            f"{type(policy).__name__}.ask returned {action.dtype}{list(action.shape)}, but an "
            f"action of this problem is {blank.dtype}{list(blank.shape)}."
        )
    return action.astype(blank.dtype)


def observe_draw(
    problem: Problem, world: PyTree, action: Array, draw: Array | int, key: PRNGKeyArray
) -> tuple[PyTree, Array]:
    """`problem.observe`. With cases, the world is their order, and the draw a place in it."""
    if (cases := problem.source.cases) is None:
        return problem.observe(world, action, key)
    case = world[draw % cases.size]
    return world, problem.source.sample_case(key, problem.actions.argument(action), case)
