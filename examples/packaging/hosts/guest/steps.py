"""Runs the checks from the step that the kernel's command line names, up to the next reboot."""

import sys
import time
import traceback
from pathlib import Path

import part_boot
import part_docker
import part_firewalls
import part_gate
import part_guide
import part_ssh
import part_upgrade
import visitors
from guest import Check, attempt

# The first two need a host that never had the new packages.
PARTS = {
    "guide": part_guide.STEPS,
    "upgrade": part_upgrade.STEPS,
    "ssh": part_ssh.STEPS,
    "boot": part_boot.STEPS,
    "gate": part_gate.STEPS,
    "firewalls": part_firewalls.STEPS,
    "docker": part_docker.STEPS,
}


def report(check: Check) -> None:
    """A check's docstring says what it shows."""
    began, since = time.monotonic(), int(time.time())
    try:
        check()
    except Exception:
        print(f"FAILED: {check.__doc__}")
        since_boot = "--boot" if began < 60 else f"--since=@{since}"
        journal = attempt(f"journalctl --no-pager --no-hostname --lines 50 {since_boot} --unit 'tyler-*'").output
        for line in (traceback.format_exc() + journal).splitlines():
            print(f"    {line}")
    else:
        print(f"ok: {check.__doc__} ({time.monotonic() - began:.0f} s)")


def main() -> str:
    words = Path("/proc/cmdline").read_text().split()
    if "tyler-test-guest" not in words:
        sys.exit("This runs only in the guest of 'make hosts'.")
    options = dict(word.split("=", 1) for word in words if "=" in word)
    chosen = set(filter(None, options["parts"].split(","))) or set(PARTS)
    if unknown := chosen - set(PARTS):
        sys.exit(f"No part is called {', '.join(unknown)}; choose from {', '.join(PARTS)}.")
    steps = [step for name, part in PARTS.items() if name in chosen for step in part]

    print(f"Booted in {time.monotonic():.0f} s")
    visitors.arrive()
    for number in range(int(options["step"]), len(steps)):
        step = steps[number]
        if isinstance(step, str):
            return f"{number + 1} {step}"
        report(step)
    return "end"


if __name__ == "__main__":
    next_step = main()
    Path("/dev/ttyS2").write_text(f"{next_step}\n")
