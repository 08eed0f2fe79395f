"""The `rsjax` command's arguments. They stand apart from `cli`, so that help needs no JAX."""

import argparse
import contextlib
import gc
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

_INTERRUPTED = 130


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message}. See {self.prog} --help.\n")


def _count(text: str) -> int:
    if not text.isdecimal() or not 0 < int(text) < 2**31:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive whole number")
    return int(text)


def parser() -> argparse.ArgumentParser:
    """The arguments of every command."""
    top = _Parser(prog="rsjax", description="Find the best of several simulated alternatives.")
    top.add_argument("--version", action="store_true", help="print the version")
    commands = top.add_subparsers(dest="command", metavar="COMMAND")

    def command(
        name: str, purpose: str, file: str, nargs: str | None = None
    ) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        own.add_argument("file", help=file, nargs=nargs)
        answer = own.add_argument_group("the answer").add_argument
        answer("--next", type=_count, metavar="N", help="say how to spend N more runs")
        answer("--baseline", metavar="NAME", help="say how much better each is than this one")
        answer("--json", action="store_true", help="print one JSON object")
        answer("--report", metavar="PAGE.html", help="write a self-contained page")
        return own

    select = command(
        "select",
        "decide from a table of runs",
        "CSV, TSV, xlsx, JSON Lines, Parquet or a tool's export; or - for standard input",
        "+",
    )
    goal = select.add_argument_group("the goal")
    sense = goal.add_mutually_exclusive_group(required=True).add_argument
    sense("--minimize", "--minimise", action="store_true", help="less is better")
    sense("--maximize", "--maximise", action="store_true", help="more is better")
    goal.add_argument(
        "--utility",
        default="mean",
        help="mean (the default), median, quantile:0.9, cvar:0.95, std or variance",
    )
    goal.add_argument(
        "--require",
        action="append",
        default=[],
        metavar="RULE",
        help='such as "on_time>=0.9" for a mean, or "quantile:0.9(wait)<=5"; repeatable',
    )
    goal.add_argument("--top", type=_count, default=1, metavar="M", help="select the best M")
    table = select.add_argument_group("the table, where it could be read in two ways").add_argument
    table("--by", action="append", metavar="COLUMN", help="names the alternatives; repeatable")
    table("--output", metavar="COLUMN", help="holds the output to judge")
    table("--replication", metavar="COLUMN", help="pairs runs that shared their random numbers")
    table(
        "--layout",
        choices=["long", "wide", "rows"],
        help="a row a run, a column an alternative, or a row an alternative",
    )
    table("--ignore", action="append", metavar="COLUMN", help="is left out; repeatable")
    table("--sheet", help="the sheet of a workbook")
    table("--decimal", metavar="MARK", help="the decimal mark: a point or a comma")
    table("--encoding", help="the encoding of a text file, such as cp1251")
    series = select.add_argument_group("one long run of each alternative").add_argument
    series("--series", action="store_true", help="the rows are successive outputs, in order")
    series("--warm-up", type=int, metavar="N", help="drop N rows of each; by default it is found")
    summary = select.add_argument_group("a summary, in place of runs").add_argument
    summary("--successes", metavar="COLUMN", help="counts successes; with --trials")
    summary("--trials", metavar="COLUMN", help="counts the trials that they came from")
    summary("--mean", metavar="COLUMN", help="holds means; with --sd and --count")
    summary("--sd", metavar="COLUMN", help="holds standard deviations")
    summary("--count", metavar="COLUMN", help="counts the runs that they came from")

    run = command("run", "run a program until it is clear which is best", "a study, in TOML")
    run.add_argument("--workers", type=_count, metavar="N", help="how many runs at once")
    command("status", "show how far a study has come", "a journal, or its study's TOML file")
    return top


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    options = parser().parse_args(arguments)
    if options.version:
        from importlib import metadata

        print("rsjax", metadata.version("rsjax"))
        return 0
    if options.command is None:
        parser().print_help(sys.stderr)
        return 2
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # Only nohup ignores a hang-up, and its user wants the study to go on.
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        signal.signal(signal.SIGHUP, signal.default_int_handler)
    try:
        # Importing and tracing make many lasting objects, and little garbage.
        gc.set_threshold(200_000)
        from rsjax.cli import execute
        from rsjax.cli.cache import keep_programs, prefer_cpu

        prefer_cpu()
        keep_programs()
        gc.freeze()
        return execute(options)
    except KeyboardInterrupt:
        resume = " Finished runs are saved; the same command resumes." * (options.command == "run")
        with contextlib.suppress(OSError):  # After a hang-up there is no terminal.
            print(f"rsjax: stopped.{resume}", file=sys.stderr)
        return _INTERRUPTED


if __name__ == "__main__":
    sys.exit(main())
