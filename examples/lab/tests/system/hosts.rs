//! The gate on a host with containers, open connections and long lists.

use std::net::{Ipv4Addr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::Result;
use tyler_lab::{Host, Outcome};

use crate::scene::{PORT, Scene, expect_silence, grant, wait_until_answered};
use crate::steps::{PATIENCE, SILENCE, SSH, answers, echoes, flow};

const PUBLISHED: u16 = 8096;

#[test]
fn a_published_port_is_guarded_by_its_published_number_and_routed_traffic_is_not() -> Result<()> {
    let scene = Scene::new()?;
    let (guarded, stranger) = (&scene.guarded, &scene.stranger);
    let container = scene.lab.host_behind(guarded, "container")?;
    let _services = [container.echo(80)?, container.echo(PUBLISHED)?, stranger.echo(PUBLISHED)?];
    guarded.sh(&format!(
        "nft 'add table inet docker; add chain inet docker nat {{ type nat hook prerouting priority dstnat; }}; \
         add rule inet docker nat fib daddr type local meta l4proto {{ tcp, udp }} th dport {PUBLISHED} dnat ip to {}:80; \
         add rule inet docker nat fib daddr type local meta l4proto {{ tcp, udp }} th dport {PUBLISHED} dnat ip6 to [{}]:80'",
        container.v4, container.v6
    ))?;
    stranger.sh(&format!("ip route add {} via {}", container.v4, guarded.v4))?;
    let server = scene.server()?;
    scene
        .member
        .addresses()
        .iter()
        .try_for_each(|address| server.command(&format!("grant add {address}")).map(drop))?;
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("NFT_PORTS", PUBLISHED))?;

    for target in guarded.addresses().map(|address| (address, PUBLISHED)) {
        scene.member.wait_for_tcp(target, Outcome::Answered)?;
        scene.member.wait_for_udp(target, Outcome::Answered)?;
        assert_eq!([stranger.tcp(target)?, stranger.udp(target)?], [Outcome::Dropped; 2]);
    }
    stranger.wait_for_tcp((container.v4, PUBLISHED), Outcome::Answered)?;
    container.wait_for_tcp((stranger.v4, PUBLISHED), Outcome::Answered)?;
    guarded.wait_for_tcp((stranger.v4, PUBLISHED), Outcome::Answered)?;
    stranger.wait_for_tcp((guarded.v4, PORT), Outcome::Answered)
}

#[test]
fn the_host_can_connect_out_from_a_guarded_port() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("NFT_PORTS", PUBLISHED))?;
    let health = server.url("/healthz")?;
    assert_eq!(scene.guarded.sh(&format!("curl -sSk --max-time 20 --local-port {PUBLISHED} {health}"))?, "ok\n");
    Ok(())
}

#[test]
fn nmap_shows_a_stranger_a_filtered_port() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let _agent = scene.agent(&server)?;
    let scan = |from: &Host, kind: &str| {
        from.sh(&format!("nmap -n -Pn {kind} --max-retries 1 -p {PORT} -oG - {}", scene.guarded.v4))
    };
    assert!(scan(&scene.member, "-sS")?.contains(&format!("{PORT}/open/")));
    for kind in ["-sS", "-sA"] {
        assert!(scan(&scene.stranger, kind)?.contains(&format!("{PORT}/filtered/")), "{kind}");
    }
    Ok(())
}

/// Whether a member's open connections to [`PORT`] and [`SSH`] outlive a revoke.
fn outlive_a_revoke(changes: &[(&str, &str)]) -> Result<[bool; 2]> {
    let scene = Scene::new()?;
    let _ssh = scene.guarded.echo(SSH)?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?.with("NFT_PORTS", format!("{PORT},{SSH}/tcp"));
    let _agent = scene.agent_with(&settings.with_all(changes))?;
    let address = scene.guarded.v4;
    let connections = [scene.member.connect((address, PORT))?, scene.member.connect((address, SSH))?];
    let datagrams = flow(&scene.member, address, PORT)?;
    assert!(echoes(&connections[0], PATIENCE)? && echoes(&connections[1], PATIENCE)? && answers(&datagrams, PATIENCE)?);

    server.command(&format!("grant revoke {}", scene.member.v4))?;
    scene.wait_until_closed(&scene.member)?;
    assert_eq!(scene.member.tcp((address, SSH))?, Outcome::Dropped);
    assert!(!answers(&datagrams, SILENCE)? || !changes.is_empty());
    Ok([echoes(&connections[0], SILENCE * 2)?, echoes(&connections[1], SILENCE * 2)?])
}

#[test]
fn a_revoke_cuts_open_flows_except_to_ssh() -> Result<()> {
    assert_eq!(outlive_a_revoke(&[])?, [false, true]);
    Ok(())
}

#[test]
fn the_ports_that_keep_their_connections_can_be_chosen() -> Result<()> {
    assert_eq!(outlive_a_revoke(&[("KEEP_ESTABLISHED_PORTS", "8920")])?, [true, false]);
    Ok(())
}

#[test]
fn a_hundred_thousand_ranges_admit_exactly_their_addresses() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    // Every second address of a range, so that none merge.
    let nth = |n: u32| Ipv4Addr::from_bits(Ipv4Addr::new(100, 64, 0, 1).to_bits() + n);
    let ranges: String = (0..100_000).map(|n| format!("{}\n", nth(2 * n))).collect();
    server.command(&format!("grant import {}", scene.server_host.write("ranges.txt", ranges)?))?;
    let agent = scene.agent(&server)?;
    assert_eq!(agent.logged("applied snapshot").len(), 1);

    scene.guarded.sh(&format!("ip route add 100.64.0.0/10 via {}", scene.member.v4))?;
    for n in [0, 1, 77_776, 77_777, 199_998, 199_999] {
        scene.member.sh(&format!("ip address add {}/32 dev eth0", nth(n)))?;
        let socket = scene.member.enter(|| UdpSocket::bind((nth(n), 0)))?;
        socket.connect((scene.guarded.v4, PORT))?;
        let is_listed = n % 2 == 0;
        assert_eq!(answers(&socket, if is_listed { PATIENCE } else { SILENCE })?, is_listed, "{}", nth(n));
    }
    Ok(())
}

#[test]
fn under_a_stream_of_updates_a_member_loses_no_packet_and_a_stranger_gains_none() -> Result<()> {
    const MOST_PACKETS: usize = 500_000;
    let scene = Scene::new()?;
    let server = scene.server()?;
    let member = scene.lab.host("between")?;
    grant(&server, &member)?;
    let _agent = scene.agent(&server)?;
    wait_until_answered(&member, scene.guarded.v4)?;
    let (ours, theirs) = (flow(&member, scene.guarded.v4, PORT)?, flow(&scene.member, scene.guarded.v4, PORT)?);
    let done = AtomicBool::new(false);

    std::thread::scope(|scope| {
        let traffic = scope.spawn(|| -> Result<usize> {
            let mut sent = 0;
            while sent < MOST_PACKETS && !done.load(Ordering::Relaxed) {
                theirs.send(b"x")?;
                anyhow::ensure!(answers(&ours, PATIENCE)?, "the member's packet {sent} was lost");
                sent += 1;
            }
            Ok(sent)
        });
        // The member is 203.0.113.5 and the stranger .3. These merge with the member's range, split it and end beside it.
        let updates = (0..10).try_for_each(|_| {
            ["add 203.0.113.4", "add 203.0.113.6 --for 1h", "add 203.0.113.4/30", "add 203.0.113.2 --for 1s"]
                .into_iter()
                .chain(["revoke 203.0.113.4", "revoke 203.0.113.4/30", "revoke 203.0.113.6"])
                .try_for_each(|change| server.command(&format!("grant {change}")).map(drop))
        });
        done.store(true, Ordering::Relaxed);
        assert!(traffic.join().expect("the traffic thread panicked")? > 0);
        updates
    })?;
    assert_eq!((member.v4.to_string(), scene.member.v4.to_string()), ("203.0.113.5".into(), "203.0.113.3".into()));
    assert!(!answers(&theirs, SILENCE)?, "the stranger was answered");
    expect_silence(&scene.member, &[scene.guarded.v4])
}
