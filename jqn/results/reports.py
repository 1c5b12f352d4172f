"""A result as a table: in a terminal, in a notebook, or in pandas."""

import html
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from jqn.results.status import Status, is_success
from jqn.results.text import describe, format_table


class Report(NamedTuple):
    """A message, a table, and notes below it."""

    message: str
    header: Sequence[str] = ()
    rows: Sequence[Sequence[str]] = ()
    left: Sequence[int] = (0,)  # the columns that are not aligned right
    notes: Sequence[str] = ()

    def as_text(self) -> str:
        table = [row for row in (self.header, *self.rows) if row and self.rows]
        return "\n".join([self.message, *format_table(table, self.left), *self.notes])

    def as_html(self) -> str:
        def line(tag: str, row: Sequence[str]) -> str:
            sides = ("left" if k in self.left else "right" for k in range(len(row)))
            cells = (
                f'<{tag} style="text-align: {side}">{html.escape(cell.strip())}</{tag}>'
                for side, cell in zip(sides, row, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>" * bool(row)

        def paragraph(lines: Sequence[str]) -> str:
            return f"<p>{'<br>'.join(map(html.escape, lines))}</p>" * bool(lines)

        table = line("th", self.header) + "".join(line("td", row) for row in self.rows)
        table = f"<table>{table}</table>" * bool(self.rows)
        return paragraph(self.message.splitlines()) + table + paragraph(self.notes)


class Reported:
    """A dataclass that shows its `_report`, and remembers the labels of its batch axes."""

    def _report(self) -> Report | None:
        """None while the numbers are unknown."""
        raise NotImplementedError

    def __repr__(self) -> str:
        report = self._report()
        return describe(self) if report is None else report.as_text()

    def _repr_html_(self) -> str | None:
        report = self._report()
        return None if report is None else report.as_html()

    def _labelled(self, labels: list[Any] | None) -> Self:
        """With a pandas index for each batch axis. It is no leaf, so that `jit` can return this."""
        if labels is not None:
            object.__setattr__(self, "_labels", labels)
        return self

    def _as_frame(
        self, shape: tuple[int, ...], columns: list[tuple[str, Any]], own: Mapping[str, Any]
    ) -> Any:
        """A row for each entry of `shape`. A name that clashes with the user's `own` gets a "_"."""
        import pandas as pd  # Here, since pandas is optional.

        levels = getattr(self, "_labels", None) or list(map(pd.RangeIndex, shape or (1,)))
        named: dict[str, Any] = {}
        for name, values in columns:
            is_own = own.get(name) is values
            while name in named or (name in own and not is_own):
                name += "_"
            named[name] = np.broadcast_to(values, shape).flatten()
        return pd.DataFrame(named, pd.MultiIndex.from_product(levels) if levels[1:] else levels[0])


def verdict_columns(status: Any) -> list[tuple[str, Any]]:
    """`success`, and the status by name."""
    codes, places = np.unique(np.ravel(status), return_inverse=True)
    names = np.array([Status(code).name for code in codes], object)[places].reshape(
        np.shape(status)
    )
    return [("success", is_success(np.asarray(status))), ("status", names)]
