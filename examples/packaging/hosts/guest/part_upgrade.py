"""From the released packages to the new ones, and away again."""

import tyler
from guest import REBOOT, Steps, run, unit
from login import login
from visitors import MEMBER, MEMBER6, OWNER, STRANGER, becomes, knocking_throughout, only_for, stays

OLD_MARK = 'comment "tyler"'


def upgrades() -> None:
    """during an upgrade the stranger stays out, and the member and the owner's login stay in"""
    tyler.install("old")
    with login() as owner:
        owner.run(tyler.manual("guard-jellyfin"))
        owner.run(tyler.manual("guard-ssh"))
        becomes("open", MEMBER)
        assert OLD_MARK in run("nft list ruleset")
        old_agent = unit("tyler-agent", "MainPID")
        with knocking_throughout():
            owner.run("cd /test/new\n" + tyler.manual("upgrade"))
            assert "~old" not in run("dpkg-query --show 'tyler-*'")
            assert unit("tyler-agent", "MainPID") not in (old_agent, "0")
            owner.run("sudo tyler-agent doctor")
    only_for(OWNER, 22)


def leaves_no_old_rules() -> None:
    """the upgrade leaves none of the old agent's rules"""
    run("systemctl disable tyler-server tyler-agent; systemctl enable tyler-agent-restore")
    # The sets go on being used, and a set's comment cannot be changed.
    lines = [line.strip() for line in run("nft list ruleset").splitlines()]
    assert not [line for line in lines if OLD_MARK in line and line != OLD_MARK], lines


def restores_at_boot() -> None:
    """after a reboot with no server and no agent, the gate is back before the network"""
    assert unit("tyler-agent", "ActiveState") == unit("tyler-server", "ActiveState") == "inactive"
    only_for(MEMBER)
    only_for(MEMBER6)
    only_for(OWNER, 22)
    restored = int(unit("tyler-agent-restore", "ExecMainExitTimestampMonotonic"))
    assert 0 < restored <= int(unit("network-pre.target", "ActiveEnterTimestampMonotonic"))


def removes() -> None:
    """removing the packages leaves no rules, and nftables.service still works"""
    run("systemctl start tyler-agent")
    run(tyler.manual("remove") + "rm -r /var/lib/tyler")
    rules = run("nft list ruleset")
    assert "tyler" not in rules, rules
    run("systemctl restart nftables")
    stays("open", STRANGER)


STEPS: Steps = [upgrades, leaves_no_old_rules, REBOOT, restores_at_boot, removes]
