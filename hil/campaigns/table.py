"""A campaign's cases as a CSV file."""

import csv
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from hil.campaigns.cases import Case
from hil.campaigns.plan import Plan
from hil.campaigns.variables import Variable
from hil.output.sheets import as_text
from runtime.files.output import replacing


def table(
    variables: Sequence[Variable], criteria: Collection[str], cases: Sequence[Case]
) -> tuple[list[str], list[list[object]]]:
    """The headings, and a row for each case. A criterion that was not judged has None."""
    head = ["case", "seed", *(variable.name for variable in variables), "outcome", "stop_reason"]
    head += [f"{name} {what}" for name in criteria for what in ("met", "figure")]
    rows: list[list[object]] = []
    for case in cases:
        judged = [part.get(name) for name in criteria for part in (case.met, case.figures)]
        rows.append(
            [
                case.number,
                case.seed,
                *case.values.values(),
                case.outcome,
                case.stop_reason,
                *judged,
                case.message,
            ]
        )
    return [*head, "message"], rows


def write_table(path: Path, plan: Plan, cases: Sequence[Case]) -> None:
    """The byte-order mark tells a spreadsheet that the file is UTF-8."""
    head, rows = table(plan.variables, plan.criteria, cases)
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_MINIMAL)
        writer.writerow(map(as_text, head))
        writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return as_text(value) if isinstance(value, str) else value
