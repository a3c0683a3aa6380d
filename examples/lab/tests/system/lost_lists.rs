//! A new API key that lacks the list for SSH shuts no owner out, and keeps no port open.

use anyhow::Result;
use tyler_lab::{Host, Outcome, Server, Settings, wait_until};

use crate::lockout::{BOTH, expect_held_back, ssh, wait_until_ssh_is_guarded};
use crate::scene::{Scene, expect_silence, grant};
use crate::steps::{DEFAULT_DROP, NEXT_BOOT, READ_ONLY, SSH, expect, prepared, reboot};
use crate::steps::{restart, run, start_after, started, status};

#[test]
fn a_new_api_key_that_lacks_the_list_for_ssh_is_not_proven() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let _ssh = scene.guarded.echo(SSH)?;
    server.command("list add ssh")?;
    server.command(&format!("grant add {} --list ssh", scene.member.v4))?;
    let with_key_of = |agent: &str| -> Result<Settings> {
        Ok(settings
            .clone()
            .with("NFT_PORTS", "8920,22/tcp@ssh")
            .with("API_KEY", server.add_agent(agent)?.get("API_KEY")?))
    };
    let agent = scene.agent_with(&with_key_of("first --list default --list ssh")?)?;
    let lacking = with_key_of("second")?;
    let agent = restart(&scene, agent, &lacking)?;
    agent.wait_for_log("--list ssh", 1)?;
    assert_eq!(ssh(&scene, &scene.member)?, Outcome::Answered);
    expect(&run(&scene, &lacking, "doctor")?, 1, &["--list ssh"])?;
    let _agent = restart(&scene, agent, &with_key_of("third --list default --list ssh")?)?;
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn a_held_back_list_outlasts_a_lost_cache_and_a_key_that_lacks_it() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    server.command("list add ssh")?;
    server.command(&format!("grant add {} --list ssh", owner.v4))?;
    let with_both_lists = server.add_agent("first --list default --list ssh")?;
    let right = settings.clone().with("NFT_PORTS", "8920,22/tcp@ssh").with("API_KEY", with_both_lists.get("API_KEY")?);
    scene.agent_with(&right)?.stop(libc::SIGTERM)?;
    let login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = started(&scene, &right.clone().with("NFT_PORTS", BOTH), "rm state/state.jsonl")?;
    agent.wait_for_log("applied snapshot", 1)?;
    expect_held_back(&scene, &owner, &agent)?;

    drop(login);
    let agent = restart(&scene, agent, &right)?;
    assert_eq!((ssh(&scene, &scene.member)?, ssh(&scene, &owner)?), (Outcome::Dropped, Outcome::Answered));

    server.command(&format!("grant add {} --list ssh", scene.member.v4))?;
    scene.member.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Answered)?;
    let logins = [owner.connect((scene.guarded.v4, SSH))?, scene.member.connect((scene.guarded.v4, SSH))?];
    let slip = settings.with("NFT_PORTS", BOTH);
    let agent = restart(&scene, agent, &slip)?;
    agent.wait_for_log("--list ssh", 1)?;
    expect_held_back(&scene, &owner, &agent)?;

    // With nobody connected grants get through again, and the old list's members stay in.
    drop(logins);
    wait_until("the logins to end", || Ok(scene.guarded.sh("ss -Htn state established sport = :22")?.is_empty()))?;
    agent.wait_for_log("not given the list ssh, so", 1)?;
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)?;
    expect(&run(&scene, &slip, "doctor")?, 1, &["even if revoked"])?;
    let agent = restart(&scene, agent, &slip)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    assert!(agent.wait_for_log("not given the list ssh", 1)?.contains(&format!("{}/32", owner.v4)));
    server.command(&format!("block add {}", owner.v4))?;
    owner.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)
}

#[test]
fn a_lost_list_keeps_time_boxed_grants_less_what_is_blocked_until_a_key_brings_it_again() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, colleague, _ssh) = (scene.lab.host("owner")?, scene.lab.host("colleague")?, scene.guarded.echo(SSH)?);
    server.command("list add ssh")?;
    server.command("grant add 203.0.113.0/24 --list ssh --for 8h")?;
    let first = server.add_agent("first --list default --list ssh")?;
    let with_first_key = settings.clone().with("API_KEY", first.get("API_KEY")?);
    scene.agent_with(&with_first_key.clone().with("NFT_PORTS", "8920,22/tcp,22/tcp@ssh"))?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let agent = started(&scene, &settings.with("NFT_PORTS", BOTH), NEXT_BOOT)?;
    agent.wait_for_log("not given the list ssh", 1)?;
    for (line, outcome) in [("add", Outcome::Dropped), ("remove", Outcome::Answered)] {
        server.command(&format!("block {line} {}", colleague.v4))?;
        colleague.wait_for_tcp((scene.guarded.v4, SSH), outcome)?;
        assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    }
    scene.expect_member_only()?;

    let _agent = restart(&scene, agent, &with_first_key.with("NFT_PORTS", BOTH))?;
    server.command("grant revoke 203.0.113.0/24")?;
    colleague.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)
}

/// As `SSH_CONNECTION` tells of it.
fn login_of(host: &Host, port: u16) -> String {
    format!("{} 50000 192.0.2.1 {port}", host.v4)
}

/// Settings under which `owner` got in by the list ssh, and settings whose key lacks that list.
fn with_list_ssh(scene: &Scene, owner: &Host) -> Result<(Server, Settings, Settings)> {
    let (server, settings) = prepared(scene)?;
    server.command("list add ssh")?;
    server.command(&format!("grant add {} --list ssh", owner.v4))?;
    let key = server.add_agent("first --list default --list ssh")?;
    let first = settings.clone().with("API_KEY", key.get("API_KEY")?).with("NFT_PORTS", "8920@ssh,22/tcp@ssh");
    Ok((server, first, settings.with("NFT_PORTS", "8920@ssh,22/tcp")))
}

#[test]
fn a_lost_list_keeps_ssh_alone_and_outlasts_its_file() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, first, lacking) = with_list_ssh(&scene, &owner)?;
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    scene.guarded.sh(&format!("nft '{DEFAULT_DROP}'"))?;
    for script in [NEXT_BOOT, "rm state/policy.json", "nft delete table inet tyler"] {
        let agent = started(&scene, &lacking, script)?;
        agent.wait_for_log("not given the list ssh, so", 1)?;
        agent.wait_for_log("guard 8920@ssh admits no member", 1)?;
        assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
        expect_silence(&owner, &[scene.guarded.v4])?;
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn a_list_too_long_to_keep_holds_a_new_key_up_until_its_successor_admits_a_login() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (server, first, lacking) = with_list_ssh(&scene, &owner)?;
    server.host.write("many", (0..1100).map(|n| format!("10.{}.{}.1\n", n / 256, n % 256)).collect::<String>())?;
    server.command("grant import many --list ssh")?;
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let agent = started(&scene, &lacking.with("NFT_PORTS", BOTH), NEXT_BOOT)?;
    agent.wait_for_log("rejected snapshot", 1)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    let _login = scene.member.connect((scene.guarded.v4, SSH))?;
    wait_until("the refusal to end", || Ok(status(&scene)?["error"].is_null()))?;
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)
}

#[test]
fn a_lost_list_outlasts_a_typo_that_is_undone_and_follows_ssh_to_another_port() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, [scene.guarded.echo(SSH)?, scene.guarded.echo(2222)?]);
    let (_server, first, lacking) = with_list_ssh(&scene, &owner)?;
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    let mut agent = started(&scene, &lacking, NEXT_BOOT)?;
    agent.wait_for_log("not given the list ssh, so", 1)?;
    for guard in ["22/tcp@ssh", "22/tcp@shh", "22/tcp@ssh", "222/tcp@ssh", "22/tcp@shh", "22/tcp@ssh"] {
        agent.stop(libc::SIGTERM)?;
        agent = started(&scene, &lacking.clone().with("NFT_PORTS", guard), NEXT_BOOT)?;
        assert_eq!(ssh(&scene, &owner)?, Outcome::Answered, "{guard}");
    }
    let login = owner.connect((scene.guarded.v4, SSH))?;
    wait_until_ssh_is_guarded(&scene)?;
    drop(login);
    wait_until("the login to end", || Ok(scene.guarded.sh("ss -Htn state established sport = :22")?.is_empty()))?;
    agent.stop(libc::SIGTERM)?;

    // Neither a boot with the typo nor skipping the check loses it.
    reboot(&scene)?;
    started(&scene, &lacking.clone().with("NFT_PORTS", "222/tcp@ssh"), "true")?.stop(libc::SIGTERM)?;
    let mended = lacking.clone().with("NFT_PORTS", "22/tcp@ssh").with("ALLOW_LOCKOUT", true);
    started(&scene, &mended, NEXT_BOOT)?.stop(libc::SIGTERM)?;
    assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));

    let to = (scene.guarded.v4, 2222);
    let login = owner.connect(to)?;
    let moved =
        lacking.with("NFT_PORTS", "22/tcp,2222/tcp@ssh").with("SSH_CONNECTION", "192.0.2.9 50000 192.0.2.1 2222");
    let agent = started(&scene, &moved, NEXT_BOOT)?;
    assert_eq!(agent.logged("held back"), [""; 0]);
    assert_eq!((owner.tcp(to)?, scene.stranger.tcp(to)?), (Outcome::Answered, Outcome::Dropped));
    drop(login);
    wait_until("the login to end", || Ok(scene.guarded.sh("ss -Htn state established sport = :2222")?.is_empty()))?;

    // A guard on port 22, where nobody is, does not pass for a move.
    agent.stop(libc::SIGTERM)?;
    let agent = started(&scene, &moved.clone().with("NFT_PORTS", "22/tcp@ssh,2222/tcp@shh"), NEXT_BOOT)?;
    assert_eq!(owner.tcp(to)?, Outcome::Answered);

    // Once a login has shown that another list will do, it is gone for good.
    agent.stop(libc::SIGTERM)?;
    let moved = moved.with("SSH_CONNECTION", login_of(&scene.member, 2222));
    let agent = started(&scene, &moved.clone().with("NFT_PORTS", "2222/tcp"), NEXT_BOOT)?;
    let _login = scene.member.connect(to)?;
    owner.wait_for_tcp(to, Outcome::Dropped)?;
    agent.stop(libc::SIGTERM)?;
    let _agent = started(&scene, &moved.with("NFT_PORTS", "2222/tcp,2222/tcp@ssh"), NEXT_BOOT)?;
    assert_eq!(owner.tcp(to)?, Outcome::Dropped);
    Ok(())
}

/// The settings of a key without the list `ssh`, which its agent keeps for port 22.
fn with_lost_list(scene: &Scene, owner: &Host) -> Result<(Server, Settings)> {
    let (server, first, lacking) = with_list_ssh(scene, owner)?;
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    reboot(scene)?;
    started(scene, &lacking, NEXT_BOOT)?.wait_for_log("not given the list ssh, so", 1)?;
    let lacking = lacking.with("NFT_PORTS", "22/tcp@ssh");
    started(scene, &lacking, NEXT_BOOT)?.stop(libc::SIGTERM)?;
    Ok((server, lacking))
}

#[test]
fn a_lost_list_follows_ssh_to_a_port_that_only_a_refusal_tells_of_and_outlasts_a_guard_on_22() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh, to) = (scene.lab.host("owner")?, scene.guarded.echo(2222)?, (scene.guarded.v4, 2222));
    let (_server, lacking) = with_lost_list(&scene, &owner)?;
    let _login = owner.connect(to)?;
    let by_hand = lacking.clone().with("SSH_CONNECTION", "192.0.2.9 50000 192.0.2.1 2222");
    started(&scene, &by_hand.with("NFT_PORTS", "2222/tcp"), NEXT_BOOT)?.stop(libc::SIGTERM)?;
    for (guard, stranger) in
        [("2222/tcp@ssh", Outcome::Dropped), ("22/tcp@ssh", Outcome::Answered), ("2222/tcp@ssh", Outcome::Dropped)]
    {
        let agent = started(&scene, &lacking.clone().with("NFT_PORTS", guard), NEXT_BOOT)?;
        assert_eq!((owner.tcp(to)?, scene.stranger.tcp(to)?), (Outcome::Answered, stranger), "{guard}");
        agent.stop(libc::SIGTERM)?;
    }
    Ok(())
}

#[test]
fn a_lost_list_outlasts_a_guard_by_no_known_list_and_goes_once_a_member_is_in_on_another_port() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, [scene.guarded.echo(SSH)?, scene.guarded.echo(2222)?]);
    let (_server, lacking) = with_lost_list(&scene, &owner)?;
    let lacking = lacking.with("ALWAYS_ALLOW_IPS", scene.stranger.v4);
    started(&scene, &lacking, NEXT_BOOT)?.stop(libc::SIGTERM)?;
    let _login = scene.stranger.connect((scene.guarded.v4, SSH))?;
    let by_hand = lacking.clone().with("SSH_CONNECTION", login_of(&scene.stranger, SSH));
    let agent = started(&scene, &by_hand.with("NFT_PORTS", "22/tcp@shh"), NEXT_BOOT)?;
    agent.wait_for_log("count again once a guard on SSH", 1)?;
    agent.stop(libc::SIGTERM)?;
    let agent = started(&scene, &lacking, NEXT_BOOT)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    agent.stop(libc::SIGTERM)?;

    let _login = scene.member.connect((scene.guarded.v4, 2222))?;
    let moved = lacking.with("NFT_PORTS", "2222/tcp").with("SSH_CONNECTION", login_of(&scene.member, 2222));
    let mistyped = moved.clone().with("NFT_PORTS", "222/tcp@ssh,2222/tcp");
    started(&scene, &mistyped, NEXT_BOOT)?.wait_for_log("count again once a guard on SSH", 1)?;
    started(&scene, &moved, NEXT_BOOT)?.wait_for_log("erasing the grants that were kept of the list ssh", 1)?;
    Ok(())
}

#[test]
fn a_lost_list_that_no_guard_names_keeps_no_working_guard_waiting() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, lacking) = with_lost_list(&scene, &owner)?;
    started(&scene, &lacking.clone().with("NFT_PORTS", "8920"), NEXT_BOOT)?.stop(libc::SIGTERM)?;
    let _agent = started(&scene, &lacking.with("NFT_PORTS", BOTH), NEXT_BOOT)?;
    assert_eq!((ssh(&scene, &scene.member)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn a_lost_list_outlasts_a_policy_that_cannot_be_written_and_an_ssh_port_that_is_not_known() -> Result<()> {
    let unwritable = format!("{NEXT_BOOT}; mount --bind -o ro state/policy.json state/policy.json");
    for script in [&format!("{NEXT_BOOT}; {READ_ONLY}"), &unwritable, NEXT_BOOT] {
        let scene = Scene::new()?;
        let (server, settings) = prepared(&scene)?;
        let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(2222)?);
        server.command("list add ssh")?;
        server.command(&format!("grant add {} --list ssh", owner.v4))?;
        let first = server.add_agent("first --list default --list ssh")?;
        let undone = settings.with("NFT_PORTS", "2222/tcp@ssh");
        let known = undone.clone().with("SSH_CONNECTION", "192.0.2.9 50000 192.0.2.1 2222");
        scene.agent_with(&known.clone().with("API_KEY", first.get("API_KEY")?))?.stop(libc::SIGTERM)?;
        let slip = known.clone().with("NFT_PORTS", "2222/tcp");
        let starts = if script == NEXT_BOOT { [&slip, &known, &undone] } else { [&slip; 3] };
        reboot(&scene)?;
        for settings in starts {
            let agent = start_after(&scene, settings, script)?;
            agent.wait_for_log("not given the list ssh, so", 1)?;
            assert_eq!(owner.tcp((scene.guarded.v4, 2222))?, Outcome::Answered, "{script}");
            agent.stop(libc::SIGTERM)?;
        }
    }
    Ok(())
}

#[test]
fn an_undone_typo_leaves_nothing_behind_though_the_key_never_had_the_ports_list() -> Result<()> {
    let scene = Scene::new()?;
    let (server, settings) = prepared(&scene)?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    server.command("list add media")?;
    let key = server.add_agent("media --list media")?;
    let settings = settings.with("API_KEY", key.get("API_KEY")?).with("NFT_PORTS", "8920@media,22/tcp");
    let right = settings.clone().with("ALWAYS_ALLOW_IPS", owner.v4);
    let agent = scene.agent_with(&right)?;
    let login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = restart(&scene, agent, &settings.with("ALWAYS_ALLOW_IPS", scene.stranger.v4))?;
    agent.wait_for_log("held back", 1)?;
    drop(login);
    agent.stop(libc::SIGTERM)?;
    reboot(&scene)?;
    started(&scene, &right, NEXT_BOOT)?.wait_for_log("connected", 1)?;
    assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn a_guard_by_a_list_that_the_key_never_had_names_the_remedy_while_it_is_held_back() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, first, lacking) = with_list_ssh(&scene, &owner)?;
    let agent = scene.agent_with(&lacking.clone().with("NFT_PORTS", "8920"))?;
    let (_login, lacking) = (owner.connect((scene.guarded.v4, SSH))?, lacking.with("NFT_PORTS", "8920,22/tcp@ssh"));
    let agent = restart(&scene, agent, &lacking)?;
    assert!(agent.wait_for_log("NOT guarded; API_KEY is not given its list ssh", 1)?.contains("NAME --list ssh"));
    expect(&run(&scene, &lacking, "doctor")?, 1, &["NAME --list ssh"])?;
    let _agent = restart(&scene, agent, &first)?;
    scene.stranger.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    Ok(())
}

#[test]
fn with_no_cache_a_key_that_lacks_the_list_for_ssh_keeps_the_members_in_the_kernel() -> Result<()> {
    for loss in ["rm state/state.jsonl", "truncate -s -9 state/state.jsonl", "rm -r state/*"] {
        let scene = Scene::new()?;
        let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
        let (server, first, lacking) = with_list_ssh(&scene, &owner)?;
        let lacking = lacking.with("NFT_PORTS", "8920@ssh,22/tcp@ssh");
        scene.agent_with(&first)?.stop(libc::SIGTERM)?;
        scene.guarded.sh(loss)?;
        expect(&run(&scene, &lacking, "doctor")?, 1, &["NAME --list ssh"])?;
        if loss.starts_with("truncate") {
            run(&scene, &lacking, "restore")?.success()?;
            started(&scene, &lacking.clone().with("SERVER_URL", "http://127.0.0.1:9"), "true")?.stop(libc::SIGTERM)?;
        }
        let agent = started(&scene, &lacking, "true")?;
        agent.wait_for_log("not given the list ssh, so", 1)?;
        assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
        expect_silence(&owner, &[scene.guarded.v4])?;
        let _agent = restart(&scene, agent, &first)?;
        server.command(&format!("grant revoke {}", owner.v4))?;
        owner.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)?;
    }
    Ok(())
}

#[test]
fn where_logins_are_known_a_bare_connection_does_not_erase_a_lost_list() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, lacking) = with_lost_list(&scene, &owner)?;
    let lacking = lacking.with("NFT_PORTS", BOTH);
    started(&scene, &lacking, NEXT_BOOT)?.stop(libc::SIGTERM)?;
    let _probe = scene.member.connect((scene.guarded.v4, SSH))?;
    let logind = format!("{NEXT_BOOT}; mkdir -p run/systemd/sessions; mount --bind run /run");
    let agent = started(&scene, &lacking, &logind)?;
    agent.wait_for_log("held back", 1)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    scene.guarded.write("run/systemd/sessions/1", format!("REMOTE_HOST={}\n", scene.member.v4))?;
    owner.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)
}

#[test]
fn a_lost_list_outlasts_a_damaged_cache() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, first, lacking) = with_list_ssh(&scene, &owner)?;
    let lacking = lacking.with("NFT_PORTS", "8920,22/tcp@ssh");
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    scene.guarded.sh("rm state/state.jsonl")?;
    scene.agent_with(&lacking)?.stop(libc::SIGTERM)?;
    scene.guarded.sh("truncate -s -9 state/state.jsonl")?;
    let agent = started(&scene, &lacking.with("SERVER_URL", "http://127.0.0.1:9"), "true")?;
    agent.wait_for_log("the members that the kernel holds of a list for SSH", 1)?;
    assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    Ok(())
}

#[test]
fn a_damaged_cache_keeps_the_list_for_ssh_and_closes_the_others() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (_server, settings, _) = with_list_ssh(&scene, &owner)?;
    let settings = settings.with("NFT_PORTS", "8920,22/tcp@ssh");
    scene.agent_with(&settings)?.stop(libc::SIGTERM)?;
    scene.expect_member_only()?;
    let offline = settings.with("SERVER_URL", "http://127.0.0.1:9");
    let _agent = started(&scene, &offline, "truncate -s -9 state/state.jsonl")?;
    assert_eq!((ssh(&scene, &owner)?, ssh(&scene, &scene.stranger)?), (Outcome::Answered, Outcome::Dropped));
    expect_silence(&scene.member, &[scene.guarded.v4])
}

#[test]
fn a_saved_ruleset_brings_back_no_revoked_member_when_the_cache_is_lost() -> Result<()> {
    for loss in ["rm state/state.jsonl", "truncate -s -9 state/state.jsonl"] {
        let scene = Scene::new()?;
        let (colleague, _ssh) = (scene.lab.host("colleague")?, scene.guarded.echo(SSH)?);
        let (server, first, lacking) = with_list_ssh(&scene, &colleague)?;
        let [first, lacking] =
            [first, lacking].map(|it| it.with("NFT_PORTS", "8920,22/tcp@ssh").with("NFT_OWN_TABLE", "false"));
        let agent = scene.agent_with(&first)?;
        scene.guarded.sh("nft list ruleset > saved.nft")?;
        server.command(&format!("grant revoke {}", colleague.v4))?;
        colleague.wait_for_tcp((scene.guarded.v4, SSH), Outcome::Dropped)?;
        agent.stop(libc::SIGTERM)?;
        let agent = started(&scene, &lacking, &format!("{NEXT_BOOT}; {loss}; nft flush ruleset; nft -f saved.nft"))?;
        agent.wait_for_log("only the always-allowed get in", 1)?;
        agent.wait_for_log("applied snapshot", 1)?;
        assert_eq!(ssh(&scene, &colleague)?, Outcome::Dropped, "{loss}");
    }
    Ok(())
}

#[test]
fn of_a_list_too_long_to_keep_whoever_is_connected_stays_in() -> Result<()> {
    let scene = Scene::new()?;
    let (owner, _ssh) = (scene.lab.host("owner")?, scene.guarded.echo(SSH)?);
    let (server, first, lacking) = with_list_ssh(&scene, &owner)?;
    let many: String = (0..1100).map(|at| format!("9.{}.{}.1\n", at / 256, at % 256)).collect();
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, many)?;
    server.command(&format!("grant import {} --list ssh", file.path().display()))?;
    scene.agent_with(&first)?.stop(libc::SIGTERM)?;
    let mistyped = first.with("NFT_PORTS", "22/tcp@shh").with("ALWAYS_ALLOW_IPS", "192.0.2.99");
    expect(&run(&scene, &mistyped, "doctor")?, 1, &["mend the list's name"])?;
    let _login = owner.connect((scene.guarded.v4, SSH))?;
    let agent = started(&scene, &lacking.with("NFT_PORTS", "8920,22/tcp@ssh"), "rm state/state.jsonl")?;
    agent.wait_for_log("only 1024 are kept", 1)?;
    agent.wait_for_log("not given the list ssh, so", 1)?;
    assert_eq!(ssh(&scene, &owner)?, Outcome::Answered);
    Ok(())
}
