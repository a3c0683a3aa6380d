"""The gate beside iptables, ufw and firewalld."""

import re

import tyler
from guest import Steps, attempt, run
from visitors import MEMBER, MEMBER6, becomes, knock, knocking_throughout, only_for


def follow_doctor(program: str) -> None:
    assert knock(MEMBER) != "open", "the other firewall was to refuse the member"
    doctor = attempt("tyler-agent doctor")
    command = re.search(rf"remedy:.*?\b({program} (?:allow|--)[^`\n]*)", doctor.output)
    assert doctor.status == 1 and command, doctor.output
    run(command[1])
    only_for(MEMBER)
    only_for(MEMBER6)
    run("tyler-agent doctor")


def iptables() -> None:
    """with NFT_TABLE="ip filter" members pass iptables' DROP policy, and iptables-save still prints its rules"""
    tyler.forget_agent()
    run("iptables -A INPUT -i lo -j ACCEPT; iptables -P INPUT DROP")
    becomes("silent", MEMBER)
    tyler.configure("NFT_PORTS=8096/tcp", 'NFT_TABLE="ip filter"')
    tyler.restart()
    becomes("open", MEMBER)
    only_for(MEMBER)
    saved = run("iptables-save")
    assert ":INPUT DROP" in saved and "-A INPUT -i lo -j ACCEPT" in saved, saved


def ufw() -> None:
    """doctor's command opens the port in ufw, and strangers stay out while ufw reloads and stops"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    try:
        run("ufw --force enable")
        follow_doctor("ufw")
        with knocking_throughout(member_too=False):
            run("ufw reload")
            only_for(MEMBER)
            run("ufw disable")
    except Exception:
        run("ufw disable")
        raise


def firewalld() -> None:
    """doctor's command opens the port in firewalld, and strangers stay out while firewalld reloads and stops"""
    tyler.start_afresh("NFT_PORTS=8096/tcp")
    try:
        run("systemctl start firewalld; firewall-cmd --state")
        follow_doctor("firewall-cmd")
        with knocking_throughout(member_too=False):
            run("firewall-cmd --reload")
            only_for(MEMBER)
            run("systemctl stop firewalld")
    finally:
        run("systemctl stop firewalld")


STEPS: Steps = [iptables, ufw, firewalld]
