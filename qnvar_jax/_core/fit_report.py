"""The report of a single fit, as text and as a table for a notebook."""

import html
import itertools
from typing import Any, NamedTuple

import numpy as np

MOST_ROWS = 30
MOST_CORRELATIONS = 10
LEAST_CORRELATION = 0.1


class _Report(NamedTuple):
    """The first line, the table of parameters under its header, and the lines below it."""

    title: str
    table: list[list[str]]
    notes: list[str]


def as_text(result: Any) -> str:
    title, table, notes = _report(result)
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    rows = (
        " ".join(
            [
                name.ljust(widths[0]),
                *(cell.rjust(max(width + 1, 13)) for cell, width in zip(cells, widths[1:], strict=True)),
            ]
        )
        for name, *cells in table
    )
    return "\n".join([title, *(row.rstrip() for row in rows), *notes])


def as_html(result: Any) -> str:
    title, (header, *rows), notes = _report(result)

    def row(cells: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    table = (
        f"<table><thead>{row(header, 'th')}</thead><tbody>{''.join(row(each, 'td') for each in rows)}</tbody></table>"
    )
    return f"<p><b>{html.escape(title)}</b></p>{table}<p>{'<br>'.join(map(html.escape, notes))}</p>"


def _report(result: Any) -> _Report:
    status, names, order = result.status_name, result.flat_names, result.order.places(result._names())
    title = f"{status}: loss {float(result.fun):.6g}{result._spread()} after {result.num_evals} evaluations"
    values, *facts = map(result._flat, (result.x, result.stderr, result.active_bounds, result.grad))
    marks = list(map(_mark, *facts, result._ends()))
    header, columns = ["", "value", "stderr"], [names, [f"{value:.8g}" for value in values], marks]
    if (intervals := getattr(result, "intervals", None)) is not None:
        header += [f"{100 * intervals.level:.3g}% {intervals.kind}, {side}" for side in ("from", "to")]
        columns += intervals._cells()
    rows = [[column[place] for column in columns] for place in order[:MOST_ROWS]]
    rows += [["...", *[""] * (len(header) - 1)]] * (len(order) > MOST_ROWS)
    notes = [*_statistics(result), *_correlations(result, names, order), *_warnings(names, order, marks, result.dof)]
    return _Report(
        title + result._standing() + result._hits(),
        [header, *rows],
        notes + (intervals._warnings() if intervals else []),
    )


def _mark(error: float, side: int, slope: float, end: str) -> str:
    """Return a standard error as a table shows it."""
    if end:
        return f"runs to {end}"
    if side:
        return "on a bound"
    if error == 0 and np.isnan(slope):
        return "fixed"
    if np.isfinite(error):
        return f"{error:.4g}"
    return "-" if np.isnan(error) else "undetermined"


def _statistics(result: Any) -> list[str]:
    if result.dof is None:
        return []
    share = getattr(result, "r_squared", None)
    return [
        f"{result.num_residuals} residuals, {result.dof} degrees of freedom, "
        f"reduced chi-square {result.reduced_chi2:.6g}",
        f"AIC {result.aic:.6g}, BIC {result.bic:.6g}" + ("" if share is None else f", R-squared {share:.6g}"),
    ]


def _correlations(result: Any, names: list[str], order: list[int]) -> list[str]:
    """List the strongest, if they are worth a look."""
    matrix = np.asarray(result.correlation)
    pairs = [pair for pair in itertools.combinations(order, 2) if abs(matrix[pair]) >= LEAST_CORRELATION]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    lines = [f"Correlation of {names[i]} and {names[j]}: {matrix[i, j]:+.4f}" for i, j in pairs[:MOST_CORRELATIONS]]
    return lines + [f"... and {len(pairs) - len(lines)} weaker ones"] * (len(pairs) > len(lines))


def _warnings(names: list[str], order: list[int], marks: list[str], dof: Any) -> list[str]:
    has_no_spare = dof is not None and dof == 0
    sentences = {
        ("undetermined", "runs to"): f"Warning: the data do not determine {'the errors of ' * bool(has_no_spare)}{{}}.",
        ("on a bound",): "Warning: a bound holds {}. The other errors take that as fixed.",
    }
    found = {
        text: [names[place] for place in order if marks[place].startswith(kind)] for kind, text in sentences.items()
    }
    return [text.format(", ".join(each[:MOST_ROWS])) for text, each in found.items() if each]
