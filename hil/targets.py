"""What a TARGET stands for: a plant file, a compensator file, or the name of a packaged example.

A compensator file is opened with NumPy alone, so the design package is imported only where it is needed.
"""

import os
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from hil.output.progress import shown_progress
from runtime.compensator import Compensator
from runtime.errors import InputError

if TYPE_CHECKING:
    from offline_design import Gains
    from offline_design.methods import Design
    from offline_design.plantfile.spec import Spec

TargetLike: TypeAlias = "str | os.PathLike[str] | Spec | Compensator | Target"

EXAMPLES = Path(__file__).parent / "examples"


def examples() -> dict[str, Path]:
    """The packaged plant files, by name."""
    return {path.stem: path for path in sorted(EXAMPLES.rglob("*.toml"))}


def locate(target: str | os.PathLike[str]) -> Path:
    """The file that `target` names. A file in this folder comes before an example of the same name."""
    path, known = Path(target), examples()
    if os.path.isfile(path):  # noqa: PTH113 (Path.is_file raises for a name that is too long.)
        return path
    if str(target) in known:
        return known[str(target)]
    from offline_design.errors import suggestion

    raise InputError(f"{target}: is neither a file nor a packaged example; {suggestion(str(target), known)}")


class Target:
    """What a command's TARGET stands for. Its Spec, gains and compensator are each made on first use.

    Parameters
    ----------
    target : str, path, Spec, Compensator or Target
        A plant file, a compensator file, the name of a packaged example, or such an object.
    rate : float, optional
        Ticks a second, in place of the plant file's.

    Attributes
    ----------
    path : pathlib.Path or None
        The file that was read.
    source : str
        What messages call the target.

    Raises
    ------
    InputError
        If the name is neither a file nor an example.

    Examples
    --------
    >>> import pdeloop
    >>> pdeloop.Target("heavy_rope", rate=50).spec.loop.rate_hz
    50.0
    """

    def __init__(self, target: TargetLike, rate: float | None = None) -> None:
        self.path: Path | None = None
        self.source: str
        self._changes: dict[str, Any] = {} if rate is None else {"loop": {"rate_hz": rate}}
        self._stored: Compensator | None = None
        self._spec: Spec | None = None
        if isinstance(target, Target):
            self.path, self.source = target.path, target.source
            self._stored, self._spec = target._stored, target._spec
            self._changes = self._changes or target._changes
        elif isinstance(target, str | os.PathLike):
            self.path, self.source = locate(target), str(target)
            if _is_archive(self.path):
                self._stored = Compensator.load(self.path)
        elif isinstance(target, Compensator):
            self._stored, self.source = target, target.name
        else:
            self._spec, self.source = target, target.source

    @property
    def is_stored(self) -> bool:
        """Whether the compensator is already made, as in a compensator file.

        :meta private:
        """
        return self._stored is not None

    @property
    def files(self) -> list[Path]:
        """The files that a design reads, which no output may replace.

        :meta private:
        """
        from offline_design.plantfile.document import read_document

        if self.path is None or self._stored:
            return [self.path] if self.path else []
        names = list(self.spec.tables) if self.has_spec else []
        sections = read_document(self._text).values()
        names += [part["file"] for part in sections if isinstance(part, dict) and "file" in part]
        return [self.path, *filter(os.path.isfile, (self.path.parent / str(name) for name in names))]

    @cached_property
    def has_spec(self) -> bool:
        """Whether there is a wave plant. A linear plant, or a controller alone, has no Spec.

        :meta private:
        """
        from offline_design.errors import located
        from offline_design.plantfile.document import read_document

        with located(f"{self.source}: "):
            sections = read_document(self._text)
        if self._stored or "plant" in sections:
            return "plant" in sections
        return not sections.keys() & {"linear_plant", "controller"}

    @cached_property
    def spec(self) -> "Spec":
        """The wave plant and its settings."""
        from offline_design.plantfile.reading import load, loads

        if not self.has_spec:
            raise InputError(f"{self.source}: holds no wave plant; give a file with a [plant] section")
        if self._stored:
            spec = loads(self._text, tables=self._stored.tables, source=self.source)
            spec = spec if spec.name == self._stored.name else spec.with_(name=self._stored.name)
        else:
            spec = self._spec or load(str(self.path))
        return spec.with_(**self._changes) if self._changes else spec

    @cached_property
    def gains(self) -> "Gains | None":
        """The backstepping design, or None if the file gives a [controller] or the method does not apply."""
        if not self.has_spec:
            return None
        from offline_design.methods import backstepping_gains

        with shown_progress("designing"):
            return backstepping_gains(self.spec)

    @cached_property
    def design(self) -> "Design":
        """A new design for the wave plant, by the file's method.

        :meta private:
        """
        from offline_design.methods import make_design

        with shown_progress("designing"):
            found = make_design(self.spec, known=vars(self).get("gains"))
        if found.gains:
            vars(self).setdefault("gains", found.gains)
        return found

    @cached_property
    def compensator(self) -> Compensator:
        """The stored compensator, or else a new design."""
        if self._stored is None:
            return self.designed()
        stored = self._stored.rate_hz
        if (rate := self._changes.get("loop", {}).get("rate_hz", stored)) != stored:
            raise InputError(
                f"{self.source}: was made for {stored:g} Hz, not {rate:g}; leave the rate out, "
                f"or make another with `pdeloop design --rate {rate:g}`"
            )
        return self._stored

    def designed(self) -> Compensator:
        """A new design, also from the plant file inside a compensator file.

        :meta private:
        """
        if self.has_spec:
            return self.design.compensator.copy()
        if not self._text:
            raise InputError(f"{self.source}: holds no plant file to design from; give the original")
        from offline_design.linear.from_file import read_linear

        return read_linear(
            self._text, self.source, self._changes, self._stored.tables if self._stored else {}
        )

    def with_loop(self, **keys: Any) -> "Target":
        """The same target, to be designed with other settings of the loop.

        Parameters
        ----------
        **keys
            Keys of ``[loop]``, such as ``latency_ticks=2``.

        Returns
        -------
        Target
            The changed copy.

        :meta private:
        """
        changed = Target(self)
        changed._changes = (
            self._changes | {"loop": self._changes.get("loop", {}) | keys} if keys else self._changes
        )
        return changed

    def with_method(self, method: str) -> "Target":
        """The same target, to be designed by another method, also if its file gives a ``[controller]``.

        Parameters
        ----------
        method : str
            A ``method`` of ``[design]``, such as ``"backstepping"`` or ``"robust"``.

        Returns
        -------
        Target
            The changed copy.

        Raises
        ------
        InputError
            If the target holds no wave plant.

        :meta private:
        """
        if not self.has_spec:
            raise InputError(f"{self.source}: holds no wave plant to design for; leave --method out")
        changed = Target(self)
        changed._changes = self._changes | {"design": {"method": method}, "controller": None}
        return changed

    @cached_property
    def _text(self) -> str:
        from offline_design.plantfile.document import MAX_FILE_BYTES
        from runtime.files.text import read_text

        if self._stored:
            return self._stored.plant_text
        return self._spec.text if self._spec else read_text(str(self.path), MAX_FILE_BYTES)


@lru_cache(maxsize=4)
def z_scales(compensator: Compensator) -> tuple[float, ...]:
    """For each variable of a network's profile, the length of which z is a share; empty for other plants."""
    if not any("." in signal["name"] for signal in compensator.signals.get("w", ())):
        return ()
    try:
        plant = Target(compensator).spec.plant
    except (InputError, ImportError):  # it carries no plant file, or a lab PC cannot read one
        return ()
    return tuple(line.length / plant.length for line in plant.lines for _ in range(line.n))


def _is_archive(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return path.suffix.lower() == ".npz" or file.read(4) == b"PK\x03\x04"
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}); check its permissions") from error
