"""One table, four forms: text for terminals, HTML for notebooks, LaTeX and a pandas DataFrame."""

import html
import importlib
import re
from collections.abc import Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from rsjax.display.latex import tabular
from rsjax.numerics.tracing.promotion import StandardPromotion

DataFrame = Any  # pandas is optional, so its types are too.
Columns = Mapping[str, Any]

_MOST_ROWS = 60
_NUMBER = re.compile(r"-?(\d|inf|nan)|$")
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def optional_import(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(
            f"This needs {package}: install it, or install rsjax with its [{extra}] extra."
        ) from error


def spelt_out(text: str) -> str:
    """Text whose control characters are spelt out, so that a name cannot drive the terminal."""
    return _CONTROL.sub(lambda found: ascii(found[0])[1:-1], text)


class Digits(NamedTuple):
    """A column of numbers, with the least number of significant digits to show."""

    values: ArrayLike
    least: int


def digits_for(values: ArrayLike, stderr: ArrayLike) -> int:
    """The digits that show each estimate to within its error, or tell those with none apart."""
    values, stderr = np.asarray(values), np.asarray(stderr)
    exact = np.unique(values[(stderr == 0) & np.isfinite(values)])
    steps = np.where(stderr == 0, np.min(np.diff(exact), initial=np.inf), stderr)
    ratio = np.max(np.abs(np.where(np.isfinite(values), values, 0)) / steps, initial=1)
    return int(np.fmin(np.ceil(np.log10(ratio)) + 1, np.finfo(values.dtype).precision + 1))


def _cell(value: object, least: int = 0) -> str:
    if isinstance(value, float | np.floating):
        return f"{value:.{max(6 if abs(float(value)) >= 1000 else 4, least)}g}"
    return spelt_out(str(value))


def _rows(columns: Columns, whole: bool = False) -> list[list[str]]:
    """The header and the cells, with the middle of a long table left out unless `whole`."""
    given = [c if isinstance(c, Digits) else Digits(c, 0) for c in columns.values()]
    data = [(c if isinstance(c, Sequence) else np.asarray(c), least) for c, least in given]
    size = len(data[0][0])
    shown = (
        range(size) if whole or size <= _MOST_ROWS else [*range(20), None, *range(size - 20, size)]
    )
    body = [["..." if row is None else _cell(c[row], least) for c, least in data] for row in shown]
    return [list(map(_cell, columns)), *body]


def latex_of(columns: Columns) -> str:
    """Columns as a LaTeX `tabular`, with those of numbers set flush right."""
    rows = _rows(columns, whole=True)
    return tabular(rows, [all(map(_NUMBER.match, cells)) for cells in zip(*rows[1:], strict=True)])


class _Printer(Protocol):
    """IPython's."""

    def text(self, text: str) -> None: ...


class Tabular(StandardPromotion):
    """Gives `print`, notebook display and `to_pandas` to a class that has a title and columns."""

    def title(self) -> str:
        """One line that sums the table up."""
        return type(self).__name__

    def footnote(self) -> str:
        """What a reader of the table should also know, if anything."""
        return ""

    def columns(self) -> Columns:
        """Columns of equal length, by name."""
        raise NotImplementedError

    def _is_table(self) -> bool:
        """False for values with no table form, such as traced ones."""
        return True

    def _display_columns(self) -> Columns:
        return self.columns()

    def to_pandas(self) -> DataFrame:
        """The table as a pandas DataFrame."""
        columns = self.columns().items()
        data = {name: c if isinstance(c, Sequence) else np.asarray(c) for name, c in columns}
        return optional_import("pandas", "pandas").DataFrame(data)

    def to_latex(self) -> str:
        """The table as a LaTeX `tabular`, for the booktabs package. Names are set as text."""
        if not self._is_table():
            raise ValueError("Only one finished result has a table, outside jit and vmap.")
        return latex_of(self._display_columns())

    def _panels(self) -> Sequence[tuple[str, "Tabular"]]:
        """The tables that are shown, each with what goes before its title."""
        return [("", self)]

    def __str__(self) -> str:
        if not self._is_table():
            return repr(self)
        return "\n\n".join(_as_text(*panel) for panel in self._panels())

    def _repr_pretty_(self, printer: _Printer, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str | None:
        return "".join(_as_html(*panel) for panel in self._panels()) if self._is_table() else None


def _as_text(label: str, table: Tabular) -> str:
    rows = _rows(table._display_columns())
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)).rstrip() for row in rows]
    notes = spelt_out(table.footnote()).splitlines()
    return "\n".join([_cell(label + table.title()), *lines, *notes])


def _as_html(label: str, table: Tabular) -> str:
    header, *body = _rows(table._display_columns())

    def line(tag: str, cells: list[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(c)}</{tag}>" for c in cells) + "</tr>"

    lines = line("th", header) + "".join(line("td", row) for row in body)
    notes = "".join(f"<p>{html.escape(note)}</p>" for note in table.footnote().splitlines())
    return f"<p>{html.escape(label + table.title())}</p><table>{lines}</table>{notes}"
