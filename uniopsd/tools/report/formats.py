"""Writes a table as Markdown, LaTeX or CSV. In each, a name stays text whatever it holds."""

import csv
import dataclasses
import io
import statistics
import textwrap
from collections.abc import Callable, Sequence

from uniopsd.console.markdown import markdown_text, one_line
from uniopsd.evaluation.intervals import Estimate, over_seeds

Cell = str | int | Estimate | None

_LATEX = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # After the `\\` that ends a row, a bare `[` or `*` would be read as its argument.
    **{character: "{" + character + "}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "†": r"\dag{}",
    "±": r"$\pm$",
}
_ACCENTED = "àáâãäåæçèéêëìíîïñòóôõöøùúûüýÿßÀÁÂÃÄÅÆÇÈÉÊËÌÍÎÏÑÒÓÔÕÖØÙÚÛÜÝ"  # LaTeX needs no package


class SeedMean(Estimate):
    """A mean over seeds, which also knows their values."""

    values: Sequence[float] = ()

    @classmethod
    def of(cls, values: Sequence[float]) -> "SeedMean":
        mean = cls(*over_seeds(values))
        mean.values = values
        return mean

    def within(self, lowest: float, highest: float) -> "SeedMean":
        mean = SeedMean(*super().within(lowest, highest))
        mean.values = self.values
        return mean


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    scale: float = 1
    digits: int = 1
    signed: bool = False
    interval: bool = True  # A CSV file has the intervals regardless.


Row = dict[Column, Cell]


@dataclasses.dataclass(frozen=True)
class Table:
    name: str  # of its files
    title: str
    rows: list[Row]
    notes: list[str]
    order: Sequence[Column] = ()  # by default, as the rows name them
    deviations: bool = False  # whether means over seeds show those in place of intervals

    @property
    def columns(self) -> list[Column]:
        """Those that have a value in some row."""
        named = self.order or dict.fromkeys(column for row in self.rows for column in row)
        return [column for column in named if any(row.get(column) is not None for row in self.rows)]

    def holds(self, column: Column, kind: type) -> bool:
        return any(isinstance(row.get(column), kind) for row in self.rows)


def _latex_character(character: str) -> str:
    """One that would stop LaTeX becomes its code point."""
    if character.isascii() or character in _LATEX or character in _ACCENTED:
        return _LATEX.get(character, character)
    return f"U+{ord(character):04X}"


def _latex_text(text: str) -> str:
    return "".join(map(_latex_character, one_line(text)))


def _csv_text(text: str) -> str:
    """A spreadsheet would run a cell that begins like a formula."""
    text = one_line(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def deviation_of(cell: Cell) -> float | None:
    """The sample standard deviation, of a mean over several seeds."""
    if isinstance(cell, SeedMean) and len(cell.values) > 1:
        return statistics.stdev(cell.values)
    return None


def _shown(cell: Cell, column: Column, escape: Callable[[str], str], deviations: bool) -> str:
    if not isinstance(cell, Estimate):
        return "" if cell is None else escape(str(cell))
    sign = "+" if column.signed else ""
    form = f"{sign}z.{column.digits}f"
    value, low, high = (format(number * column.scale, form) for number in cell[:3])
    if deviations and (deviation := deviation_of(cell)) is not None:
        return f"{value} {escape('±')} {deviation * column.scale:{form}}"
    if not (cell.over and column.interval):
        return value
    mark = "" if cell.over == "seeds" else escape("†")
    return f"{value} [{low}, {high}]{mark}"


def _grid(table: Table, escape: Callable[[str], str]) -> list[list[str]]:
    columns = table.columns
    body = [
        [_shown(row.get(column), column, escape, table.deviations) for column in columns]
        for row in table.rows
    ]
    return [[escape(column.name) for column in columns], *body]


def markdown(table: Table) -> str:
    grid = _grid(table, markdown_text)
    columns = []
    for column, cells in zip(table.columns, zip(*grid, strict=True), strict=True):
        width = max(3, *map(len, cells))
        left = table.holds(column, str)
        head, *body = (cell.ljust(width) if left else cell.rjust(width) for cell in cells)
        columns.append([head, "-" * (width - 1) + ("-" if left else ":"), *body])
    lines = "".join(f"| {' | '.join(cells)} |\n" for cells in zip(*columns, strict=True))
    return f"## {markdown_text(table.title)}\n\n{lines}\n{markdown_text(' '.join(table.notes))}\n"


def _latex_heading(name: str) -> str:
    """On several lines if it is long, or the whole table would shrink to fit the page."""
    lines = textwrap.wrap(name.replace("_", " "), 10, break_long_words=False)
    stacked = r"\\".join(map(_latex_text, lines))
    return rf"\shortstack{{{stacked}}}" if len(lines) > 1 else stacked


def latex(table: Table) -> str:
    headings = [_latex_heading(column.name) for column in table.columns]
    grid = [headings, *_grid(table, _latex_text)[1:]]
    head, *body = (" & ".join(cells) + r" \\" for cells in grid)
    alignment = "".join("l" if table.holds(column, str) else "r" for column in table.columns)
    notes = _latex_text(" ".join(table.notes))
    lines = [
        "% Needs the booktabs and graphicx packages.",
        r"\begin{table}",
        r"\centering",
        rf"\caption{{{_latex_text(table.title)}}}",
        rf"\label{{tab:{table.name}}}",
        r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",  # It only shrinks.
        rf"\begin{{tabular}}{{{alignment}}}",
        *(r"\toprule", head, r"\midrule", *body, r"\bottomrule"),
        r"\end{tabular}}",
        rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {notes}}}",
        r"\end{table}",
    ]
    return "\n".join(lines) + "\n"


def _csv_cells(cell: Cell, column: Column) -> list[str]:
    """The value, the interval's ends, and what the interval is over."""
    if not isinstance(cell, Estimate):
        return ["" if cell is None else _csv_text(str(cell)), "", "", ""]
    value, low, high = (f"{number * column.scale:z.6g}" for number in cell[:3])
    return [value, low, high, cell.over] if cell.over else [value, "", "", ""]


def comma_separated(table: Table) -> str:
    columns = []
    for column in table.columns:
        head = [_csv_text(column.name + part) for part in ("", " low", " high", " interval over")]
        cells = [head, *(_csv_cells(row.get(column), column) for row in table.rows)]
        parts = list(zip(*cells, strict=True))
        columns += parts if table.holds(column, Estimate) else parts[:1]
        if table.deviations and table.holds(column, SeedMean):
            found = (deviation_of(row.get(column)) for row in table.rows)
            shown = ("" if value is None else f"{value * column.scale:.6g}" for value in found)
            columns.append((_csv_text(f"{column.name} deviation"), *shown))
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*columns, strict=True))
    return text.getvalue()


FORMATS = {"tex": latex, "csv": comma_separated}
