"""statsmodels' summary and table classes, made to keep a name as text in every format."""

from __future__ import annotations

import csv
import html
import io
import re
import textwrap
from collections.abc import Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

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


def _latex(text: str) -> str:
    return "".join(_LATEX.get(char, char) for char in text.strip())


def _inert(cell: str) -> str:
    """Keep a spreadsheet from running text that starts like a formula.

    One that splits lines at semicolons or tabs ignores the quotes around a comma's cell, so a
    cell may begin after any of those too.
    """
    cell = _CONTROL.sub(" ", cell).strip()
    if re.fullmatch(r"-[\d.]+(e[-+]\d+)?", cell):
        return cell
    return re.sub(r'((?:^|;)[\s"]*)(?=[=+@\uff1d\uff0b\uff20\uff0d-])', r"\1'", cell)


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return out.getvalue()


class ReportTable(SimpleTable):
    """`align` has an l or r for each column. Column `elastic` gives way when space is short."""

    def __init__(
        self,
        rows: list[list[str]],
        header: list[str] | None,
        align: str,
        elastic: int,
        title: str = "",
    ) -> None:
        super().__init__(rows, headers=header, title=title)
        self._rows, self._header, self._align, self._elastic = rows, header, align, elastic

    def __reduce__(self) -> tuple[Any, ...]:
        return ReportTable, (self._rows, self._header, self._align, self._elastic, self.title)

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
        lines = []
        for row in self._all_rows:
            cells, below = [_CONTROL.sub(" ", cell) for cell in row], []
            if len(cells[at]) > widths[at] and at == 0:
                lines += textwrap.wrap(cells[0], width)
                cells[0] = ""
            elif len(cells[at]) > widths[at]:
                cells[at], *below = textwrap.wrap(cells[at], widths[at], break_on_hyphens=False)
            padded = (
                cell.ljust(size) if side == "l" else cell.rjust(size)
                for cell, size, side in zip(cells, widths, self._align, strict=True)
            )
            lines.append("  ".join(padded).rstrip())
            lines += [" " * (sum(widths[:at]) + 2 * at) + rest for rest in below]
            if row is self._header:
                lines.append("-" * width)
        title = [self.title.center(width).rstrip()] if self.title else []
        return "\n".join([*title, "=" * width, *filter(None, lines)])

    def as_html(self, **_: Any) -> str:
        lines = ['<table class="simpletable">']
        lines += [f"<caption>{html.escape(self.title)}</caption>"] if self.title else []
        for row in self._all_rows:
            tag, sides = "th" if row is self._header else "td", {"l": "left", "r": "right"}
            cells = (
                f'<{tag} style="text-align: {sides[side]}">{_html(cell)}</{tag}>'
                for cell, side in zip(row, self._align, strict=True)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_csv(self, **_: Any) -> str:
        return _csv([[self.title], *self._all_rows] if self.title else self._all_rows)

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        columns = list(self._align)
        if self.natural_width > 100:
            columns[self._elastic] = r"p{0.4\linewidth}"
        lines = [rf"\textbf{{{_latex(self.title)}}}\par"] if self.title else []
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
        self.extra_txt = "\n".join(
            f"[{i}] {' '.join(note.split())}" for i, note in enumerate(notes, 1)
        )

    def __repr__(self) -> str:
        return self.as_text()

    @property
    def _notes(self) -> list[str]:
        return ["Notes:", *self.extra_txt.split("\n")] if self.extra_txt else []

    def as_text(self) -> str:
        width = min(max(80, *(table.natural_width for table in self.tables[:2])), 100)
        notes = [textwrap.fill(note, width, subsequent_indent="    ") for note in self._notes]
        tables = [table.as_text(width) for table in self.tables]
        return "\n".join([*tables, "=" * width, *notes])

    def as_html(self) -> str:
        notes = "<br/>\n".join(map(_html, self._notes))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_csv(self) -> str:
        return "".join(
            [*(table.as_csv() for table in self.tables), _csv([[n] for n in self._notes])]
        )

    def as_latex(self) -> str:
        tables = [table.as_latex_tabular() for table in self.tables]
        return "\n\n".join([*tables, *map(_latex, self._notes)])
