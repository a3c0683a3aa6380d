//! The agent lives beside the operator's own rules, sets and iptables, and leaves them as they were.

use anyhow::{Context, Result};
use tyler_lab::{Outcome, Settings, wait_until};

use crate::scene::{PORT, Scene, grant};
use crate::steps::{DEFAULT_DROP, OLD_RULESET, SSH, expect, prepared, run};

fn nft(scene: &Scene, commands: &str) -> Result<String> {
    scene.guarded.sh(&format!("nft '{commands}'"))
}

#[test]
fn an_upgrade_replaces_the_old_rules_and_none_of_the_operators_with_the_same_comment() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _service = scene.guarded.echo(9000)?;
    let theirs = "add chain inet filter mine; add rule inet filter mine tcp dport 9000 accept comment \"tyler\"; \
        add rule inet filter input tcp dport 9000 jump mine comment \"tyler\"; \
        add rule inet filter input tcp dport 8920 ip saddr 192.0.2.9 drop comment \"tyler\"; \
        add set inet filter spare { type ipv4_addr; flags interval; comment \"tyler\"; }; \
        add table ip other; add chain ip other c; add rule ip other c accept comment \"tyler\"";
    nft(&scene, &format!("{DEFAULT_DROP}; {theirs}"))?;
    let without_tyler = nft(&scene, "list ruleset")?;
    nft(&scene, &format!("flush ruleset\n{OLD_RULESET}\n{theirs}"))?;

    let agent = scene.agent_with(&settings)?;
    scene.expect_member_only()?;
    assert_eq!(scene.stranger.tcp((scene.guarded.v4, 9000))?, Outcome::Answered);
    assert!(!nft(&scene, "list ruleset")?.contains("27015"));
    agent.stop(libc::SIGTERM)?;
    run(&scene, &Settings::default(), "uninstall")?.success()?;
    assert_eq!(nft(&scene, "list ruleset")?, without_tyler);

    nft(&scene, &format!("flush ruleset\n{OLD_RULESET}\n{theirs}"))?;
    run(&scene, &Settings::default(), "uninstall")?.success()?;
    assert_eq!(nft(&scene, "list ruleset")?, without_tyler);

    nft(&scene, &format!("flush ruleset\n{OLD_RULESET}"))?;
    nft(&scene, "insert rule inet filter allowlist_8920 iifname lan0 accept comment \"tyler\"")?;
    run(&scene, &Settings::default(), "uninstall")?.success()?;
    assert!(nft(&scene, "list ruleset")?.contains("lan0"));
    Ok(())
}

/// Runs a script that admits the stranger to port 9000 by a set of its own, letting the agent act after each command.
fn keeps_its_own_set(opening: &[&str], set_flags: &str, awaited: &str) -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _service = scene.guarded.echo(9000)?;
    let _agent = scene.agent_with(&settings)?;
    opening.iter().try_for_each(|command| nft(&scene, command).map(drop))?;
    wait_until("the host chain", || Ok(nft(&scene, "list table inet filter")?.contains(awaited)))?;
    nft(&scene, &format!("add set inet filter allowed_ips {{ type ipv4_addr; flags {set_flags}; }}"))?;
    nft(&scene, &format!("add element inet filter allowed_ips {{ {} }}", scene.stranger.v4))?;
    scene.expect_member_only()?;
    nft(&scene, "add rule inet filter input tcp dport 9000 ip saddr @allowed_ips accept")?;

    scene.stranger.wait_for_tcp((scene.guarded.v4, 9000), Outcome::Answered)?;
    assert_eq!(scene.member.tcp((scene.guarded.v4, 9000))?, Outcome::Dropped);
    scene.expect_member_only()
}

#[test]
fn a_script_of_single_commands_keeps_its_set_to_itself() -> Result<()> {
    let commands: Vec<_> = DEFAULT_DROP.splitn(2, "; ").collect();
    keeps_its_own_set(&commands, "interval", "jump")?;
    let (table_and_chain, rules) = DEFAULT_DROP.split_at(DEFAULT_DROP.find("add rule").context("no rule")?);
    keeps_its_own_set(&[table_and_chain, rules], "interval", "jump")
}

/// Loads the table whole, and declares a set as soon as the agent has put its chain there.
fn load_then_declare(scene: &Scene, name: &str) -> Result<String> {
    scene.guarded.sh(&format!(
        "nft 'flush ruleset; {DEFAULT_DROP}'; timeout 20 sh -c 'until nft list table inet filter | grep -q jump; do :; done'; \
         nft 'add set inet filter {name} {{ type ipv4_addr; flags interval; }}'"
    ))
}

#[test]
fn a_script_that_loads_its_table_whole_can_then_declare_the_set_with_other_flags() -> Result<()> {
    for chosen in ["", "friends"] {
        let scene = Scene::new()?;
        let (_server, settings) = prepared(&scene)?;
        let _agent = scene.agent_with(&settings.with("NFT_SET", chosen))?;
        let name = if chosen.is_empty() { "allowed_ips" } else { chosen };
        load_then_declare(&scene, name)?;
        scene.expect_member_only()?;
        let listing = format!("list set inet filter {name}");
        wait_until("the members", || Ok(nft(&scene, &listing)?.contains(&scene.member.v4.to_string())))?;
        wait_until("the usual names", || Ok(!nft(&scene, "list table inet filter")?.contains("tyler_")))?;
        load_then_declare(&scene, name)?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn a_chosen_set_that_no_script_declares_is_made_for_the_operators_rules() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (_agent, _ssh) = (scene.agent_with(&settings.with("NFT_SET", "friends"))?, scene.guarded.echo(SSH)?);
    nft(&scene, DEFAULT_DROP)?;
    wait_until("the set", || Ok(nft(&scene, "add rule inet filter input ip saddr @friends accept").is_ok()))?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)
}

#[test]
fn a_name_that_the_operator_has_used_stays_free_after_a_boot() -> Result<()> {
    stays_free("", "allowed_ips", "")?;
    stays_free("friends", "friends", "flags interval;")
}

fn stays_free(chosen: &str, name: &str, flags: &str) -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let settings = settings.with("NFT_SET", chosen);
    let script = &format!(
        "add set inet filter {name} {{ type ipv4_addr; {flags} }}; add rule inet filter input ip saddr @{name} accept"
    );
    nft(&scene, &format!("{DEFAULT_DROP}; {script}"))?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    nft(&scene, &format!("flush ruleset; {DEFAULT_DROP}"))?;
    run(&scene, &settings, "restore")?.success()?;
    nft(&scene, script)?;
    scene.expect_member_only()
}

#[test]
fn the_sets_get_their_usual_names_once_a_script_has_left_them_free() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _agent = scene.agent_with(&settings)?;
    DEFAULT_DROP.splitn(2, "; ").try_for_each(|command| nft(&scene, command).map(drop))?;
    for name in ["@tyler_allowed_ips", "@allowed_ips"] {
        wait_until(name, || Ok(nft(&scene, "list table inet filter")?.contains(name)))?;
        scene.expect_member_only()?;
    }
    Ok(())
}

#[test]
fn a_set_that_the_operator_has_filled_keeps_its_addresses_while_no_rule_uses_it() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    // The second is one that the agent made and handed back.
    for comment in ["mine", "tyler-agent:6f1c9a42"] {
        let set = format!("{{ type ipv4_addr; flags interval; comment \"{comment}\"; elements = {{ 192.0.2.9 }}; }}");
        nft(&scene, &format!("{DEFAULT_DROP}; add set inet filter allowed_ips {set}"))?;
        run(&scene, &settings, "restore")?.success()?;
        assert!(nft(&scene, "list set inet filter allowed_ips")?.contains("{ 192.0.2.9 }"));
        scene.expect_member_only()?;
        nft(&scene, "delete set inet filter allowed_ips")?;
    }
    Ok(())
}

#[test]
fn a_set_declared_as_doctor_says_is_shared_with_the_operators_rules() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let (settings, _service) = (settings.with("NFT_SET", "friends"), scene.guarded.echo(9000)?);
    let load = |declaration: &str| {
        let rule = "add rule inet filter input tcp dport 9000 ip saddr @friends accept";
        nft(
            &scene,
            &format!(
                "flush ruleset; {DEFAULT_DROP}; add set inet filter friends {{ type ipv4_addr; {declaration}; }}; {rule}"
            ),
        )
    };
    load("flags interval")?;
    let _agent = scene.agent_with(&settings)?;
    let report = run(&scene, &settings, "doctor")?.stdout;
    let declaration = report.split('`').nth(1).context("no declaration")?;
    load(declaration)?;
    scene.member.wait_for_tcp((scene.guarded.v4, 9000), Outcome::Answered)?;
    assert_eq!(scene.stranger.tcp((scene.guarded.v4, 9000))?, Outcome::Dropped);

    // A script of single commands may come to its declaration after the agent has made the set.
    nft(&scene, &format!("flush ruleset; {DEFAULT_DROP}"))?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;
    nft(&scene, &format!("add set inet filter friends {{ type ipv4_addr; {declaration}; }}")).map(drop)
}

#[test]
fn a_set_that_the_agent_took_first_is_handed_back_with_the_operators_addresses() -> Result<()> {
    keeps_its_own_set(&[DEFAULT_DROP], "interval,timeout", "@allowed_ips")
}

#[test]
fn in_iptables_own_table_members_get_in_and_iptables_still_reads_every_rule() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let host = &scene.guarded;
    host.sh("iptables-nft -A INPUT -m conntrack --ctstate ESTABLISHED -j ACCEPT; iptables-nft -A INPUT -j REJECT")?;
    let before = host.sh("iptables-nft -S")?;
    let agent = scene.agent_with(&settings.with("NFT_TABLE", "ip filter").with("NFT_PORTS", "8920,9000-9010/udp"))?;
    scene.expect_member_only()?;
    let saved = host.sh("iptables-nft-save | tee saved")?;
    assert!(saved.contains("-j REJECT") && saved.contains("--dport 9000:9010"), "{saved}");

    host.sh("iptables-nft-restore < saved")?;
    grant(&server, &scene.lab.host("later")?)?;
    agent.wait_for_log("applied snapshot", 2)?;
    scene.expect_member_only()?;
    assert_eq!(host.sh("iptables-nft -S | grep -c tyler")?, "3\n");
    assert_eq!(agent.logged("shuts members out"), [""; 0]);

    agent.stop(libc::SIGTERM)?;
    run(&scene, &Settings::default(), "uninstall")?.success()?;
    assert_eq!(host.sh("iptables-nft -S")?, before);
    // Saved rules that come back with no gate must open nothing.
    host.sh("iptables-nft-restore < saved")?;
    assert_ne!(scene.stranger.tcp((host.v4, PORT))?, Outcome::Answered);
    Ok(())
}

#[test]
fn uninstall_names_the_ports_that_are_now_shut_and_the_command_that_opens_each() -> Result<()> {
    let scene = Scene::new()?;
    let (_server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    nft(&scene, &format!("{DEFAULT_DROP}; add rule inet filter input tcp dport 8920 accept"))?;
    scene.agent_with(&settings.with("NFT_PORTS", "8920/tcp,22/tcp"))?.stop(libc::SIGTERM)?;
    let finished = run(&scene, &Settings::default(), "uninstall")?;
    expect(&finished, 0, &["22/tcp is now shut", "removed Tyler's rules in chain input", "removed chain "])?;
    assert_eq!(finished.stdout.matches("Tyler's rules").count(), 1, "{}", finished.stdout);
    assert!(!finished.stdout.contains("8920/tcp"));
    assert_eq!(scene.member.tcp((scene.guarded.v4, SSH))?, Outcome::Dropped);
    scene.guarded.sh(finished.stdout.split('`').nth(1).context("no command")?)?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)
}
