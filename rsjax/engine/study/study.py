"""`Study`: ask what to sample, tell what you saw, and resume after any interruption."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any, Self, cast, overload

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from rsjax.display.tables import DataFrame, optional_import
from rsjax.engine import growth
from rsjax.engine.actions import Action, as_told
from rsjax.engine.faults import explain_result
from rsjax.engine.keys import Keys
from rsjax.engine.plan import Plan, Seed, make_plan
from rsjax.engine.protocols import Policy, Problem, Result, Trace
from rsjax.engine.sources.simulators import Alternatives
from rsjax.engine.status import ObservationError, warn_of
from rsjax.engine.stopping import Guarantee, Paced, StoppingRule
from rsjax.engine.study.dispatcher import Dispatcher, Rehearsal, Ticket, dispatcher_for
from rsjax.engine.study.failures import Failures
from rsjax.engine.study.frames import split_table
from rsjax.engine.study.interrupts import uninterrupted
from rsjax.engine.study.journal import Entry, Journal, Record
from rsjax.engine.study.meter import Clock, Meter
from rsjax.engine.study.observations import read_observations
from rsjax.engine.study.rota import Rota
from rsjax.engine.study.series import SeriesDispatcher
from rsjax.engine.study.signature import signature_of
from rsjax.numerics.arrays import as_size, is_transformed, to_host
from rsjax.numerics.random import as_key
from rsjax.numerics.tracing.precision import despite_stale_constants
from rsjax.numerics.tracing.promotion import StandardPromotion
from rsjax.tables.runs import Layout, Names
from rsjax.tables.table import is_table, read_table

_Planned = tuple[Plan, Problem, StoppingRule | None]


class Study(StandardPromotion):
    """A run that you drive: `ask` what to sample, `tell` what you observed.

    It computes in float64, whatever JAX's global setting, and leaves that setting alone.

    Args:
        problem: Any problem. Its source is usually `rs.External`.
        policy: By default the recommended one.
        budget: The most observations to take, earlier data included; with `costs=`, the most to
            spend. It may be left out with `seconds`, `stop` or a policy that stops by itself.
        seconds: The wall time after which no run starts, that in the journal included. Unless the
            problem has costs, each run's cost is its duration, from `ask` to `tell`.
        key: An int seed or a JAX key.
        path: A journal file. Every observation is on disk before `tell` returns, and a study
            resumes from the file if it exists, with any budget and any policy.
        stop: A function of the current result that ends the study early by returning True,
            such as `rs.selection.GoodSelection`.
        about: Any JSON value to keep in the journal, for `rs.read_journal`.

    Raises:
        JournalError: The journal is damaged, in use, or from a different problem.

    Example:
        >>> import rsjax as rs
        >>> problem = rs.Selection(rs.External(["red", "blue"]))
        >>> study = rs.Study(problem, rs.selection.Equal(), budget=6, key=0)
        >>> while not study.done:
        ...     i = study.ask()
        ...     study.tell(i, 10.0 * i + study.samples)
        >>> int(study.result().best)
        1
    """

    def __init__(
        self,
        problem: Problem,
        policy: Policy | None = None,
        *,
        budget: ArrayLike | None = None,
        key: Seed,
        path: str | os.PathLike | None = None,
        stop: StoppingRule | None = None,
        about: object = None,
        seconds: float | None = None,
    ) -> None:
        self._clock = Clock(seconds)
        if not isinstance(problem, Problem):
            raise TypeError(
                f"problem must be a problem such as rs.Selection(...), not {problem!r}."
            )
        if stop is not None and not callable(stop):
            raise TypeError(f"stop must be a function of the result, not {stop!r}.")
        if is_transformed((problem, policy, budget, key)):
            raise TypeError(
                "A Study, a journal or a PythonSimulator runs in Python, so not under jit, vmap "
                "or grad. Use a numpyro distribution or a JaxSimulator there."
            )
        self._policy, self._budget, self._key, self._given_stop = policy, budget, key, stop
        self._failures = Failures()
        self._added: set[str] = set()
        self._entries: list[Entry] = []
        self._journal: Journal | None = None
        self._stopped: bool | None = None
        self._warned = self._asked = self._was_open = False
        self._stuck: bool | None = None
        self._room = 0
        with jax.enable_x64(True):
            planned = self._plan(problem, budget)
            # Even with no journal: it is the first call of the user's code in float64.
            signature = despite_stale_constants(signature_of, problem)
            if path is not None:
                self._journal = Journal(path, signature)
            try:
                earlier = self._journal.entries if self._journal else []
                for added in self._journal.additions if self._journal else []:
                    problem = growth.restored(problem, added)
                    planned = self._plan(problem, budget)
                self._clock.resume(earlier)
                self._rota = Rota(problem.source.cases, Keys.split(as_key(key)).world, earlier)
                parse = as_told(problem.actions).parse
                entries = [e._replace(action=self._rota.split(parse(e.action))[0]) for e in earlier]
                self._budget = self._covering(planned, entries)
                self._room = max((entry.draw + 1 for entry in entries), default=0)
                planned = self._plan(problem, self._budget) if entries else planned
                self._switch(problem, planned, *self._replay(planned, entries))
                if self._journal:
                    self._recall(self._journal, about)
                if seconds is not None:
                    self._compile()
                self._adopt(entries, None)
            except BaseException:
                self.close()
                raise

    @property
    def samples(self) -> int:
        """The number of observations told."""
        return len(self._entries)

    @property
    def spent(self) -> float:
        """What has gone of the budget: the runs' costs, or else the seconds, or else `samples`."""
        if self._funded:
            return self._meter.paid
        return self.samples if self._clock.limit is None else self._clock.elapsed

    @property
    def pending(self) -> list[Action]:
        """The actions asked for and not yet told, oldest first."""
        return [self._public(ticket) for ticket in self._dispatcher.pending]

    @property
    def done(self) -> bool:
        """Whether the budget is spent, the policy has finished, or the stopping rule is met."""
        if len(self._entries) >= self._most or self._dispatcher.progress.done:
            return True
        if self._meter.is_spent or self._clock.is_up or self._is_stuck():
            return True
        self._was_open = True
        if self._stopped is None:
            with jax.enable_x64(True):
                self._stopped = self._stop is not None and bool(
                    self._stop(self._with_spent(self._decide()))
                )
        return self._stopped

    @overload
    def ask(self) -> Action: ...
    @overload
    def ask(self, n: int) -> list[Action]: ...
    def ask(self, n: int | None = None) -> Action | list[Action]:
        """The action to sample next, or a list of up to `n` that allows for pending work.

        An action is an index, a pair of an alternative and an attribute or a case, or a point. The
        list is shorter than `n`, or empty, when the study needs no more than is pending.
        """
        # The time may run out between `done` and this call, which must not then fail.
        tickets = self._issue(1 if n is None else as_size(n, "n", minimum=0), late=n is None)
        actions = [self._public(ticket) for ticket in tickets]
        if n is not None:
            return actions
        if not actions:
            raise RuntimeError(
                "The study is done: call result(), or reopen it with a larger budget."
                if self.done
                else f"The study needs no more than its {len(self.pending)} pending actions. "
                "Tell or abandon them first."
            )
        return actions[0]

    def tell(
        self,
        action: object,
        y: object = None,
        *,
        by: Names = None,
        output: Names = None,
        replication: str | None = None,
        layout: Layout = None,
        **reading: str | None,
    ) -> None:
        """Record observations, asked for or not, in any order. If one is refused, all are.

        Args:
            action: An action, or a sequence of them. An alternative is its index, or its name as
                a string. Or a table of both: a DataFrame, or the path of a file.
            y: An observation, or a sequence of them. With several outputs, an observation is a
                dict, a tuple or an array, and a table has a column for each.
            by: The table's column, or columns, that give the action.
            output: Its column, or columns, of observations.
            replication: Its column of replication numbers, under common random numbers.
            layout: "long" for a row an observation, or "wide" for a column an alternative.
            **reading: `sheet`, `decimal` and `encoding`; see `rs.tables.read_runs`.

        Raises:
            ObservationError: An observation is not a finite number that the model can explain.
            TableError: The table cannot be read, or can be read in two ways.
        """
        is_name = isinstance(action, str) and action in (self.problem.source.names or ())
        if y is None and not is_name and (is_table(action) or isinstance(action, Mapping)):
            table = read_table(action, **reading)
            action, y = split_table(self.problem, table, by, output, replication, layout)
        elif reading or any(x is not None for x in (by, output, replication, layout)):
            raise TypeError("Keyword arguments of tell describe a table, which comes without y.")
        rank = self._dispatcher.stepper.blank.ndim + (self._rota.cases is not None)
        observations = read_observations(self.problem, self._actions, action, y, rank)
        self._record(self._dispatcher.number(observations, self._rota))

    def add(
        self, alternatives: Alternatives, *, context: PyTree = None, budget: float | None = None
    ) -> None:
        """Let new alternatives join. All observations and pending work are kept.

        The journal remembers them, so it resumes with the problem as it was or as it now is. To
        add the same name again after a resume only gives it its value.

        Args:
            alternatives: A dict from names to values, a sequence of values, or a count.
            context: Their rows of the problem's `context`, if it has one.
            budget: A new total budget, if they need more than is left.
        """
        if budget is not None and self._funded and budget < self.spent:
            raise ValueError(f"budget must be at least the {self.spent:g} that is spent.")
        if budget is not None and not self._funded:
            budget = as_size(budget, "budget", minimum=self.samples)
        budget = self._budget if budget is None else budget  # type: ignore[assignment]
        with jax.enable_x64(True):
            problem, event = growth.enlarged(self.problem, alternatives, context, self._added)
            planned = self._plan(problem, budget)
            dispatcher, meter = self._replay(planned, self._entries)
            dispatcher.take_over(self._dispatcher.pending)
            events = [{"added": {**event, "problem": signature_of(problem)}}] if event else []
        with uninterrupted():
            if self._journal and events:
                self._journal.append([], events)
            self._added.update(event.get("names", ()))
            self._budget = budget
            self._switch(problem, planned, dispatcher, meter)
            self._adopt([], None)

    def abandon(self, action: object) -> None:
        """Give up a pending action, so that its share of the budget can be asked for again.

        A surface's policy then keeps away from the point, until the study is closed.
        """
        parsed = self._actions.parse(action)
        ticket = self._dispatcher.find(*self._rota.split(parsed))
        if ticket is None:
            raise ValueError(f"Nothing is pending for {self._actions.describe(parsed)}.")
        with jax.enable_x64(True):
            self._dispatcher.abandon(ticket)

    def result(self) -> Any:
        """The decision on the observations so far, with NumPy arrays in float64."""
        with jax.enable_x64(True):
            result = to_host(self._decide())
        if not result.ok:
            raise ObservationError(explain_result(self.problem, result))
        result = dataclasses.replace(result, names=self.problem.source.names)
        result = self._with_spent(result)
        result = self._failures.noted_in(result, self.problem.actions, self._entries)
        if isinstance(self._stop, Guarantee):
            result = self._stop.judged(result)
        # An early look has few observations by design, so a study that is asking waits to warn.
        if not self._warned and (self.done or not self._asked):
            cautions = list(dict.fromkeys([*result.notes, *result.cautions()]))
            self._warned = bool(cautions)
            warn_of(cautions)
        return result

    @property
    def trace(self) -> Trace:
        """Every action and observation, in the order told."""
        blank = self._rota.told(np.asarray(self._dispatcher.stepper.blank), 0)
        actions = np.array([self._rota.told(e.action, e.draw) for e in self._entries], blank.dtype)
        observations = np.array(
            [self.problem.source.outputs_in(entry.y) for entry in self._entries], np.float64
        )
        observations = observations.reshape(-1, *self.problem.source.shape)
        return Trace(cast(Array, actions.reshape(-1, *blank.shape)), cast(Array, observations))

    def to_pandas(self) -> DataFrame:
        """The observations as a DataFrame, in the form that `tell` takes."""
        actions, y = self.trace
        columns = {"action": actions}
        if actions.ndim > 1:
            columns = {f"action_{axis}": column for axis, column in enumerate(actions.T)}
        names = self.problem.source.outputs
        columns |= {"y": y} if names is None else dict(zip(names, y.T, strict=True))
        return optional_import("pandas", "pandas").DataFrame(columns)

    def close(self) -> None:
        """Release the journal to other writers. A study that is done has released it."""
        if self._clock.is_up:
            self._clock.stop()
        if self._journal:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        kind = type(self.problem).__name__
        return f"<Study of {kind}: {self.samples} observations, {len(self.pending)} pending>"

    def _plan(self, problem: Problem, budget: ArrayLike | None) -> _Planned:
        stop, is_timed = self._given_stop, self._clock.limit is not None
        problem = problem.timed() if is_timed else problem
        plan, modelled = make_plan(
            problem, self._policy, budget, stop=stop, is_timed=is_timed, room=self._room
        )
        if isinstance(stop, Guarantee):
            return plan, modelled, stop.for_task(modelled.task)
        return plan, modelled, None if stop is None else Paced(stop)

    def _covering(self, planned: _Planned, entries: Sequence[Entry]) -> ArrayLike | None:
        """The budget, or more: a smaller one than before must not hide observations."""
        return len(entries) if len(entries) > planned[0].budget else self._budget

    def _replay(self, planned: _Planned, entries: Sequence[Entry]) -> tuple[Dispatcher, Meter]:
        plan, modelled, _ = planned
        meter = Meter(modelled, plan.funds, self._clock.limit)  # type: ignore[arg-type]
        runs, bills = plan.planned_runs(modelled.task), meter.receipts(entries)
        kind = SeriesDispatcher if modelled.source.series else dispatcher_for
        dispatcher = kind(modelled, plan.policy, runs, self._key)
        dispatcher.commit(entries, dispatcher.rehearse(entries, bills))
        meter.pay(entries, bills)
        return dispatcher, meter

    def _switch(
        self, problem: Problem, planned: _Planned, dispatcher: Dispatcher, meter: Meter
    ) -> None:
        self.problem, self._dispatcher, self._warned = problem, dispatcher, False
        self._actions, self._meter, self._stop = as_told(dispatcher.actions), meter, planned[2]
        self._most, self._funded = int(planned[0].budget), planned[0].funds is not None
        self._is_paired = problem.source.common_random_numbers
        self.budget: float = meter.funds if self._funded else self._most

    def _make_room(self, draws: int) -> None:
        """Let the table of paired runs grow. Each step copies it, so it starts small."""
        problem, self._room = self._dispatcher.problem, max(self._room, draws)
        if self._is_paired and problem.with_room(None, self._room) is not problem:
            planned = self._plan(self.problem, self._budget)
            dispatcher, meter = self._replay(planned, self._entries)
            dispatcher.take_over(self._dispatcher.pending)
            with uninterrupted():
                self._switch(self.problem, planned, dispatcher, meter)

    def _compile(self) -> None:
        """Compile the steps and the result now, so that the study can end on time."""
        stepper, state = self._dispatcher.stepper, self._dispatcher.progress.state
        stepper.reserve(state, stepper.ask(state, 0))
        result = to_host(self._decide().completed())
        if isinstance(self._stop, Guarantee):
            self._stop.judged(result)
        result.cautions()
        self._clock.ready()

    def _public(self, ticket: Ticket) -> Action:
        return self._actions.public(self._rota.told(ticket.action, ticket.draw))

    def _is_stuck(self) -> bool:
        """Whether the policy wants a run that is too dear, or whose cases have run out."""
        cases, dispatcher = self._rota.cases, self._dispatcher
        if dispatcher.pending or not (
            self._meter.is_short or (cases and dispatcher.draws >= cases.size)
        ):
            return False
        if self._stuck is None:
            with jax.enable_x64(True):
                ticket = dispatcher.issue()
            self._stuck = ticket is None or not self._meter.affords([ticket.action])
            if ticket:
                dispatcher.withdraw(ticket)
        return self._stuck

    def _recall(self, journal: Journal, about: object) -> None:
        self._failures.extend(journal.events_of("failed"), self.problem.actions)
        self._added = {name for added in journal.events_of("added") for name in added["names"]}
        if about is not None and journal.events_of("about")[-1:] != [about]:
            journal.append([], [{"about": about}])

    def _issue(self, most: int, late: bool = False) -> list[Ticket]:
        dispatcher, tickets = self._dispatcher, list[Ticket]()
        is_open = (late and self._was_open and self._clock.is_up) or not self.done
        room = is_open * (self._most - len(self._entries) - len(dispatcher.pending))
        self._asked, self._was_open = True, False
        with jax.enable_x64(True):
            while len(tickets) < min(most, room) and (ticket := dispatcher.issue()):
                if self._funded and not self._meter.affords([t.action for t in dispatcher.pending]):
                    dispatcher.withdraw(ticket)
                    break
                tickets.append(ticket)
        self._clock.start(ticket[1:] for ticket in tickets)
        return tickets

    def _record(self, entries: Sequence[Entry], failed: Sequence[Record] = ()) -> None:
        if len(self._entries) + len(entries) > self._most:
            raise ValueError(
                f"The budget of {self._most} has room for {self._most - self.samples} more "
                f"observations, not {len(entries)}. Open the study with a larger budget."
            )
        if self._funded and not self._meter.affords([entry.action for entry in entries]):
            raise ValueError(
                f"The budget of {self.budget:g} has {self.budget - self.spent:g} left, which is "
                "less than these observations cost. Open the study with a larger budget."
            )
        entries = [self._clock.stamped(entry, self._dispatcher.actions) for entry in entries]
        with jax.enable_x64(True):
            self._make_room(max((entry.draw + 1 for entry in entries), default=0))
            bills = self._meter.receipts(entries)
            rehearsed = self._dispatcher.rehearse(entries, bills)
        with uninterrupted():
            if self._journal:
                told = [e._replace(action=self._rota.told(e.action, e.draw)) for e in entries]
                self._journal.append(told, [{"failed": failure} for failure in failed])
            self._meter.pay(entries, bills)
            self._failures.extend(failed, self._dispatcher.actions)
            self._adopt(entries, rehearsed)

    def _adopt(self, entries: Sequence[Entry], rehearsed: Rehearsal | None) -> None:
        if rehearsed is not None:
            self._dispatcher.commit(entries, rehearsed)
        self._entries.extend(entries)
        # A rule with a `spacing` is asked again only when the study has grown by about that share.
        samples = len(self._entries)
        interval = 1 << max(int(samples * getattr(self._stop, "spacing", 0)).bit_length() - 1, 0)
        due = self._stopped is not False or samples % interval < len(entries)
        self._stopped = None if self._stop and due else False
        self._stuck = None
        if (self._journal or self._clock.limit) and not self._dispatcher.pending and self.done:
            self.close()

    def _with_spent(self, result: Result) -> Result:
        is_counted = not self._funded and self._clock.limit is None
        return result if is_counted else dataclasses.replace(result, spent=np.float64(self.spent))

    def _decide(self) -> Result:
        return self._dispatcher.decide(self.samples)
