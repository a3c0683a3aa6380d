//! Strangers' packets, from the kernel's counters to the agent's row and the overview's table.

use std::cell::Cell;
use std::time::Duration;

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tyler_lab::{Server, wait_until};

use crate::scene::{MEMBER, PORT, Scene, expect_page, login_link};
use crate::steps::{flow, reboot};

struct Rig {
    server: Server,
    grants: Cell<u16>,
    scene: Scene,
}

impl Rig {
    fn agent(&self) -> Result<Value> {
        Ok(serde_json::from_str::<Value>(&self.server.command("agent list --json")?)?[0].take())
    }

    fn knock(&self, packets: usize) -> Result<()> {
        let socket = flow(&self.scene.stranger, self.scene.guarded.v4, PORT)?;
        Ok((0..packets).try_for_each(|_| socket.send(b"x").map(drop))?)
    }

    /// A count waits for minutes unless there is other news, so this makes some.
    fn expect_total(&self, total: u64) -> Result<()> {
        wait_until(&format!("a total of {total}"), || {
            self.grants.set(self.grants.get() + 1);
            self.server.command(&format!("grant add 2001:db8:ffff::{}", self.grants.get()))?;
            wait_until("the report", || Ok(self.agent()?["up_to_date"] == true))?;
            let counted = self.agent()?["turned_away"]["total"].as_u64();
            ensure!(counted <= Some(total), "{counted:?} packets were counted, and {total} sent");
            std::thread::sleep(Duration::from_millis(200));
            Ok(counted == Some(total))
        })
    }
}

#[test]
fn each_dropped_packet_is_counted_once_across_restarts_a_reloaded_ruleset_and_a_reboot() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server_with(&[("ADMIN_EMAILS", MEMBER)])?;
    let settings =
        scene.agent_settings(&server)?.with_all(&[("ENSURE_INTERVAL_SECONDS", "1"), ("NFT_OWN_TABLE", "false")]);
    let mut rig = Rig { server, grants: Cell::new(0), scene };
    let agent = rig.scene.agent_with(&settings)?;
    rig.expect_total(0)?;
    rig.knock(7)?;
    std::thread::sleep(Duration::from_millis(2500));
    ensure!(rig.agent()?["turned_away"]["total"] == 0, "a count alone brought a report within seconds");
    rig.expect_total(7)?;
    ensure!(rig.agent()?["guards"] == json!([format!("{PORT}@default")]));

    // The kernel's counter outlives the agent.
    agent.stop(libc::SIGKILL)?;
    let agent = rig.scene.agent_with(&settings)?;
    rig.expect_total(7)?;
    rig.knock(5)?;
    rig.expect_total(12)?;

    rig.server.process.stop(libc::SIGTERM)?;
    rig.knock(3)?;
    rig.server.start_again()?;
    rig.expect_total(15)?;

    let saved = "(echo flush ruleset; nft list ruleset) | sed 's/packets 15 /packets 900000 /'";
    rig.scene.guarded.sh(&format!("{saved} | nft -f -"))?;
    std::thread::sleep(Duration::from_millis(1500));
    rig.knock(4)?;
    rig.expect_total(19)?;

    agent.stop(libc::SIGTERM)?;
    reboot(&rig.scene)?;
    let _agent = rig.scene.agent_with(&settings)?;
    rig.expect_total(19)?;
    rig.knock(2)?;
    rig.expect_total(21)?;

    let browser = rig.scene.browser(&rig.scene.member)?;
    browser.authorize(&login_link(&rig.server)?)?;
    let row = browser.get(&rig.server.url("/admin/agents")?)?;
    [&format!("{PORT}@default"), "21 packets in all"]
        .into_iter()
        .try_for_each(|words| expect_page(&row, 200, words))?;
    let overview = browser.get(&rig.server.url("/admin")?)?;
    // Summed, since midnight may have passed.
    let sum_of = |table: &str| -> u64 { table.split(['<', '>']).filter_map(|cell| cell.parse::<u64>().ok()).sum() };
    let tables = overview.body.split("Day (UTC)").skip(1).filter_map(|rest| rest.split("</table>").next());
    let sums: Vec<u64> = tables.map(sum_of).collect();
    ensure!(sums == [1, 21], "the tables of sign-ins and of packets add up to {sums:?}");
    Ok(())
}
