"""Root's shell at the guest's console, and waiting."""

import subprocess
import time
from collections.abc import Callable
from typing import Final, NamedTuple

Check = Callable[[], None]
REBOOT: Final = "reboot"
# A reboot onto a disk that Tyler has never been on.
NEW_DISK: Final = "new-disk"
Steps = list[Check | str]


class Outcome(NamedTuple):
    status: int
    output: str

    def of_success(self) -> str:
        assert self.status == 0, f"exit status {self.status}:\n{self.output}"
        return self.output


def attempt(command: str | list[str], seconds: float = 120) -> Outcome:
    done = subprocess.run(
        ["sh", "-ec", command] if isinstance(command, str) else command,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        timeout=seconds,
    )
    return Outcome(done.returncode, done.stdout.strip())


def run(command: str) -> str:
    return attempt(command).of_success()


def eventually(condition: Callable[[], object], what: str, seconds: float = 20) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"still not true after {seconds} s: {what}"
        time.sleep(0.2)


def unit(name: str, key: str) -> str:
    return run(f"systemctl show --value --property {key} {name}")
