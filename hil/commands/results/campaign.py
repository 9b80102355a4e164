"""`pdeloop campaign`: sweeps and Monte Carlo, with a table and a map of pass and fail."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hil.commands import _shared
from hil.output.console import note

if TYPE_CHECKING:
    from hil.campaigns.cases import Case

FAILURES_SHOWN = 5


def command(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The campaign file.")],
    out: Annotated[Path | None, typer.Option(help="The results' folder. Default: NAME-results.")] = None,
    workers: Annotated[int | None, typer.Option(help="Local processes. Default: one for each CPU.")] = None,
    dask: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Use this Dask scheduler.")] = None,
    restart: Annotated[bool, typer.Option("--restart", help="Discard the folder's results.")] = False,
    rerun: Annotated[int | None, typer.Option(metavar="SEED", help="Run one case, with a log.")] = None,
    as_json: _shared.Json = False,
) -> None:
    """Run every case of a campaign, or go on with one that was interrupted."""
    import shlex

    from hil.campaigns.running import run_campaign
    from runtime.errors import InputError

    folder = out or Path(f"{file.stem}-results")
    if rerun is not None:
        if restart or dask is not None or workers is not None:
            raise InputError(
                "--rerun runs one case in this process; leave out --restart, --workers and --dask"
            )
        return _rerun(file, rerun, folder, as_json)
    try:
        with _progress_bar() as progress:
            result = run_campaign(
                file, folder, workers=workers, dask=dask, restart=restart, progress=progress
            )
    except KeyboardInterrupt:
        message = "interrupted; run the campaign again, without --restart, to resume it"
        return _shared.finish({"error": message}, message, as_json, ok=False)
    summary, failed = result.summary(), result.failed
    others = ", ".join(f"{count} {name}" for name, count in summary["outcomes"].items() if name != "passed")
    lines = [
        f"{result.name}: {summary['passed']} of {summary['cases']} cases passed"
        + f"; {others}" * bool(others)
    ]
    if result.resumed:
        lines.append(f"{result.resumed} of them were done in an earlier run")
    lines += [_describe(case) for case in failed[:FAILURES_SHOWN]]
    if len(failed) > FAILURES_SHOWN:
        lines.append(f"and {len(failed) - FAILURES_SHOWN} more")
    lines += [f"table: {result.table}", f"map: {result.map}"]
    if failed:
        again = ["pdeloop", "campaign", file, *(["--out", out] if out else []), "--rerun", failed[0].seed]
        lines.append(f"to look into one: {shlex.join(map(str, again))}")
    return _shared.finish(summary, "\n".join(lines), as_json, ok=not failed)


def _rerun(file: Path, seed: int, folder: Path, as_json: bool) -> None:
    from dataclasses import asdict

    from hil.campaigns.running import rerun_case

    again = rerun_case(file, seed, folder)
    lines, logged, log = [_describe(again.case)], again.logged, again.log.file.path if again.log else None
    if logged and (logged.outcome, logged.met) != (again.case.outcome, again.case.met):
        lines += ["the logged run, which crosses the link, differs:", _describe(logged)]
    lines += [
        f"log: {log}" if log else "no log: the case cannot be run",
        *(f"plot: {p}" for p in again.plots),
    ]
    summary = {**asdict(again.case), "logged": logged and asdict(logged), "log": log, "plots": again.plots}
    _shared.finish(summary, "\n".join(lines), as_json, ok=again.case.passed)


def _describe(case: "Case") -> str:
    values = "".join(f", {name} = {value:.4g}" for name, value in case.values.items())
    return f"seed {case.seed}{values}: {case.outcome}" + (f"\n    {case.message}" if case.message else "")


@contextmanager
def _progress_bar() -> Iterator[Callable[[int, int, int], None]]:
    """A bar on a terminal, and elsewhere a line for each tenth."""
    from rich.console import Console
    from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

    console = Console(stderr=True)
    columns = (BarColumn(), MofNCompleteColumn(), "{task.description}", TimeRemainingColumn())
    with Progress(*columns, console=console, transient=True, disable=not console.is_terminal) as bar:
        task = bar.add_task("starting", total=None)

        def tell(done: int, failed: int, total: int) -> None:
            bar.update(task, completed=done, total=total, description=f"{failed} failed")
            if bar.disable and 10 * done // total > 10 * (done - 1) // total:
                note(f"{done} of {total} cases, {failed} failed")

        yield tell
