"""Subclasses of statsmodels' summary and table that escape names in every output format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from .names import broken

INDENT = "  "  # Starts a row that belongs to the one above.
#: Inline, as notebooks strip style sheets. The only colour is a grey that shows on any background.
_RULE = "1px solid rgba(128, 128, 128, 0.7)"
_TABLE_STYLE = (
    f"border-collapse: collapse; margin: 0 0 1.2em; border-top: {_RULE}; border-bottom: {_RULE}; "
    "table-layout: auto; font-variant-numeric: tabular-nums"
)
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]")
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
}


def number(value: float) -> str:
    if value in (0, 1):
        return f"{abs(value):.0f}"
    return f"{value:#.4g}".rstrip(".") if 1e-3 <= abs(value) < 1e4 else f"{value:.3e}"


def _latex(text: str) -> str:
    indent = r"\quad " * text.startswith(INDENT)
    return indent + "".join(_LATEX.get(char, char) for char in text.strip())


def _escape_formulas(cell: str) -> str:
    """Keep a spreadsheet from running text that starts like a formula.

    A spreadsheet that splits lines at semicolons or tabs ignores CSV quoting, so a cell may begin
    after either of those too.
    """
    cell = _CONTROL.sub(" ", cell).strip()
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", cell):
        return cell
    return re.sub(r'((?:^|;)[\s"]*)(?=[=+@\uff1d\uff0b\uff20\uff0d-])', r"\1'", cell)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_escape_formulas, row) for row in rows)
    return out.getvalue()


class ReportTable(SimpleTable):
    """`align` has an l or r for each column. Column `elastic` wraps when space is short.

    `brief` maps some cells to shorter forms, used when the text is too wide. `lead` is a sentence
    that goes above the header.
    """

    def __init__(
        self,
        rows: list[list[str]],
        header: list[str] | None,
        align: str,
        elastic: int,
        title: str = "",
        brief: Mapping[str, str] | None = None,
        lead: str = "",
    ) -> None:
        super().__init__(rows, headers=header, title=title)
        self._rows, self._header, self._align, self._elastic = rows, header, align, elastic
        self._brief, self._lead = brief or {}, _CONTROL.sub(" ", lead)

    def __reduce__(self) -> tuple[Any, ...]:
        layout = self._header, self._align, self._elastic, self.title, self._brief, self._lead
        return ReportTable, (self._rows, *layout)

    @property
    def _all_rows(self) -> list[list[str]]:
        return [self._header, *self._rows] if self._header else self._rows

    def _widths(self) -> list[int]:
        return [max(map(len, column)) for column in zip(*self._all_rows, strict=True)]

    @property
    def natural_width(self) -> int:
        return sum(self._widths()) + 2 * (len(self._align) - 1)

    def as_text(self, width: int | None = None, **_: Any) -> str:
        width, widths, at = width or self.natural_width, self._widths(), self._elastic
        widths[at] = max(widths[at] + width - self.natural_width, min(widths[at], 10))
        lines, brief = [], self._brief if width < self.natural_width else {}
        for row in self._all_rows:
            cells = [_CONTROL.sub(" ", brief.get(cell, cell)) for cell in row]
            cells[at], *below = broken(cells[at], widths[at], INDENT * 2 * (at == 0))
            padded = (
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(cells, widths, self._align, strict=True)
            )
            lines.append("  ".join(padded).rstrip())
            lines += [" " * (sum(widths[:at]) + 2 * at) + rest for rest in below]
            if row is self._header:
                lines.append("-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        lead = [*broken(self._lead, width, INDENT * 2), "-" * width] if self._lead else []
        return "\n".join([*title, "=" * width, *lead, *filter(None, lines)])

    def as_html(self, **_: Any) -> str:
        lines = [f'<table class="simpletable" style="{_TABLE_STYLE}">']
        if self.title:
            style = "caption-side: top; color: inherit; font-weight: bold; padding: 0.4em"
            lines.append(f'<caption style="{style}">{html.escape(self.title)}</caption>')
        if self._lead:
            style = "caption-side: top; color: inherit; text-align: left; padding: 0.4em 0.7em"
            lines.append(f'<caption style="{style}">{_html(self._lead)}</caption>')
        for row in self._all_rows:
            cells = (self._html_cell(cell, at, row is self._header) for at, cell in enumerate(row))
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def _html_cell(self, cell: str, at: int, is_header: bool) -> str:
        wrapping = "max-width: 52em; overflow-wrap: anywhere"
        styles = [
            f"text-align: {'left' if self._align[at] == 'l' else 'right'}",
            f"padding: 0.15em 0.7em 0.15em {2.2 if cell.startswith(INDENT) else 0.7}em",
            "vertical-align: top",
            wrapping if at == self._elastic else "white-space: nowrap",
            *[f"border-bottom: {_RULE}"] * is_header,
        ]
        tag = "th" if is_header else "td"
        return f'<{tag} style="{"; ".join(styles)}">{_html(cell.strip())}</{tag}>'

    def as_csv(self, **_: Any) -> str:
        return _csv([[text] for text in (self.title, self._lead) if text] + self._all_rows)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = list(self._align)
        if self.natural_width > 100:
            columns[self._elastic] = r"p{0.4\linewidth}"
        lines = [rf"\textbf{{{_latex(self.title)}}}\par"] if self.title else []
        lines += [rf"{_latex(self._lead)}\par\smallskip"] if self._lead else []
        lines += [rf"\begin{{tabular}}{{{''.join(columns)}}}", r"\hline"]
        for row in self._all_rows:
            lines.append(" & ".join(map(_latex, row)) + r" \\")
            lines += [r"\hline"] if row is self._header else []
        body = "\n".join([*lines, r"\hline", r"\end{tabular}"])
        return f"\\begin{{center}}\n{body}\n\\end{{center}}" if center else body


def _html(text: str) -> str:
    # Notebooks typeset what lies between dollar signs, unless a tag interrupts it.
    return html.escape(text).replace("$", "<span>$</span>")


class Report(Summary):
    def __init__(self, tables: list[ReportTable], notes: list[str]) -> None:
        super().__init__()
        self.tables = tables
        numbered = (f"[{i}] {' '.join(note.split())}" for i, note in enumerate(notes, 1))
        self.extra_txt = "\n".join(numbered)

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return ["Notes:", *self.extra_txt.split("\n")] if self.extra_txt else []

    def as_text(self) -> str:
        ours = [table for table in self.tables if isinstance(table, ReportTable)]
        width = min(max([80, *(table.natural_width for table in ours[:2])]), 100)
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes]
        # The user may have added ordinary statsmodels tables.
        tables = [
            t.as_text(width) if isinstance(t, ReportTable) else t.as_text() for t in self.tables
        ]
        return "\n".join([*tables, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(_html, self._notes))
        notes = f'<p style="max-width: 60em; font-size: 90%">{notes}</p>'
        return "\n".join([*(table.as_html() for table in self.tables), notes])

    def as_csv(self) -> str:
        tables = [table.as_csv().removesuffix("\n") + "\n" for table in self.tables]
        return "".join([*tables, _csv([[note] for note in self._notes])])

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(_latex, self._notes)])
