"""The options that add a test signal to u."""

from typing import TYPE_CHECKING, Annotated

import typer

from runtime.errors import InputError

if TYPE_CHECKING:
    from runtime.log.excitation import Excitation

Kind = Annotated[
    str | None, typer.Option("--excite", metavar="step|chirp|multisine|prbs", help="Add this signal to u.")
]
Amplitude = Annotated[
    list[float] | None, typer.Option(help="Its peak in the units of u; once, or once for each input.")
]
HighHz = Annotated[
    float | None, typer.Option("--excite-hz", help="The top of its band. Default: from the round trip.")
]
Period = Annotated[
    float | None, typer.Option("--excite-period", metavar="S", help="It repeats after this. Default: suited.")
]


def excitation(
    kind: str | None, amplitude: list[float] | None, high_hz: float | None, period_s: float | None
) -> "Excitation | None":
    if kind is None:
        if amplitude or high_hz is not None or period_s is not None:
            raise InputError("--amplitude, --excite-hz and --excite-period: need --excite; name the signal")
        return None
    from runtime.log.excitation import Excitation

    if not amplitude:
        raise InputError("--excite: needs --amplitude, the signal's peak in the units of u")
    return Excitation(kind, amplitude, high_hz, period_s)
