"""A campaign's cases as a CSV file."""

import csv
from collections.abc import Sequence
from pathlib import Path

from hil.campaigns.cases import Case
from hil.campaigns.plan import Plan
from hil.output.sheets import as_text
from runtime.files.output import replacing


def write_table(path: Path, plan: Plan, cases: Sequence[Case]) -> None:
    """A row for each case. The byte-order mark tells a spreadsheet that the file is UTF-8."""
    head = ["case", "seed", *(variable.name for variable in plan.variables), "outcome", "stop_reason"]
    head += [f"{name} {what}" for name in plan.criteria for what in ("met", "figure")]
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file, quoting=csv.QUOTE_MINIMAL)
        writer.writerow(map(as_text, [*head, "message"]))
        for case in cases:
            row: list[object] = [
                case.number,
                case.seed,
                *case.values.values(),
                case.outcome,
                case.stop_reason,
            ]
            for name in plan.criteria:
                row += [{True: "yes", False: "no", None: ""}[case.met.get(name)], case.figures.get(name)]
            writer.writerow([*row, as_text(case.message)])
