"""Showing results as text, and as a table in a notebook."""

import abc
import html
import math

import numpy as np

_MOST_ROWS = 8
_MOST_ENTRIES = 3


class Summarised(abc.ABC):
    @abc.abstractmethod
    def _rows(self) -> list[tuple[str, str]]:
        """Labels and their text."""

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(label) for label, _ in rows)
        lines = [f"  {label:<{width}}  {text}" for label, text in rows]
        return "\n".join([type(self).__name__, *lines])

    def _repr_html_(self) -> str:
        left = 'style="text-align:left"'
        body = "".join(
            f"<tr><th {left}>{html.escape(label)}</th><td {left}>{html.escape(text)}</td></tr>"
            for label, text in self._rows()
        )
        return f"<table><caption {left}>{type(self).__name__}</caption>{body}</table>"


def method_rows(method: object, change: str | None) -> list[tuple[str, str]]:
    return [("method", repr(method)), *([("note", change)] if change else [])]


def plus_minus(value: float, stderr: float) -> str:
    """Both numbers, to the second digit of the standard error."""
    if not stderr > 0:
        return f"{value:.7g} ± 0"
    decimals = 1 - math.floor(math.log10(stderr))
    if 0 <= decimals <= 6:
        return f"{value:.{decimals}f} ± {stderr:.{decimals}f}"
    if -4 <= decimals < 0 and abs(value) < 1e9:
        return f"{round(value, decimals) + 0:.0f} ± {round(stderr, decimals):.0f}"
    digits = decimals + 1 + math.floor(math.log10(abs(value) or stderr))
    return f"{value:.{min(max(digits, 1), 15)}g} ± {stderr:.2g}"


def value_rows(
    names: list[str], values: list[np.ndarray], stderrs: list[np.ndarray]
) -> list[tuple[str, str]]:
    rows = []
    for name, value, stderr in list(zip(names, values, stderrs, strict=True))[:_MOST_ROWS]:
        shown = map(plus_minus, np.ravel(value)[:_MOST_ENTRIES], np.ravel(stderr))
        more = f", … (shape {np.shape(value)})" if np.size(value) > _MOST_ENTRIES else ""
        rows.append(("value" if names == ["h"] else name, ", ".join(shown) + more))
    if len(names) > _MOST_ROWS:
        rows.append(("…", f"{len(names) - _MOST_ROWS} more"))
    return rows
