"""A campaign from beginning to end, and one of its cases again with a log."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from hil.campaigns.campaign import Campaign, CampaignLike, read_campaign
from hil.campaigns.cases import Case, judge, make_job, run_case, simulated, verdict
from hil.campaigns.cluster import DaskWorkers
from hil.campaigns.journal import NAME, Journal, claimed
from hil.campaigns.local import LocalWorkers
from hil.campaigns.table import table, write_table
from hil.campaigns.variables import Variable
from hil.criteria.checks import KINDS
from hil.criteria.trace import Trace
from runtime.compensator import Compensator
from runtime.display.axes import Axes
from runtime.display.libraries import library
from runtime.display.summary import Summarised, Summary, listing
from runtime.errors import InputError
from runtime.log.reader import Log
from runtime.realtime.scheduling import allowed_cpus

MOST_WORKERS = 512
TABLE, MAP, LOG = "cases.csv", "map.png", "run.pdlog"

Folder = str | os.PathLike[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class CampaignResult(Summarised):
    """The cases of a campaign, as `run_campaign` gives them.

    Attributes
    ----------
    name : str
        The campaign's name.
    cases : list of Case
        In order. Each has ``number``, ``seed``, ``values``, ``outcome``, ``passed``, ``message`` and
        ``stop_reason``, and by criterion ``met`` and ``figures``.
    resumed : int
        How many came from an earlier run.
    table, map : pathlib.Path or None
        The CSV file and the picture, if they were written.
    variables : tuple
        What was varied. Each has a ``name``.
    criteria : tuple of str
        The names of the criteria.
    """

    name: str
    cases: list[Case]
    resumed: int
    table: Path | None
    map: Path | None
    variables: tuple[Variable, ...] = ()
    criteria: tuple[str, ...] = ()

    @property
    def failed(self) -> list[Case]:
        """The cases that did not pass, for whatever reason."""
        return [case for case in self.cases if not case.passed]

    def summary(self) -> dict[str, Any]:
        """The main figures."""
        return {
            "name": self.name,
            "cases": len(self.cases),
            "passed": len(self.cases) - len(self.failed),
            "outcomes": dict(Counter(case.outcome for case in self.cases)),
            "failed_seeds": [case.seed for case in self.failed],
            "resumed": self.resumed,
            "table": self.table,
            "map": self.map,
        }

    def plot(self, ax: Axes = None) -> Axes:
        """Draw the map of pass and fail, with a panel for each pair of the variables that matter most.

        Parameters
        ----------
        ax : matplotlib.axes.Axes or sequence of them, optional
            Axes for the first pair, or for several.

        Returns
        -------
        matplotlib.axes.Axes or ndarray of them
            `ax`, or else the axes of a new figure.
        """
        from hil.campaigns.pass_map import PassMap

        return PassMap(self.name, self.variables, self.cases).plot(ax)

    def to_pandas(self) -> Any:
        """The cases as a data frame, with the columns of the campaign's CSV file.

        Returns
        -------
        pandas.DataFrame
            It is indexed by the case's number. A criterion's figure is in the unit of what it judges.

        Raises
        ------
        InputError
            If pandas is not installed.
        """
        head, rows = table(self.variables, self.criteria, self.cases)
        pandas = library("pandas")
        numbers = pandas.Index([row[0] for row in rows], name=head[0])
        return pandas.DataFrame([row[1:] for row in rows], numbers, head[1:])

    def _summary(self) -> Summary:
        found = self.summary()
        rows = {
            "outcomes": listing(f"{count} {outcome}" for outcome, count in found["outcomes"].items()),
            "variables": listing(variable.name for variable in self.variables),
            "criteria": listing(self.criteria),
            "failed seeds": listing(map(str, found["failed_seeds"])),
            "table": str(self.table or ""),
        }
        return Summary(f"Campaign: {self.name}", rows, "{passed} of {cases} cases passed.".format(**found))


@dataclass(frozen=True, eq=False)
class Rerun:
    """A case as the campaign has it, and as a lockstep run with a log has it. A broken case has no run."""

    case: Case
    logged: Case | None
    log: Log | None
    plots: list[Path]


def run_campaign(
    campaign: CampaignLike,
    out: Folder = None,
    *,
    workers: int | None = None,
    dask: str | None = None,
    restart: bool = False,
    progress: Callable[[int, int, int], object] | None = None,
) -> CampaignResult:
    """Design a compensator once, and judge it against many plants and faults.

    Parameters
    ----------
    campaign : str, path or mapping
        A campaign file, or a dictionary with its keys. There ``target`` may be a Spec or a Compensator.
    out : str or path, optional
        The folder of the results. Cases that it holds already are not run again. Without it, nothing is
        written.
    workers : int, optional
        The number of local processes, by default one for each CPU.
    dask : str, optional
        The address of a Dask scheduler, to use instead.
    restart : bool, default False
        Discard the results that the folder holds.
    progress : callable, optional
        It is called with the numbers of cases done, failed and in all.

    Returns
    -------
    CampaignResult
        A case that fails raises nothing.

    Raises
    ------
    InputError
        If the campaign is malformed, or the folder is in use or holds another campaign's results.

    Examples
    --------
    >>> import pdeloop
    >>> lag = pdeloop.linear_plant(([[-1]], [[1]], [[1]], [[0]]), 100, x0=[1])
    >>> controller = pdeloop.pid(100, kp=4, plant=lag)
    >>> result = pdeloop.run_campaign({
    ...     "target": controller,
    ...     "duration": 3,
    ...     "vary": {"factor": [1, 0.01]},
    ...     "scenario": {"faults": [{"kind": "gain", "factor": "factor"}]},
    ...     "criteria": [{"kind": "settles", "within": 0.01, "after": 2}],
    ... }, workers=1)
    >>> [case.outcome for case in result.cases]
    ['passed', 'failed']
    """
    if dask is not None and (workers is not None or not dask):
        raise InputError("dask: give the scheduler's address, and leave workers to the cluster")
    if workers is not None and not 1 <= workers <= MOST_WORKERS:
        raise InputError(f"workers: is {workers}; give 1 to {MOST_WORKERS}")
    read = read_campaign(campaign)
    plan, folder = read.plan, None if out is None else Path(out)
    with ExitStack() as stack:
        journal = stack.enter_context(_journal(read, folder, restart)) if folder else None
        cases = dict(journal.cases) if journal else {}
        resumed, failed = len(cases), sum(not case.passed for case in cases.values())
        if numbers := [number for number in range(1, plan.count + 1) if number not in cases]:
            count = min(workers or len(allowed_cpus()), len(numbers))
            pool = stack.enter_context(closing(DaskWorkers(dask) if dask else LocalWorkers(count)))
            compensator = (journal and journal.compensator) or read.designed().to_bytes()
            if journal:
                journal.begin(compensator)
                for place in journal.path.parent.glob("case-*") if restart else ():
                    _discard_rerun(place)
                for stale in (TABLE, MAP):
                    journal.path.with_name(stale).unlink(missing_ok=True)
            for case in pool.run(plan, make_job(plan, compensator), numbers):
                cases[case.number], failed = case, failed + (not case.passed)
                if journal:
                    journal.add(case)
                if progress:
                    progress(len(cases), failed, plan.count)
        ordered = [cases[number] for number in sorted(cases)]
        result = CampaignResult(
            plan.name, ordered, resumed, None, None, tuple(plan.variables), tuple(plan.criteria)
        )
        if folder is None:
            return result
        from hil.campaigns.pass_map import draw_map

        write_table(folder / TABLE, plan, ordered)
        draw_map(folder / MAP, plan, ordered)
        return replace(result, table=folder / TABLE, map=folder / MAP)


@contextmanager
def _journal(campaign: Campaign, folder: Path, restart: bool) -> Iterator[Journal]:
    with claimed(folder):
        for path in (folder / name for name in (NAME, TABLE, MAP)):
            if path.exists() and any(path.samefile(file) for file in campaign.files):
                raise InputError(f"{path}: is an input of this campaign; give --out another folder")
            if path.exists() and not (folder / NAME).exists():
                raise InputError(f"{path}: is not a campaign's, and would be lost; give --out another folder")
        journal = Journal(folder, campaign.fingerprint())
        if not restart:
            journal.read()
        yield journal


def _discard_rerun(place: Path) -> None:
    """Remove what a rerun left in its folder, and nothing of the user's."""
    if re.fullmatch(r"case-\d+", place.name) and place.is_dir() and not place.is_symlink():
        _discard_plots(place)
        (place / LOG).unlink(missing_ok=True)
        if not any(place.iterdir()):
            place.rmdir()


def _discard_plots(place: Path) -> None:
    for path in place.iterdir():
        if re.fullmatch(rf"\d+-({'|'.join(KINDS)})\.png", path.name):
            path.unlink()


def rerun_case(campaign: CampaignLike, seed: int, out: str | os.PathLike[str]) -> Rerun:
    """Run one case of a campaign again, and once more over the link to leave a log and plots.

    Parameters
    ----------
    campaign : str, path or mapping
        As for `run_campaign`.
    seed : int
        The case's seed.
    out : str or path
        The folder of the results. The log and the plots go into its ``case-SEED``.

    Returns
    -------
    Rerun
        It has ``case`` as the campaign judges it, ``logged`` as the run does, ``log`` and ``plots``.

    Raises
    ------
    InputError
        If no case has this seed, or the folder holds another campaign's results.
    """
    from hil.criteria.plots import plot_finding
    from hil.running.runs import run

    read, folder = read_campaign(campaign), Path(out)
    plan, number = read.plan, seed - read.plan.seed_of(0)
    if not 1 <= number <= plan.count:
        raise InputError(
            f"{read.source}: has no case with the seed {seed}; "
            f"its seeds are {plan.seed_of(1)} to {plan.seed_of(plan.count)}"
        )
    journal = Journal(folder, read.fingerprint())
    journal.read()
    compensator = journal.compensator or read.designed().to_bytes()
    case = run_case(make_job(plan, compensator), number)
    if case.outcome == "error":
        return Rerun(case, None, None, [])
    with claimed(place := folder / f"case-{seed}"):
        controller = Compensator.from_bytes(compensator)
        result = run(
            plan.rig(case.values, controller)[1],
            clock="lockstep",
            duration=plan.duration + 1 / controller.rate_hz,  # a simulation includes the tick at its end
            scenario=plan.scenario(case.values, seed),
            parameters=plan.parameters(case.values),
            log=place / LOG,
            thread=True,
        )
        trace = Trace.of_log(result.log, result.emulator)
        if result.emulator and result.emulator.stride > 1:  # thinned, where the simulation has every tick
            logged = {group: trace.groups[group] for group in ("y", "u")}
            trace = replace(trace, groups=simulated(plan, controller, number).groups | logged)
        findings = judge(plan, case.values, trace)
        _discard_plots(place)
        plots = [place / f"{i}-{criterion.kind}.png" for i, criterion in enumerate(plan.criteria.values(), 1)]
        for path, finding in zip(plots, findings.values(), strict=True):
            plot_finding(path, finding, trace)
    return Rerun(case, verdict(plan, number, trace, findings), result.log, plots)
