"""Step 5 of docs/guides/by-hand.md over a real login: once right, and once with each slip."""

from pathlib import Path

import tyler
from guest import REBOOT, Steps, attempt, run
from login import Login, login
from visitors import JELLYFIN, MEMBER, OWNER, STRANGER, VPS, becomes, only_for, plug_in, socket_at, stays

BOTH_PORTS = "NFT_PORTS=8096/tcp,22/tcp"


def step_5(owner: Login, grant: bool = True, guard: str = "22/tcp") -> None:
    """Stops short of `doctor`, which a slip is meant to fail."""
    lines = tyler.manual("guard-ssh").replace("22/tcp", guard).splitlines()
    lines = [line for line in lines if "doctor" not in line and (grant or "grant add" not in line)]
    owner.attempt("\n".join(lines), seconds=40).of_success()


def is_held_back(owner: Login, port: int = 22) -> None:
    owner.is_alive()
    tyler.holds_back()
    stays("open", OWNER, port)
    only_for(MEMBER)


def done_right() -> None:
    """step 5 guards SSH and keeps the owner in, though a scanner holds a connection"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    with login() as owner, socket_at(STRANGER) as scanner:
        scanner.settimeout(10)
        scanner.connect((VPS, 22))
        assert scanner.recv(4) == b"SSH-"
        owner.run(tyler.manual("guard-ssh"))
        only_for(OWNER, 22)
        only_for(MEMBER)
        with login() as second:
            second.is_alive()


def mistyped_list() -> None:
    """a mistyped list name is held back, and SSH stays guarded as it was"""
    with login() as owner:
        step_5(owner, guard="22/tcp@defualt")
        is_held_back(owner)
        stays("silent", STRANGER, 22)


def damaged_key() -> None:
    """with a character lost from API_KEY, the owner and the member stay in"""
    tyler.configure(BOTH_PORTS)
    tyler.edit(r"^(API_KEY=.*).$", r"\1")
    with login() as owner:
        step_5(owner)
        doctor = owner.attempt("sudo tyler-agent doctor")
        assert doctor.status == 1 and "API" in doctor.output, doctor.output
    only_for(OWNER, 22)
    only_for(MEMBER)


def second_line() -> None:
    """a second NFT_PORTS line keeps the first one's ports guarded, with a warning"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    with login() as owner:
        tyler.add_setting("NFT_PORTS=22/tcp")
        owner.run(f"sudo tyler-server grant add {OWNER}; sudo systemctl restart tyler-agent")
        becomes("silent", STRANGER, 22)
        only_for(OWNER, 22)
        only_for(MEMBER)
        tyler.logs("NFT_PORTS")


def uplink_matches() -> None:
    """ALWAYS_ALLOW_INTERFACES=br-* on a host whose uplink is br-ex keeps strangers out, or fails doctor"""
    run("ip link delete eth0")
    plug_in("br-ex")
    try:
        tyler.configure(BOTH_PORTS, "ALWAYS_ALLOW_INTERFACES=br-*")
        tyler.restart()
        doctor = attempt("tyler-agent doctor")
        if doctor.status != 1 or "br-ex" not in doctor.output:
            only_for(MEMBER)
    finally:
        run("ip link delete br-ex")
        plug_in("eth0")


def dropped_exemption() -> None:
    """dropping the owner from ALWAYS_ALLOW_IPS is held back, and SSH stays guarded as it was"""
    tyler.start_afresh(BOTH_PORTS, f"ALWAYS_ALLOW_IPS={OWNER}")
    with login() as owner:
        tyler.configure(BOTH_PORTS)
        owner.run("sudo systemctl restart tyler-agent")
        is_held_back(owner)
        stays("silent", STRANGER, 22)


def allowed_lockout() -> None:
    """ALLOW_LOCKOUT=true lets that change through, and the open login is kept"""
    with login() as owner:
        tyler.add_setting("ALLOW_LOCKOUT=true")
        owner.run("sudo systemctl restart tyler-agent")
        becomes("silent", OWNER, 22)
        owner.is_alive()


def after_uninstall() -> None:
    """step 5 without the grant is held back after an uninstall too"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    with login() as owner:
        owner.run("sudo systemctl stop tyler-agent; sudo tyler-agent uninstall")
        stays("open", STRANGER, JELLYFIN)
        step_5(owner, grant=False)
        is_held_back(owner)


def other_port() -> None:
    """the check knows sshd on the port that sshd_config names"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    config = Path("/etc/ssh/sshd_config")
    original = config.read_text()
    config.write_text(f"Port 2200\n{original}")
    try:
        run("systemctl restart ssh")
        with login(2200) as owner:
            step_5(owner, grant=False, guard="2200/tcp")
            is_held_back(owner, 2200)
    finally:
        config.write_text(original)
        run("systemctl restart ssh")


def not_granted() -> None:
    """step 5 without the grant is held back, and the other guard stays in force"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    with login() as owner:
        step_5(owner, grant=False)
        is_held_back(owner)


def refusal_lasts() -> None:
    """that refusal outlives a reboot, and ends by itself once the login's address is granted"""
    with login() as owner:
        is_held_back(owner)
        owner.run(f"sudo tyler-server grant add {OWNER}")
        becomes("silent", STRANGER, 22)
        owner.run("sudo tyler-agent doctor")


STEPS: Steps = [
    done_right,
    mistyped_list,
    damaged_key,
    second_line,
    uplink_matches,
    dropped_exemption,
    allowed_lockout,
    after_uninstall,
    other_port,
    not_granted,
    REBOOT,
    refusal_lasts,
]
