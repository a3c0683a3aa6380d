"""docs/self-hosted.md as the owner types it on a new machine, with pebble in the place of Let's Encrypt."""

import json
import re
import subprocess
import time
from pathlib import Path

import browser
import tyler
from guest import NEW_DISK, REBOOT, Steps, attempt, eventually, run
from login import login
from visitors import GUEST, JELLYFIN, MEMBER, OUTSIDE, OWNER, ROUTER, STRANGER, VPS, becomes, knock, only_for, stays

AUTHORITY = Path("/root/authority")
PRINTED = Path("/root/printed-by-init")
TRUSTED = Path("/etc/ssl/certs/ca-certificates.crt")


def trust(certificate: str) -> None:
    TRUSTED.write_text(TRUSTED.read_text() + certificate)


def start_authority() -> None:
    """The machine trusts it as it would a public one, and sudo passes its address on to `init`."""
    AUTHORITY.mkdir()
    run(f"""
        ip -netns outside link set lo up
        echo '{VPS} {browser.DOOR}' >>/etc/hosts
        echo ACME_DIRECTORY=https://{ROUTER}:14000/dir >>/etc/environment
        echo 'Defaults env_file=/etc/environment' >/etc/sudoers.d/environment
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=pebble \
            -addext subjectAltName=IP:{ROUTER} -addext basicConstraints=critical,CA:FALSE \
            -keyout {AUTHORITY}/key -out {AUTHORITY}/certificate
    """)
    trust((AUTHORITY / "certificate").read_text())
    ports = {"listenAddress": f"{ROUTER}:14000", "managementListenAddress": f"{ROUTER}:15000", "tlsPort": 443}
    (AUTHORITY / "config").write_text(
        json.dumps({"pebble": {**ports, "certificate": "certificate", "privateKey": "key"}})
    )
    subprocess.Popen(
        ["nsenter", f"--net={OUTSIDE}", "env", "PEBBLE_VA_NOSLEEP=1", "pebble", "-config", "config"],
        cwd=AUTHORITY,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    eventually(lambda: knock(OWNER, 15000, ROUTER) == "open", "pebble listens", 120)
    trust(browser.fetch(OWNER, ROUTER, 15000, "/roots/0"))


def three_commands() -> None:
    """the guide's three commands end with the owner in and a stranger out"""
    start_authority()
    with login() as owner:
        # As the owner would, this says yes to apt.
        owner.run("cd /test/new/dist\n" + tyler.manual("guide-install").replace("install", "install --yes"))
        stays("open", STRANGER)
        printed = owner.attempt(tyler.manual("guide-server"), seconds=240).of_success()
        PRINTED.write_text(printed)
        assert f"https://{browser.DOOR} works" in printed and "\u2588" in printed, printed
        browser.authorize(OWNER, printed)
        code = re.findall(r"tyler-agent join (\S+)", printed)[0]
        joined = owner.run(tyler.manual("guide-join").replace("CODE", code))
    assert str(JELLYFIN) in joined, joined
    only_for(OWNER)
    assert run("stat -c '%U %G %a' /etc/tyler/server.env /etc/tyler/agent.env").splitlines() == [
        "root tyler 640",
        "root tyler-agent 640",
    ]


def invites() -> None:
    """an invitation lets a member in"""
    stays("silent", MEMBER)
    with login() as owner:
        browser.authorize(MEMBER, owner.run(tyler.manual("guide-invite")))
    becomes("open", MEMBER)
    only_for(MEMBER)


def rolls_back() -> None:
    """an SSH guard that no new login confirms is taken back"""
    with login() as owner:
        owner.run(tyler.manual("guide-ssh").replace("22/tcp", "22/tcp --confirm-within 15"))
        only_for(OWNER, 22)
        assert owner.attempt(tyler.manual("guide-confirm")).status != 0, "the old login confirmed"
    becomes("open", STRANGER, 22, seconds=40)
    only_for(MEMBER)


def guards_ssh() -> None:
    """step 5 guards SSH once a new login has confirmed it"""
    with login() as owner:
        owner.run(tyler.manual("guide-ssh"))
        time.sleep(1)
        with login() as second:
            second.run(tyler.manual("guide-confirm"))
    only_for(OWNER, 22)


def outlives_reboot() -> None:
    """after a reboot with the authority away, HTTPS works and both ports are guarded"""
    becomes("open", STRANGER, 443, seconds=60)
    becomes("silent", STRANGER, 22, seconds=60)
    only_for(OWNER, 22)
    only_for(MEMBER)
    assert "invitation" in browser.fetch(STRANGER, browser.DOOR, 443, "/")
    eventually(lambda: attempt("tyler-agent doctor").status == 0, "doctor finds nothing", 60)


def recovers() -> None:
    """a recovery code opens SSH to the owner at a new address"""
    stays("silent", GUEST, 22)
    browser.recover(GUEST, re.findall(r"^  (\S+-\S+)\s*$", PRINTED.read_text(), re.MULTILINE)[0])
    becomes("open", GUEST, 22)
    stays("silent", STRANGER, 22)


STEPS: Steps = [three_commands, invites, rolls_back, guards_ssh, REBOOT, outlives_reboot, recovers, NEW_DISK]
