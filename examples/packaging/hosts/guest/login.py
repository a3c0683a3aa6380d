"""The owner's SSH login."""

import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from guest import Outcome, attempt, eventually
from visitors import OUTSIDE, OWNER, VPS

SSH = ["ssh", "-F", "none", "-o", "BatchMode=yes", "-o", "LogLevel=error"]


class Login(NamedTuple):
    control: Path

    def attempt(self, commands: str, seconds: float = 120) -> Outcome:
        # ProxyCommand keeps ssh from making a new connection when this one has died.
        over_this_connection = [*SSH, "-S", str(self.control), "-o", "ProxyCommand=false", "-tt", VPS]
        return attempt([*over_this_connection, f"set -eo pipefail; export PAGER=cat\n{commands}"], seconds)

    def run(self, commands: str) -> str:
        return self.attempt(commands).of_success()

    def is_alive(self) -> None:
        self.attempt("true", seconds=10).of_success()


@contextmanager
def login(port: int = 22) -> Iterator[Login]:
    with tempfile.TemporaryDirectory() as folder:
        control = Path(folder, "control")
        master = subprocess.Popen(
            ["nsenter", f"--net={OUTSIDE}", *SSH, "-MNS", str(control), "-i", "/root/owner-key", "-b", OWNER]
            + ["-o", "StrictHostKeyChecking=no", "-o", "KexAlgorithms=curve25519-sha256", f"-p{port}", f"owner@{VPS}"],
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        try:
            eventually(control.exists, "the owner can log in")
            yield Login(control)
        finally:
            master.terminate()
            master.wait()
