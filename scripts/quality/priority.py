"""Starts processes that other work on the host must not starve."""

import contextlib
import subprocess
from pathlib import Path
from typing import TextIO

NICE = -15


def start_urgent(command: list[str], folder: Path, log: TextIO) -> subprocess.Popen[bytes]:
    """Starts a process in a group of its own. Without root it has the usual priority."""
    process = subprocess.Popen(
        ["nice", "-n", str(NICE), *command],
        cwd=folder,
        stdin=subprocess.DEVNULL,
        stdout=log,
        stderr=log,
        start_new_session=True,
    )
    # With autogroups, a process's nice value only ranks it within its own group.
    with contextlib.suppress(OSError):
        Path(f"/proc/{process.pid}/autogroup").write_text(str(NICE))
    return process
