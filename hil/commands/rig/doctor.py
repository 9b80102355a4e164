"""`pdeloop doctor`."""

from typing import Annotated

import typer

from hil.commands._shared import Json, finish


def command(
    port: Annotated[
        str | None, typer.Option(help="The port to check. Default: every USB serial port.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Check this PC for real-time work, and say what to fix."""
    from dataclasses import asdict

    from hil.host.doctor import examine

    findings = examine(port)
    lines = []
    for finding in findings:
        lines.append(f"{finding.status:8}{finding.check}: {finding.detail}")
        if finding.mend:
            lines.append(f"{'':10}{finding.mend}")
    ok = all(finding.status != "failed" for finding in findings)
    finish({"ok": ok, "findings": [asdict(finding) for finding in findings]}, "\n".join(lines), as_json, ok)
