"""What a study has spent of its budget and of its time."""

import math
import time
from collections.abc import Iterable, Sequence

import numpy as np

from rsjax.engine.actions import Actions
from rsjax.engine.costs import costs_of, is_payable, with_rounding
from rsjax.engine.protocols import Problem
from rsjax.engine.status import ObservationError, Status
from rsjax.engine.study.journal import Entry

_LEAST_SECONDS = 1e-3  # About what the study itself takes to ask for a run and to save it.


class Clock:
    """A study's wall time, which goes on from where its journal left it.

    Attributes:
        limit: The seconds that it may take; None if it has no limit, and so keeps no time.
    """

    def __init__(self, limit: float | None) -> None:
        if limit is not None and not (
            isinstance(limit, int | float | np.number) and 0 < limit < math.inf
        ):
            raise ValueError(f"seconds must be a positive number, not {limit!r}.")
        self.limit = None if limit is None else float(limit)
        self._zero, self._before, self._stopped = time.monotonic(), 0.0, math.inf
        self._started: dict[tuple[int, int], float] = {}

    @property
    def elapsed(self) -> float:
        """The seconds used."""
        return self._before + min(time.monotonic(), self._stopped) - self._zero

    @property
    def is_up(self) -> bool:
        """Whether no more runs may start."""
        return self.limit is not None and self.elapsed >= self.limit

    def resume(self, earlier: Iterable[Entry]) -> None:
        """Count the time of earlier runs."""
        self._before = max((entry.clock or 0.0 for entry in earlier), default=0.0)

    def ready(self) -> None:
        """Note that compiling is over. It counts, but never for more than half of what was left."""
        if self.limit is not None:
            self._zero = max(self._zero, time.monotonic() - max(self.limit - self._before, 0) / 2)

    def start(self, runs: Iterable[tuple[int, int]]) -> None:
        """Note that the runs with these streams and draws have been asked for."""
        if self.limit is not None:
            self._started |= dict.fromkeys(runs, self.elapsed)

    def stamped(self, entry: Entry, actions: Actions) -> Entry:
        """The entry with the time, and its duration: a worker's measure, or else since `start`."""
        if self.limit is None:
            return Entry(entry.action, entry.draw, entry.y, None, entry.clock)
        now, seconds = self.elapsed, entry.seconds
        started = self._started.pop((int(actions.stream(entry.action)), entry.draw), None)
        seconds = now - started if seconds is None and started is not None else seconds
        return entry._replace(seconds=seconds and round(seconds, 6), clock=round(now, 6))

    def stop(self) -> None:
        """Note that the study has ended."""
        self._stopped = min(self._stopped, time.monotonic())


class Meter:
    """The costs of a study's runs, in the order told.

    Attributes:
        funds: What they may come to; infinite where the budget counts runs or seconds.
        paid: What they have come to.
    """

    def __init__(self, problem: Problem, funds: float | None, seconds: float | None) -> None:
        self._costs, self._problem, self._seconds = costs_of(problem.task), problem, seconds
        self.funds, self.paid = math.inf if funds is None else float(funds), 0.0
        self._is_declared, self._runs = funds is not None, 0
        known = None if self._costs is None else self._costs.known
        self._known = None if known is None else np.asarray(known, np.float64)
        # Rounded in the costs' own precision.
        self._limit = (
            self.funds
            if known is None
            else float(with_rounding(np.asarray(self.funds, known.dtype)))
        )
        self._origin: float | None = None

    @property
    def is_spent(self) -> bool:
        """Whether nothing at all is left."""
        return self.paid >= self.funds

    @property
    def is_short(self) -> bool:
        """Whether some run is known to cost more than is left."""
        return self._known is not None and self.paid + self._known.max() > self._limit

    def affords(self, actions: Sequence[np.ndarray]) -> bool:
        """Whether these runs fit, as far as their costs are known."""
        return (
            self._known is None
            or self.paid + self._known[np.array(actions, int)].sum() <= self._limit
        )

    def receipts(self, entries: Sequence[Entry]) -> list[tuple[float, float]]:
        """Each one's cost, and what is left after it. Nothing changes until `pay`."""
        if self._costs is None:
            return [(0.0, 0.0)] * len(entries)
        found, paid, origin = [], self.paid, self._origin
        for runs, entry in enumerate(entries, self._runs):
            paid += (cost := self._cost(entry, paid / max(runs, 1)))
            if not is_payable(cost, paid, runs):
                where = self._problem.actions.describe(entry.action)
                raise ObservationError(f"A run of {where} cost {cost:g}. {Status.BAD_COST.message}")
            left = self.funds - paid
            if self._seconds is not None:
                # Workers buy more than a second of runs in a second, so the pace is measured.
                clock = entry.clock or 0.0
                origin = _start_of(entry) if origin is None else origin
                pace = paid / max(clock - (origin or 0), _LEAST_SECONDS)
                left = min(left, (self._seconds - clock) * pace)
            found.append((cost, left))
        return found

    def pay(self, entries: Sequence[Entry], receipts: Sequence[tuple[float, float]]) -> None:
        """Count runs as told."""
        self.paid += sum(cost for cost, _ in receipts)
        self._runs += len(entries)
        if self._origin is None:
            self._origin = next((_start_of(e) for e in entries if e.clock is not None), None)

    def _cost(self, entry: Entry, typical: float) -> float:
        assert self._costs is not None
        if self._is_declared:
            source = self._problem.source
            y = np.asarray(source.outputs_in(entry.y))
            return float(self._costs.of(entry.action, y, source.outputs))
        return max(typical if entry.seconds is None else entry.seconds, _LEAST_SECONDS)


def _start_of(entry: Entry) -> float | None:
    return None if entry.clock is None else entry.clock - (entry.seconds or 0)
