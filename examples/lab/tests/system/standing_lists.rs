//! A list for each service, with real packets.

use anyhow::Result;
use serde_json::{Value, json};
use tyler_lab::Outcome;

use crate::scene::{MEMBER, PORT, Scene, expect_silence, login_link};

const GAMES_PORT: u16 = 25565;

#[test]
fn a_members_networks_follow_their_lists_at_once_and_across_a_restart() -> Result<()> {
    let scene = Scene::new()?;
    let _games = scene.guarded.echo(GAMES_PORT)?;
    let mut server = scene.server()?;
    server.command("list add default --no-members")?;
    server.command(&format!("list add films --standing --member {MEMBER} --title Films"))?;
    assert!(server.command("list add games --standing --title Minecraft")?.contains("admits nobody"));
    let settings = server.add_agent("door --list films --list games")?;
    let settings = settings.with("NFT_PORTS", format!("{PORT}@films,{GAMES_PORT}@games"));
    let _agent = scene.agent_with(&settings.with("CA_FILE", scene.authority.install_on(&scene.guarded)?))?;
    let games = (scene.guarded.v4, GAMES_PORT);

    let browser = scene.browser(&scene.member)?;
    let result = browser.submit(&browser.get(&login_link(&server)?)?, "/authorize", &[])?;
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;
    assert_eq!(scene.member.tcp(games)?, Outcome::Dropped);
    for text in [result.text(), browser.get(&server.url("/me")?)?.text()] {
        assert!(
            text.contains("Films") && ["games", "Minecraft", "default"].iter().all(|it| !text.contains(it)),
            "{text}"
        );
    }

    server.command(&format!("list add films --remove-member {MEMBER}"))?;
    scene.wait_until_closed(&scene.member)?;
    server.process.stop(libc::SIGKILL)?;
    server.start_again()?;
    server.command(&format!("list add games --add-member {MEMBER}"))?;
    scene.member.wait_for_tcp(games, Outcome::Answered)?;
    assert_eq!(scene.stranger.tcp(games)?, Outcome::Dropped);
    expect_silence(&scene.member, &scene.guarded.addresses())?;
    let grants: Value = serde_json::from_str(&server.command("grant list --json")?)?;
    assert_eq!((&grants[0]["list"], &grants[0]["lists"]), (&json!("games"), &json!(["games"])));

    server.command(&format!("member remove {MEMBER}"))?;
    scene.member.wait_for_tcp(games, Outcome::Dropped).map(drop)
}
