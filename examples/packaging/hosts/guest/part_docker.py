"""Ports that Debian's Docker publishes."""

import tyler
from guest import Steps, eventually, run
from visitors import MEMBER, MEMBER6, OWNER, STRANGER, VPS, becomes, knock, only_for, stays

PUBLISHED = 8920
SETTINGS = [f"NFT_PORTS={PUBLISHED}/tcp,22/tcp", f"ALWAYS_ALLOW_IPS={OWNER}"]


def inspect(container: str, field: str) -> str:
    return run(f"docker inspect --format '{{{{.{field}}}}}' {container}")


def media_address() -> str:
    return inspect("media", "NetworkSettings.IPAddress")


def call_from_container() -> str:
    return knock("0.0.0.0", PUBLISHED, VPS, namespace=f"/proc/{inspect('git', 'State.Pid')}/ns/net")


def published() -> None:
    """a port that Docker publishes is for members only"""
    tyler.forget_agent()
    run(f"""
        systemctl start docker
        tar -cC /usr bin/busybox | docker import - busybox
        serve() {{ docker run --detach --name $1 --publish $2:$3 --stop-signal KILL busybox busybox httpd -fp $3; }}
        serve media {PUBLISHED} 80
        serve git 2222 22
    """)
    # Without the agent every way in is open, so it is the gate that closes them.
    becomes("open", STRANGER, PUBLISHED)
    becomes("open", STRANGER, 80, media_address())
    assert call_from_container() == "open"
    tyler.configure(*SETTINGS)
    tyler.restart()
    becomes("open", MEMBER, PUBLISHED)
    only_for(MEMBER, PUBLISHED)
    only_for(MEMBER6, PUBLISHED)


def routed() -> None:
    """a neighbour who routes to the container's own address is dropped"""
    becomes("silent", STRANGER, 80, media_address(), seconds=5)


def other_number() -> None:
    """guarding 22 leaves a container's 2222:22 open"""
    stays("silent", STRANGER, 22)
    becomes("open", STRANGER, 2222)


def containers() -> None:
    """another container gets in only with ALWAYS_ALLOW_CONTAINERS=true, which doctor suggests"""
    assert call_from_container() == "silent"
    doctor = run("tyler-agent doctor")
    assert "\nnote" in doctor and "ALWAYS_ALLOW_CONTAINERS=true" in doctor, doctor
    tyler.add_setting("ALWAYS_ALLOW_CONTAINERS=true")
    tyler.restart()
    eventually(lambda: call_from_container() == "open", "the container gets in")
    only_for(MEMBER, PUBLISHED)


def restarted() -> None:
    """all of that holds after Docker restarts and the container's address changes"""
    before = media_address()
    run("systemctl restart docker; docker start git; docker start media")
    assert media_address() != before
    routed()
    becomes("open", MEMBER, PUBLISHED)
    only_for(MEMBER, PUBLISHED)
    other_number()
    assert call_from_container() == "open"


STEPS: Steps = [published, routed, other_number, containers, restarted]
