//! Writing a long list drops no member and admits no stranger.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::json;
use tyler_lab::{Host, Outcome, Settings, binary, command};
use tyler_spec::{Draft, EncodedList, Entry, Fingerprint, ListName, Range, SigningKey};

use crate::scene::{PORT, Scene};
use crate::steps::{PATIENCE, SILENCE, answers, flow, reboot, restart, run};

const MOST_PACKETS: usize = 5_000_000;

/// Every second address of a range, so that none merge. They all sort before the lab's hosts.
fn addresses(count: u32) -> impl Iterator<Item = IpAddr> {
    (0..count).map(|n| Ipv4Addr::from_bits(0x6440_0001 + 2 * n).into())
}

/// Leaves a cache that admits the member last of all, and returns settings that go with it. No server answers.
fn cache(scene: &Scene, count: u32) -> Result<Settings> {
    let (key, audience) = (SigningKey::from_seed([1; 32]), Fingerprint::of("key"));
    let entries = addresses(count).chain([scene.member.v4]).map(|address| Entry::from(Range::from(address)));
    let (name, list, keys) = (ListName::default(), EncodedList::new(entries), [key.public()]);
    let draft =
        Draft { audience, blocked: &Default::default(), issued_at: 1, lists: [(&name, &list)].into(), version: 1 };
    let header =
        json!({ "format": 1, "anchor": { "keys": keys, "audience": audience }, "checked_with": keys, "trusted": keys });
    scene.guarded.sh("mkdir state")?;
    scene.guarded.write("state/state.jsonl", format!("{header}\n{}", draft.sign(&[key])))?;
    let settings = [("API_KEY", "key"), ("SERVER_URL", "http://127.0.0.1:9"), ("NFT_PORTS", "8920")];
    Ok(Settings::default().with_all(&settings).with("SERVER_PUBLIC_KEY", keys[0]))
}

/// Repeats `probe`, with the number of its turn, for as long as `work` runs.
fn while_probing(probe: impl Fn(usize) -> Result<()> + Sync, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let traffic =
            scope.spawn(|| (0..MOST_PACKETS).take_while(|_| !done.load(Ordering::Relaxed)).try_for_each(&probe));
        let outcome = work();
        done.store(true, Ordering::Relaxed);
        traffic.join().expect("the traffic thread panicked").and(outcome)
    })
}

/// Fails if `admitted` loses a datagram while `work` runs.
fn without_loss(scene: &Scene, admitted: &Host, work: impl FnOnce() -> Result<()>) -> Result<()> {
    let ours = flow(admitted, scene.guarded.v4, PORT)?;
    let is_answered = |sent| {
        ensure!(answers(&ours, PATIENCE)?, "packet {sent} was lost");
        std::thread::sleep(Duration::from_millis(1));
        Ok(())
    };
    while_probing(is_answered, work)
}

#[test]
fn rewriting_the_gate_whole_drops_no_member_and_a_first_gate_drops_nobody_always_allowed() -> Result<()> {
    let scene = Scene::new()?;
    let owner = scene.lab.host("owner")?;
    let settings = cache(&scene, 100_000)?.with("ALWAYS_ALLOW_IPS", owner.v4);
    let agent = scene.agent_with(&settings)?;
    let theirs = flow(&scene.stranger, scene.guarded.v4, PORT)?;
    without_loss(&scene, &scene.member, || {
        let agent = restart(&scene, agent, &settings.clone().with("NFT_PORTS", "8920,9000"))?;
        // A change of ownership cannot be made in place.
        let agent = restart(&scene, agent, &settings.clone().with("NFT_OWN_TABLE", false))?;
        agent.stop(libc::SIGTERM).map(drop)
    })?;
    assert!(!answers(&theirs, SILENCE)?);
    assert_eq!(scene.guarded.sh("nft list tables")?, "table inet tyler\n");

    reboot(&scene)?;
    without_loss(&scene, &owner, || run(&scene, &settings, "restore")?.success().map(drop))?;
    scene.expect_member_only()
}

#[test]
fn a_rebuild_that_was_killed_and_is_then_reversed_admits_no_stranger() -> Result<()> {
    let scene = Scene::new()?;
    let settings = cache(&scene, 30_000)?;
    scene.agent_with(&settings.clone().with("NFT_OWN_TABLE", false))?.stop(libc::SIGTERM)?;
    // As a kill leaves it: the copy alone guards, and the gate has no rules and the wrong owner.
    scene.guarded.sh("nft list table inet tyler | sed '1s/tyler/tyler_interim/' > interim.nft; nft -f interim.nft
        nft 'delete table inet tyler; add table inet tyler'")?;
    let theirs = flow(&scene.stranger, scene.guarded.v4, PORT)?;
    let is_dropped = |_| {
        ensure!(!answers(&theirs, Duration::from_millis(1))?, "the stranger got in");
        Ok(())
    };
    let start_and_stop = || scene.agent_with(&settings)?.stop(libc::SIGTERM).map(drop);
    while_probing(is_dropped, || without_loss(&scene, &scene.member, start_and_stop))?;
    assert_eq!(scene.guarded.sh("nft list tables")?, "table inet tyler\n");
    scene.expect_member_only()
}

#[test]
fn an_unprivileged_container_loads_a_list_that_is_larger_than_any_transaction() -> Result<()> {
    let scene = Scene::new()?;
    // Without privilege a transaction holds twice net.core.wmem_max, and a range takes over 40 bytes of it.
    let limit: u32 = std::fs::read_to_string("/proc/sys/net/core/wmem_max")?.trim().parse()?;
    let settings = cache(&scene, (limit / 20).min(500_000))?;

    let mut unshare = command("unshare");
    unshare.args(["--map-root-user", "--net", "sh", "-c", "echo made; exec sleep infinity"]);
    let container = scene.guarded.spawn(unshare)?;
    container.wait_for_output("made")?;
    let (inside, address) =
        (format!("nsenter --target {} --user --net --preserve-credentials", container.id()), "192.0.2.1");
    for (visitor, link) in [(&scene.member, "one"), (&scene.stranger, "two")] {
        visitor.sh(&format!(
            "ip link add out type veth peer name {link} netns {}; ip link set out up; ip route add {address} dev out src {visitor}
             {inside} sh -ec 'ip address add {address} dev {link}; ip link set {link} up; ip link set lo up; ip route add {visitor} dev {link}'",
            container.id(),
            visitor = visitor.v4
        ))?;
    }
    let target = (address.parse::<IpAddr>()?, PORT);
    scene.stranger.wait_for_tcp(target, Outcome::Refused)?;
    let mut restore = settings.with("STATE_DIR", "state").apply_to(command("sh"));
    restore.args(["-c", &format!("{inside} \"$0\" restore")]).arg(binary("tyler-agent")?);
    scene.guarded.run(restore)?.success()?;
    assert_eq!([scene.member.tcp(target)?, scene.stranger.tcp(target)?], [Outcome::Refused, Outcome::Dropped]);
    Ok(())
}
