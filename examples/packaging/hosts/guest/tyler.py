"""Tyler on the guest: its packages, its settings and what it reports."""

import re
from pathlib import Path

from guest import attempt, eventually, run, unit
from visitors import MEMBER, MEMBER6, OWNER, STRANGER, becomes

SETTINGS = Path("/etc/tyler/agent.env")
KEYS = Path("/root/agent-keys")


def manual(section: str) -> str:
    return Path("/test/manual", section).read_text()


def install(release: str) -> None:
    run(f"apt-get install --yes /test/{release}/dist/*.deb")
    start_server()
    run(f"tyler-server grant add {MEMBER}; tyler-server grant add {MEMBER6}")


def start_server() -> None:
    run("systemctl enable --now tyler-server")
    eventually(Path("/var/lib/tyler/tyler.sock").exists, "the server listens")


def configure(*lines: str) -> None:
    SETTINGS.write_text("\n".join([KEYS.read_text(), *lines, ""]))
    run(f"chgrp tyler-agent {SETTINGS}; chmod 0640 {SETTINGS}")


def edit(pattern: str, replacement: str) -> None:
    text, count = re.subn(pattern, replacement, SETTINGS.read_text(), flags=re.MULTILINE)
    assert count == 1, f"{pattern} is in the settings {count} times"
    SETTINGS.write_text(text)


def add_setting(line: str) -> None:
    SETTINGS.write_text(f"{SETTINGS.read_text()}{line}\n")


def forget_agent() -> None:
    """Leaves a server that admits the member, Debian's own ruleset, and an agent that has never run."""
    if not KEYS.exists():
        install("new")
        KEYS.write_text(run("tyler-server agent add vps 2>/dev/null"))
    run(f"""
        rm -f {SETTINGS}
        systemctl stop tyler-agent tyler-agent-restore
        rm -rf /var/lib/tyler-agent
        nft --file /etc/nftables.conf
        # sshd never heard the end of a connection that the gate cut.
        ss --kill --tcp state established sport = :22
        tyler-server grant revoke {OWNER} || true
    """)


def start_afresh(*settings: str, port: int = 8096) -> None:
    forget_agent()
    configure(*settings)
    restart()
    becomes("silent", STRANGER, port)
    becomes("open", MEMBER, port)


def restart() -> None:
    run("systemctl restart tyler-agent")


def has_exited(name: str, status: int) -> None:
    def ended() -> bool:
        return unit(name, "ExecMainCode") == "1" and unit(name, "ExecMainStatus") == str(status)

    eventually(ended, f"{name} has exited with {status}", 30)


def logs(words: str) -> None:
    """Only the present run of the agent counts."""
    command = f"journalctl --output cat _SYSTEMD_INVOCATION_ID={unit('tyler-agent', 'InvocationID')}"
    eventually(lambda: words in run(command), f"the agent logs '{words}'")


def holds_back() -> None:
    assert unit("tyler-agent", "ActiveState") == "active"
    logs("held back")
    status = run("tyler-agent status")
    assert "held back" in status, status
    doctor = attempt("tyler-agent doctor")
    assert doctor.status == 1 and "held back" in doctor.output, doctor.output
