"""Settings that are wrong, or new, when the host boots."""

import tyler
from guest import REBOOT, Steps, attempt, eventually, run, unit
from login import login
from visitors import GUEST, MEMBER, OWNER, STRANGER, becomes, only_for, stays


def each_unit_guards(restore_status: int, run_status: int) -> None:
    """Each unit meets an empty ruleset alone, as at a boot without the other."""
    for name, status in ("tyler-agent-restore", restore_status), ("tyler-agent", run_status):
        run("systemctl stop tyler-agent tyler-agent-restore; nft flush ruleset")
        stays("open", STRANGER)
        started = attempt(f"systemctl start {name}")
        if status == 0:
            started.of_success()
        else:
            tyler.has_exited(name, status)
        only_for(MEMBER)


def first_start_refused() -> None:
    """a first start that would shut out the login exits 78 and guards the other port"""
    tyler.forget_agent()
    tyler.configure("NFT_PORTS=8096/tcp,22/tcp")
    with login() as owner:
        assert owner.attempt("sudo systemctl start tyler-agent").status == 1
        tyler.has_exited("tyler-agent", 78)
        owner.is_alive()
    only_for(MEMBER)


def first_start_refused_again() -> None:
    """it is refused again at the next boot"""
    tyler.has_exited("tyler-agent", 78)
    stays("open", OWNER, 22)
    only_for(MEMBER)


def bad_ports() -> None:
    """with bad NFT_PORTS, restore and run each enforce the proven policy and exit 2"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    tyler.configure("NFT_PORTS=80960/tcp")
    each_unit_guards(2, 2)


def missing_authority() -> None:
    """with CA_FILE missing, each enforces the proven policy, and run exits 75"""
    tyler.configure("NFT_PORTS=8096/tcp", "CA_FILE=/mnt/authority.pem")
    each_unit_guards(0, 75)


def wrong_key() -> None:
    """with a wrong API_KEY, restore lets the member in from the cache"""
    tyler.configure("NFT_PORTS=8096/tcp")
    tyler.edit(r"^(API_KEY=.*).$", r"\1")
    tyler.restart()
    run("systemctl stop tyler-agent; nft flush ruleset; systemctl restart tyler-agent-restore")
    only_for(MEMBER)


def bad_log_level() -> None:
    """a restart with a wrong LOG_LEVEL fails, and the gate stays"""
    tyler.configure("NFT_PORTS=8096/tcp", "LOG_LEVEL=verbose")
    assert attempt("systemctl restart tyler-agent").status == 1
    only_for(MEMBER)


def bad_log_level_at_boot() -> None:
    """at the next boot both units exit 2, with the proven policy in force"""
    tyler.has_exited("tyler-agent-restore", 2)
    tyler.has_exited("tyler-agent", 2)
    only_for(MEMBER)


def mount_key() -> None:
    run(f"sed -n s/^API_KEY=//p {tyler.KEYS} | install -m 0640 -g tyler-agent /dev/stdin /run/api-key")


def key_in_file() -> None:
    """the agent runs with API_KEY_FILE on a file system that a reboot empties"""
    mount_key()
    tyler.configure("NFT_PORTS=8096/tcp")
    tyler.edit("^API_KEY=.*", "API_KEY_FILE=/run/api-key")
    tyler.restart()
    run("tyler-agent doctor")
    # For the next two checks: an edit that no agent sees before the reboot.
    run(f"tyler-server grant add {OWNER}")
    tyler.edit("^NFT_PORTS=.*", "NFT_PORTS=8096/tcp,22/tcp")


def key_comes_late() -> None:
    """at boot the proven policy is in force without that file, and the agent goes on once it is there"""
    only_for(MEMBER)
    assert unit("tyler-agent-restore", "Result") == "success"
    mount_key()
    run(f"tyler-server grant add {GUEST}")
    becomes("open", GUEST, seconds=40)
    run(f"tyler-server grant revoke {GUEST}")
    eventually(lambda: unit("tyler-agent", "ActiveState") == "active", "the agent is ready")


def unseen_edit() -> None:
    """an SSH guard first seen after a reboot is held back until an admitted login"""
    tyler.holds_back()
    stays("open", STRANGER, 22)
    with login() as owner:
        becomes("silent", STRANGER, 22)
        owner.run("sudo tyler-agent doctor")


STEPS: Steps = [
    first_start_refused,
    REBOOT,
    first_start_refused_again,
    bad_ports,
    missing_authority,
    wrong_key,
    bad_log_level,
    REBOOT,
    bad_log_level_at_boot,
    key_in_file,
    REBOOT,
    key_comes_late,
    unseen_edit,
]
