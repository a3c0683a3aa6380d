"""The network namespace `outside`, its visitors, and the service on the guest that they knock at."""

import ctypes
import socket
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from guest import eventually, run

VPS, VPS6 = "203.0.113.1", "2001:db8::1"
OWNER = "203.0.113.11"
MEMBER, MEMBER6 = "203.0.113.20", "2001:db8:20::1"
GUEST = "203.0.113.30"
STRANGER, STRANGER6 = "203.0.113.66", "2001:db8:66::1"
ROUTER = "203.0.113.254"
JELLYFIN = 8096
OUTSIDE = "/run/netns/outside"
LIBC = ctypes.CDLL(None)


def arrive() -> None:
    run("ip netns add outside")
    plug_in("eth0")
    listener = socket.create_server(("::", JELLYFIN), family=socket.AF_INET6, dualstack_ipv6=True, backlog=1024)
    threading.Thread(target=serve, args=[listener], daemon=True).start()


def plug_in(uplink: str) -> None:
    """Each side routes everything to the other."""
    addresses = [f"{address}/24" for address in (ROUTER, OWNER, MEMBER, GUEST, STRANGER)]
    addresses += [f"{address}/32 nodad" for address in (MEMBER6, STRANGER6)]
    here = [
        f"link add {uplink} type veth peer name wire netns outside",
        f"address add {VPS}/24 dev {uplink}",
        f"address add {VPS6}/32 dev {uplink} nodad",
        f"link set {uplink} up",
        f"route add default via {ROUTER}",
    ]
    there = [f"address add {address} dev wire" for address in addresses]
    there += ["link set wire up", f"route add default via {VPS}"]
    for options, lines in ("", here), ("-netns outside", there):
        run("\n".join([f"ip {options} -batch - <<END", *lines, "END"]))


def serve(listener: socket.socket) -> None:
    while True:
        with suppress(OSError), listener.accept()[0] as connection:
            connection.settimeout(1)
            connection.sendall(connection.recv(100))


def enter(descriptor: int) -> None:
    assert LIBC.setns(descriptor, 0) == 0, "cannot enter a network namespace"


def socket_at(source: str, kind: int = socket.SOCK_STREAM, namespace: str = OUTSIDE) -> socket.socket:
    with open("/proc/thread-self/ns/net") as home, open(namespace) as away:
        enter(away.fileno())
        try:
            made = socket.socket(socket.AF_INET6 if ":" in source else socket.AF_INET, kind)
        finally:
            enter(home.fileno())
    made.bind((source, 0))
    return made


def knock(source: str, port: int = JELLYFIN, to: str = "", seconds: float = 0.5, namespace: str = OUTSIDE) -> str:
    """Says "open", "silent" or "refused". The kernel answers within the call, so emulation needs no long wait."""
    with socket_at(source, namespace=namespace) as visitor:
        visitor.settimeout(seconds)
        try:
            visitor.connect((to or (VPS6 if ":" in source else VPS), port))
        except TimeoutError:
            return "silent"
        except OSError:
            return "refused"
    return "open"


def becomes(state: str, source: str, port: int = JELLYFIN, to: str = "", seconds: float = 20) -> None:
    eventually(lambda: knock(source, port, to) == state, f"{to or 'port '}:{port} is {state} for {source}", seconds)


def stays(state: str, source: str, port: int = JELLYFIN, to: str = "") -> None:
    found = knock(source, port, to)
    assert found == state, f"{to or 'port '}:{port} is {found} for {source}, not {state}"


def only_for(source: str, port: int = JELLYFIN, to: str = "") -> None:
    """Holds now, with no time to settle."""
    stays("open", source, port, to)
    stays("silent", STRANGER6 if ":" in source else STRANGER, port, to)


@contextmanager
def knocking_throughout(member_too: bool = True) -> Iterator[None]:
    """No knock of the stranger may be served, and every knock of the member must be."""
    over = threading.Event()
    deadline = time.monotonic() + 300
    stranger, member = Counter[str](), Counter[str]()

    def keep_knocking(source: str, answers: Counter[str], patience: float, pause: float) -> None:
        while not over.wait(pause) and time.monotonic() < deadline:
            answers[knock(source, seconds=patience)] += 1

    knockers = [
        threading.Thread(target=keep_knocking, args=[STRANGER, stranger, 0.01, 0]),
        # Less than the second after which a lost SYN is sent again.
        threading.Thread(target=keep_knocking, args=[MEMBER, member, 0.9, 0.04]),
    ]
    for knocker in knockers:
        knocker.start()
    try:
        yield
        assert all(knocker.is_alive() for knocker in knockers), "the knocking ended early"
    finally:
        over.set()
        for knocker in knockers:
            knocker.join()
    assert not stranger["open"] and stranger.total() >= 50, f"the stranger's knocks: {stranger}"
    assert set(member) == {"open"} or not member_too, f"the member's knocks: {member}"
