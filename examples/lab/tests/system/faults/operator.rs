//! Faults that the guarded host's operator, or their other programs, bring about.

use anyhow::{Result, ensure};
use tyler_lab::{Outcome, Settings};
use tyler_spec::SigningKey;

use super::kinds::flush_unowned;
use super::world::{GUARDS, World};
use crate::steps::{DEFAULT_DROP, SSH};

/// Stops the agent, edits its settings for as long as `work` takes, and starts it again with the old ones.
/// `work` leaves no agent running.
fn with_edit(world: &mut World, edit: &[(&str, &str)], work: impl FnOnce(&mut World) -> Result<()>) -> Result<()> {
    // The agent answers only between snapshots, so by then it has cached the last.
    world.agent.run("status")?.success()?;
    world.agent.kill()?;
    world.note(format!("the settings get {edit:?}"));
    let edited: Settings = world.agent.settings.clone().with_all(edit);
    let sound = std::mem::replace(&mut world.agent.settings, edited);
    work(world)?;
    world.agent.settings = sound;
    world.start_agent()
}

fn boot(world: &mut World, start: impl FnOnce(&mut World) -> Result<()>) -> Result<()> {
    world.note("the host boots");
    flush_unowned(world, start)
}

pub fn bad_settings(world: &mut World, at_boot: bool) -> Result<()> {
    let slips =
        [("LOG_LEVEL", "loud"), ("NFT_PORTS", "8920 22/tpc"), ("ALWAYS_ALLOW_IPS", "0.0.0.0/0"), ("API_KEY", "")];
    let (slip, line) = (slips[world.dice.below(slips.len())], ["run", "restore"][world.dice.below(2)]);
    let start = |world: &mut World| {
        let finished = world.agent.run(line)?;
        ensure!(finished.status.code() == Some(2), "{line} gave {finished:?}");
        Ok(())
    };
    with_edit(world, &[slip], |world| {
        if at_boot { boot(world, start) } else { start(world) }?;
        world.expect_kernel(world.model)
    })
}

pub fn mistyped_key(world: &mut World) -> Result<()> {
    let other = SigningKey::from_seed([9; 32]).public().to_string();
    let slip = [("API_KEY", "tyler_mistyped"), ("SERVER_PUBLIC_KEY", &other)][world.dice.below(2)];
    with_edit(world, &[slip], |world| {
        let cached = world.model;
        boot(world, World::start_agent)?;
        world.flip_some()?;
        world.expect_kernel(cached)?;
        world.agent.kill()
    })
}

pub fn late_file(world: &mut World) -> Result<()> {
    let authority = world.agent.settings.get("CA_FILE")?.to_owned();
    with_edit(world, &[("CA_FILE", "late.pem")], |world| {
        boot(world, |world| world.agent.start()?.wait_for_log("Waiting", 1).map(drop))?;
        world.expect_kernel(world.model)?;
        world.agent.sh(&format!("ln {authority} late.pem"))?;
        world.flip_beacon()?;
        world.agent.kill()
    })
}

pub fn lockout(world: &mut World) -> Result<()> {
    let login = world.scene.member.connect((world.scene.guarded.v4, SSH))?;
    with_edit(world, &[("NFT_PORTS", "8920,22/tcp@absent")], |world| {
        world.start_agent()?;
        world.flip_some()?;
        world.expect_kernel(world.model)?;
        world.agent.run("status")?.success()?;
        world.agent.kill()?;
        drop(login);
        boot(world, World::start_agent)?;
        world.expect_kernel(world.model)?;
        world.agent.kill()
    })
}

pub fn edited_guards(world: &mut World) -> Result<()> {
    let guards = format!("{GUARDS},{}", ["9000@other", "8000-9000/udp", "8920@other"][world.dice.below(3)]);
    let other = [("KEEP_ESTABLISHED_PORTS", "none"), ("ALWAYS_ALLOW_IPS", "10.0.0.0/8")][world.dice.below(2)];
    with_edit(world, &[("NFT_PORTS", &guards), other], |world| {
        world.start_agent()?;
        world.flip_some()?;
        world.expect_kernel(world.model)?;
        world.agent.kill()
    })
}

pub fn script(world: &mut World) -> Result<()> {
    let stranger = world.scene.stranger.v4;
    let own_set = format!(
        "add set inet filter allowed_ips {{ type ipv4_addr; elements = {{ {stranger} }}; }}; \
         add rule inet filter input ip saddr @allowed_ips accept comment \"tyler\""
    );
    for command in DEFAULT_DROP.splitn(2, "; ").chain([own_set.as_str()]) {
        world.scene.guarded.sh(&format!("nft '{command}'"))?;
    }
    world.flip_some()?;
    world.expect_kernel(world.model)?;
    let set = world.scene.guarded.sh("nft list set inet filter allowed_ips")?;
    ensure!(set.contains(&format!("{{ {stranger} }}")), "the script's set was changed: {set}");
    world.scene.guarded.sh("nft delete table inet filter").map(drop)
}

pub fn redirect(world: &mut World) -> Result<()> {
    let (host, target) = (world.scene.guarded.clone(), (world.scene.guarded.v4, 443));
    host.sh("nft 'table inet mine { chain nat { type nat hook prerouting priority dstnat; tcp dport 443 redirect to :8920; }; }'")?;
    world.scene.member.wait_for_tcp(target, Outcome::Answered)?;
    ensure!(world.scene.stranger.tcp(target)? == Outcome::Dropped, "the stranger came in by the redirect");
    host.sh("nft delete table inet mine").map(drop)
}
