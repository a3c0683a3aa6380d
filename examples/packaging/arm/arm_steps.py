"""The main job in an ARM guest. The kernel's command line says which of the two boots this is."""

import gzip
import http.client
import json
import re
import ssl
import sys
import traceback
from pathlib import Path
from urllib.parse import urlencode

import visitors
from guest import Check, attempt, eventually, run, unit
from visitors import GUEST, MEMBER, MEMBER6, STRANGER, VPS, becomes, only_for, stays

NAME, PORT = "door.example.com", 8443
CERTIFICATE = "/test/certificate.pem"
VECTORS = Path("/test/vectors")
PATIENCE = 120


def browse(source: str, path: str, form: dict[str, str] | None = None) -> str:
    visitor = visitors.socket_at(source)
    visitor.settimeout(PATIENCE)
    visitor.connect((VPS, PORT))
    browser = http.client.HTTPConnection(NAME, PORT)
    browser.sock = ssl.create_default_context(cafile=CERTIFICATE).wrap_socket(visitor, server_hostname=NAME)
    with browser.sock:
        if form:
            browser.request("POST", path, urlencode(form), {"Content-Type": "application/x-www-form-urlencoded"})
        else:
            browser.request("GET", path)
        reply = browser.getresponse()
        page = reply.read().decode()
    assert reply.status < 400, f"{reply.status} for {path}:\n{page}"
    return page


def server_is_up() -> None:
    eventually(lambda: visitors.knock(MEMBER, PORT) == "open", "the server listens", PATIENCE)


def install() -> None:
    """the packages install, with their manual pages and completions"""
    attempt("dpkg --force-unsafe-io --install /test/dist/*.deb", 600).of_success()
    for program in "tyler-server", "tyler-agent":
        assert b".TH" in gzip.decompress(Path(f"/usr/share/man/man1/{program}.1.gz").read_bytes())
        run(f"bash -ec '. /usr/share/bash-completion/completions/{program}; complete -p {program}'")


def vectors() -> None:
    """the agent gives each snapshot vector its verdict"""
    index = json.loads((VECTORS / "index.json").read_text())
    assert index["vectors"]
    keys = [f"API_KEY={index['api_key']}", f"SERVER_PUBLIC_KEY={index['public_key']}"]
    document = Path("/run/document")
    for vector in index["vectors"]:
        document.write_bytes((VECTORS / vector["file"]).read_bytes().ljust(vector.get("pad_to", 0)))
        found = attempt(["env", *keys, "tyler-agent", "verify", str(document)])
        # `verify` holds no version, so a replayed or unchanged snapshot is new to it.
        if vector["verdict"] == "rejected" and vector["file"] != "6-rejected-replayed.json":
            expected = 1, f"rejected: check {vector['check']} "
        else:
            expected = 0, "accepted: "
        assert found.status == expected[0] and found.output.startswith(expected[1]), f"{vector}: {found}"
    document.unlink()


def guard() -> None:
    """the agent joins the server over HTTPS, both under their units, and closes the port"""
    stays("open", STRANGER)
    with open("/etc/tyler/server.env", "a") as settings:
        print(f"BASE_URL=https://{NAME}:{PORT}", f"LISTEN_ADDR=0.0.0.0:{PORT}", sep="\n", file=settings)
        print(f"TLS_CERT={CERTIFICATE}", "TLS_KEY=/test/key.pem", "EMAIL_DRIVER=none", sep="\n", file=settings)
    run("systemctl restart tyler-server")
    server_is_up()
    join = run("tyler-server agent add pi --join 2>/dev/null").removeprefix("sudo ")
    attempt(f"{join} --ca-file {CERTIFICATE} --nft-ports 8096/tcp", 300).of_success()
    becomes("silent", STRANGER, seconds=PATIENCE)
    stays("silent", MEMBER)


def authorize() -> None:
    """a member authorizes by a link and is in, and a stranger is out"""
    link = re.search(rf"https://{NAME}:{PORT}(\S+)", run("tyler-server member invite member@example.com"))
    assert link
    page = browse(MEMBER, link[1])
    token = re.search(r'name="token" value="([^"]+)"', page)
    assert token and f">{MEMBER}<" in page, page
    stays("silent", MEMBER)
    browse(MEMBER, "/authorize", {"token": token[1], "address": MEMBER})
    becomes("open", MEMBER, seconds=PATIENCE)
    only_for(MEMBER)


def sandbox() -> None:
    """doctor passes, and the fetcher has no capability, Landlock, and its own seccomp filter where there is one"""
    doctor = run("tyler-agent doctor")
    enforcer = unit("tyler-agent", "MainPID")
    group = Path("/sys/fs/cgroup/system.slice/tyler-agent.service/cgroup.procs")
    (fetcher,) = set(group.read_text().split()) - {enforcer}

    def status(process: str, field: str) -> int:
        return int(run(f"sed -n 's/^{field}://p' /proc/{process}/status"), 16)

    has_filter = run("dpkg --print-architecture") == "arm64"
    assert status(enforcer, "CapPrm") and not status(fetcher, "CapPrm")
    assert status(enforcer, "Seccomp_filters"), "the unit's own filters are missing"
    assert status(fetcher, "Seccomp_filters") - status(enforcer, "Seccomp_filters") == has_filter
    for report in doctor, run("journalctl --output cat --unit tyler-agent"):
        assert "without Landlock" not in report, report
        assert ("without seccomp, since the agent has a filter only for 64-bit" in report) != has_filter, report


def revoke() -> None:
    """grants over IPv4 and IPv6 open the port, and a revoke closes it"""
    run(f"tyler-server grant add {GUEST} --for 90m; tyler-server grant add {MEMBER6}")
    becomes("open", MEMBER6, seconds=PATIENCE)
    only_for(MEMBER6)
    only_for(GUEST)
    run(f"tyler-server grant revoke {GUEST}")
    becomes("silent", GUEST, seconds=PATIENCE)
    only_for(MEMBER)


def back_up() -> None:
    """the backup unit writes a backup"""
    run("systemctl start tyler-backup; test -s /var/lib/tyler/backups/*.backup")


def stop_server() -> None:
    """the gate holds without the server"""
    run("systemctl disable --now tyler-server")
    only_for(MEMBER)


def rebooted() -> None:
    """after a reboot with the server away, the member is in, and the stranger and the revoked guest are out"""
    assert unit("tyler-server", "ActiveState") == "inactive"
    assert (unit("tyler-agent-restore", "ExecMainCode"), unit("tyler-agent-restore", "ExecMainStatus")) == ("1", "0")
    only_for(MEMBER)
    only_for(MEMBER6)
    stays("silent", GUEST)


def server_returns() -> None:
    """the server returns with its grants, and removing the member shuts them out"""
    run("systemctl start tyler-server")
    server_is_up()
    run("tyler-server member remove member@example.com")
    becomes("silent", MEMBER, seconds=PATIENCE)
    only_for(MEMBER6)
    assert unit("tyler-agent", "NRestarts") == "0"


BOOTS: dict[str, list[Check]] = {
    "1": [install, vectors, guard, authorize, sandbox, revoke, back_up, stop_server],
    "2": [rebooted, server_returns],
}


def main() -> None:
    words = Path("/proc/cmdline").read_text().split()
    if "tyler-test-guest" not in words:
        sys.exit("This runs only in the guest of 'make hosts-arm'.")
    boot = next(word.removeprefix("boot=") for word in words if word.startswith("boot="))
    visitors.arrive()
    for check in BOOTS[boot]:
        try:
            check()
        except Exception:
            journal = attempt("journalctl --no-pager --no-hostname --lines 30 --unit 'tyler-*'").output
            print(f"FAILED: {check.__doc__}\n{traceback.format_exc()}{journal}")
        else:
            print(f"ok: {check.__doc__}")
    print(f"Boot {boot} is over")


if __name__ == "__main__":
    main()
