"""Driving a study to its end from Python: serially, or on any `concurrent.futures.Executor`."""

import concurrent.futures
import contextlib
import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, Future
from typing import Any, Protocol, cast, runtime_checkable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree
from tqdm import tqdm

from rsjax.display.progress import progress_bar
from rsjax.engine import growth
from rsjax.engine.actions import Box
from rsjax.engine.protocols import UNLIMITED
from rsjax.engine.sources.command import CommandSimulator, Program, TimeLimitError, stop_programs
from rsjax.engine.sources.simulators import PythonSimulator, Simulator, simulate_on_inputs
from rsjax.engine.status import ObservationError, SimulatorError
from rsjax.engine.study.dispatcher import BlockDispatcher, Ticket
from rsjax.engine.study.failures import Remedy, failure_record
from rsjax.engine.study.interrupts import ending_like_ctrl_c, gated, uninterrupted
from rsjax.engine.study.jobs import (
    BATCH_SECONDS,
    RECOUNT_SECONDS,
    Batch,
    Job,
    follow_capacity,
    observe_many,
    observe_one,
    simulate,
)
from rsjax.engine.study.journal import Entry, JournalError, Record
from rsjax.engine.study.observations import as_report
from rsjax.engine.study.series import Runs, SeriesDispatcher, check_executor
from rsjax.engine.study.study import Study
from rsjax.numerics.arrays import as_size, cast_floats

_LARGEST_BATCH = 4096
_MOST_NAMED = 16


@runtime_checkable
class Client(Protocol):
    """What is needed of a Dask `Client`."""

    def get_executor(self) -> Executor: ...


class Driver:
    """Runs a study's source until the study is done.

    Where the policy asks for blocks, cheap observations travel and are saved in batches.
    """

    def __init__(self, study: Study, progress: bool | None, remedy: Remedy) -> None:
        self.study, self.problem, self.actions = study, study.problem, study.problem.actions
        self._keys = study._dispatcher.stepper.keys
        self._seed = tuple(np.asarray(jax.random.key_data(self._keys.observations)).tolist())
        self._bar = _bar_for(study, progress)
        # A stopping rule must see every observation, or the end would depend on the clock.
        is_counted = study._stop is None and study._clock.limit is None and not study._funded
        self._batches = isinstance(study._dispatcher, BlockDispatcher) and is_counted
        self._batch_size, self._remedy = 1, remedy
        # A module's attributes are slow to read, beside a cheap observation.
        source = self.problem.source
        self._shared, self._cases = source.common_random_numbers, source.cases
        self._arguments: dict[int, object] = {}
        self._doubtful: list[tuple[Ticket, BaseException]] = []
        self._failures: list[tuple[Ticket, BaseException]] = []

    def finish(self, executor: Executor | None = None, workers: int | None = None) -> None:
        """Sample until done. An error or Ctrl-C leaves the study on the exception, as `.study`."""
        runs_programs = isinstance(self.problem.source, CommandSimulator)
        with ending_like_ctrl_c() if runs_programs else contextlib.nullcontext():
            self._finish(executor, workers)

    def _finish(self, executor: Executor | None, workers: int | None) -> None:
        try:
            growth.check_values(self.problem.source)
            if self.problem.source.series:
                self._extend_runs(executor, workers)
            elif self.problem.source.jittable and self._batches:
                self._sample_blocks_with_jax()
            elif self.problem.source.jittable:
                self._sample_with_jax()
            elif executor is None:
                self._sample_serially()
            elif workers is None:
                self._sample_in_parallel(executor, follow_capacity(executor))
            else:
                self._sample_in_parallel(executor, itertools.repeat(as_size(workers, "workers")))
        except BaseException as error:
            for ticket in self.study._dispatcher.pending:
                self.study._dispatcher.withdraw(ticket)
            if isinstance(self.problem.source, PythonSimulator):
                self._interrupt(self.problem.source, executor)
            error.study = self.study  # type: ignore[attr-defined]
            raise
        finally:
            self._bar.close()
            self.study.close()

    def _interrupt(self, source: PythonSimulator, executor: Executor | None) -> None:
        source.interrupt()
        if isinstance(program := self._simulator, Program):
            stop_programs(program.study)
            if client := getattr(executor, "_client", None):  # Dask
                with contextlib.suppress(Exception):  # A worker that is lost has ended its runs.
                    client.run(stop_programs, program.study, on_error="ignore")

    def _extend_runs(self, executor: Executor | None, workers: int | None) -> None:
        """Take a stretch for each worker. They wait for one another, so the clock has no say."""
        check_executor(executor)
        dispatcher = cast(SeriesDispatcher, self.study._dispatcher)
        runs = Runs(self.problem, self._keys, self.study._entries)
        slots = as_size(workers or next(follow_capacity(executor)), "workers") if executor else 1

        def extend(tickets: list[Ticket]) -> tuple[list[Entry], Exception | None]:
            entries: list[Entry] = []
            try:
                run = runs[tickets[0].stream]
                entries.extend(Entry(t.action, t.draw, next(run)) for t in tickets)
            except Exception as error:
                return entries, error
            return entries, None

        while not self._failures and (issued := self.study._issue(dispatcher.room(slots))):
            streams = dict.fromkeys(ticket.stream for ticket in issued)
            groups = [[t for t in issued if t.stream == stream] for stream in streams]
            found = list((executor.map if executor else map)(extend, groups))
            self._save([entry for entries, _ in found for entry in entries])
            for tickets, (_, error) in zip(groups, found, strict=True):
                if isinstance(error, JournalError):
                    raise error
                self._failures += [(tickets[0], error)] if error else []
        self._raise_failures()

    def _sample_with_jax(self) -> None:
        def observe(world: PyTree, action: np.ndarray, draw: int) -> tuple[PyTree, Array]:
            stream = int(self.actions.stream(action))
            numbers: Any = np.array([stream, draw, self._attempts(stream, draw)], np.int32)
            with jax.enable_x64(True):
                return observe_one(
                    self.problem, self._keys, world, Ticket(action, *numbers[:2]), numbers[2]
                )

        with jax.enable_x64(True):
            world = cast_floats(self.problem, jnp.float64).open(self._keys.world)
        if self.problem.source.cases is not None:
            world = self.study._rota.order
        elif world is not None:  # Bring the environment to where the journal left it.
            for entry in self.study._entries:
                world, _ = observe(world, entry.action, entry.draw)
        while not self._failures and (tickets := self.study._issue(1)):
            after, y = observe(world, tickets[0].action, tickets[0].draw)
            before = self.study.samples
            self._accept(tickets, Batch([y], 0.0))
            world = after if self.study.samples > before else world
        self._raise_failures()

    def _sample_blocks_with_jax(self) -> None:
        while not self._failures and (tickets := self.study._issue(_LARGEST_BATCH)):
            rows = np.array([(*t[1:], self._attempts(*t[1:])) for t in tickets], np.int32)
            rows = np.resize(rows, (_LARGEST_BATCH, 3))  # One shape, so one compilation.
            with jax.enable_x64(True):
                y = np.asarray(observe_many(self.problem, self._keys, *rows.T))
            self._accept(tickets, Batch(y[: len(tickets)].tolist(), 0.0))
        self._raise_failures()

    def _sample_serially(self) -> None:
        with gated():
            while not self._failures and (tickets := self.study._issue(self._batch_size)):
                try:
                    batch = simulate(*self._jobs(tickets))
                except Exception as error:
                    batch = Batch([], 0.0, error)
                with uninterrupted():
                    self._accept(tickets, batch)
        self._raise_failures()

    def _sample_in_parallel(self, executor: Executor, capacity: Iterator[int]) -> None:
        running: dict[Future, list[Ticket]] = {}

        def collect() -> None:
            for future in [future for future in running if future.done()]:
                with uninterrupted():
                    tickets = running.pop(future)
                    try:
                        batch = future.result()
                    except concurrent.futures.BrokenExecutor as error:
                        self._failures.extend((ticket, error) for ticket in tickets)
                        batch = Batch([], 0.0, error)
                    except Exception as error:
                        batch = Batch([], 0.0, error)
                    self._accept(tickets, batch)

        try:
            for slots in capacity:
                free = 0 if self._failures else slots - len(running)
                with uninterrupted():  # Compiled extensions can swallow an interrupt.
                    issued = self.study._issue(free * self._batch_size)
                for tickets in (issued[n::free] for n in range(min(free, len(issued)))):
                    try:
                        running[executor.submit(simulate, *self._jobs(tickets))] = tickets
                    except RuntimeError as error:  # The pool has broken or shut down.
                        self._failures.append((tickets[0], error))
                        break
                if not running:
                    break
                concurrent.futures.wait(
                    running, RECOUNT_SECONDS, concurrent.futures.FIRST_COMPLETED
                )
                collect()
        finally:
            collect()
            for future in running:
                future.cancel()
        self._raise_failures()

    def _jobs(self, tickets: Sequence[Ticket]) -> tuple[Simulator, list[Job]]:
        def job(ticket: Ticket) -> Job:
            seed = (*self._seed, 0 if self._shared else ticket.stream, ticket.draw)
            attempts = self._attempts(ticket.stream, ticket.draw)
            case = () if self._cases is None else (self._cases[int(self._told(ticket)[1])],)
            return (*seed, attempts) if attempts else seed, (self._argument(ticket), *case)

        return self._simulator, [job(ticket) for ticket in tickets]

    @functools.cached_property
    def _simulator(self) -> Simulator:
        assert isinstance(self.problem.source, PythonSimulator)
        fn = self.problem.source.fn
        if (inputs := self.problem.source.inputs) is not None:
            return functools.partial(simulate_on_inputs, fn, inputs.on_host())
        return fn.for_a_study() if isinstance(fn, Program) else fn

    def _argument(self, ticket: Ticket) -> object:
        """What the simulator is given. Looking it up costs more than a cheap observation does."""
        if ticket.stream in self._arguments:
            return self._arguments[ticket.stream]
        if isinstance(self.actions, Box):
            point = self.actions.argument(ticket.action)
            if self.actions.integer and isinstance(self._simulator, Program):
                pairs = zip(point.tolist(), self.actions.integer, strict=True)
                return [round(x) if is_whole else x for x, is_whole in pairs]
            return point
        return self._arguments.setdefault(ticket.stream, self.actions.argument(ticket.action))

    def _told(self, ticket: Ticket) -> np.ndarray:
        return self.study._rota.told(ticket.action, ticket.draw)

    def _attempts(self, stream: int, draw: int) -> int:
        """How often a draw has failed. Each new attempt gets new random numbers."""
        return self.study._failures.attempts[stream, draw]

    def _accept(self, tickets: Sequence[Ticket], batch: Batch) -> None:
        """Save what is usable, note what failed, and free what the worker did not reach."""
        if isinstance(batch.error, TimeLimitError):
            assert isinstance(self._simulator, Program)
            late, limit = tickets[len(batch.outputs)], self._simulator.timeout
            self._accept(tickets[: len(batch.outputs)], batch._replace(error=None))
            self._save([self._entry(late, limit)], [failure_record(late, batch.error, True)])
            for ticket in tickets[len(batch.outputs) + 1 :]:
                self.study._dispatcher.withdraw(ticket)
            return
        entries, failed, reached = [], [], len(batch.outputs)
        for ticket, y in zip(tickets, batch.outputs, strict=False):
            try:
                entries.append(self._entry(ticket, y, batch.seconds or None))
            except Exception as error:
                failed.append((ticket, error))
        if batch.error is not None:
            failed.append((tickets[reached], batch.error))
        for ticket in tickets[reached + (batch.error is not None) :]:
            self.study._dispatcher.withdraw(ticket)
        if entries:
            self._save(entries)
        if failed or self._doubtful:
            self._remedy_failures(failed)
        if self._batches:
            fitting = int(BATCH_SECONDS * reached / max(batch.seconds, 1e-9))
            self._batch_size = max(1, min(fitting, 4 * self._batch_size, _LARGEST_BATCH))

    def _remedy_failures(self, failed: Sequence[tuple[Ticket, BaseException]]) -> None:
        has_worked = self.study.samples > self.study._failures.substituted
        for ticket, error in failed:
            if self._remedy.gives_up(ticket.stream, has_worked):
                self._failures.append((ticket, error))
        self._doubtful += failed
        substitute = self._remedy.substitute
        # A simulator that has yet to work must not fill the journal with stand-ins.
        if substitute is not None and not has_worked and not self._failures:
            return
        self._write_failures(substitute if has_worked and not self._failures else None)

    def _write_failures(self, substitute: object) -> None:
        failed, self._doubtful = self._doubtful, []
        records = [failure_record(*one, substitute is not None) for one in failed]
        stand_ins = [] if substitute is None else [self._entry(t, substitute) for t, _ in failed]
        self.study._record(stand_ins, records)
        self._advance_bar()
        for ticket, _ in [] if stand_ins else failed:
            self.study._dispatcher.withdraw(ticket)

    def _entry(self, ticket: Ticket, y: object, seconds: float | None = None) -> Entry:
        report = as_report(self.problem, self._told(ticket), y)
        return Entry(ticket.action, ticket.draw, report, seconds)

    def _save(self, entries: Sequence[Entry], failed: Sequence[Record] = ()) -> None:
        try:
            self.study._record(entries, failed)
        except ObservationError as error:  # The model cannot explain it, which no retry mends.
            self._failures.append((Ticket(entries[0].action, 0, entries[0].draw), error))
            return
        self._remedy.succeeded(int(self.actions.stream(entry.action)) for entry in entries)
        self._advance_bar()

    def _advance_bar(self) -> None:
        if not self._bar.disable:
            self._bar.update(min(_gone(self.study), self._bar.total or math.inf) - self._bar.n)

    def _raise_failures(self) -> None:
        if self._doubtful:
            self._failures += self._doubtful
            self._write_failures(None)
        if self._failures:
            cause = self._failures[0][1]
            if self.problem.source.jittable:
                raise cause
            # A lost worker fails everything in flight, and nothing says which job killed it.
            suspects = [ticket for ticket, other in self._failures if type(other) is type(cause)]
            raise self._failure(suspects, cause) from cause

    def _failure(self, tickets: list[Ticket], error: BaseException) -> SimulatorError:
        names = list(dict.fromkeys(self.actions.describe(self._told(t)) for t in tickets))
        others = f" and {len(names) - _MOST_NAMED:,} more" if len(names) > _MOST_NAMED else ""
        where = ", ".join(names[:_MOST_NAMED]) + others
        return SimulatorError(
            f"Sampling failed on {where}: {type(error).__name__}: {error}\n"
            f"The {self.study.samples} finished observations are in this error's .study, and in "
            "the journal if path= was given. " + self._remedy.advice
        )


def _bar_for(study: Study, show: bool | None) -> tqdm:
    """A bar in seconds, in units of cost or in samples."""
    total, unit = study.budget, "unit" if study._funded else "sample"
    total, unit = (total, unit) if study._clock.limit is None else (study._clock.limit, "s")
    is_endless = total in (UNLIMITED, math.inf)
    bar = progress_bar(None if is_endless else total, unit, show)  # type: ignore[arg-type]
    bar.n = bar.last_print_n = bar.initial = min(_gone(study), total)
    bar.unit_scale = unit != "sample"
    return bar


def _gone(study: Study) -> float:
    return study.spent if study._clock.limit is None else study._clock.elapsed
