//! The program behind `make demo`.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use tyler_lab::{Browser, Host, Lab, Process, Settings, links_in, wait_until};

use crate::scene::{MEMBER, expect_page};

/// The server, the agent and its fetcher.
const PROGRAMS: usize = 3;

/// Starts the demo with `machine` as the reader's machine, and its scratch files in that host's folder.
fn start_demo(machine: &Host, arguments: &[&str]) -> Result<Process> {
    machine.spawn(Settings::default().with("TMPDIR", machine.folder().display()).command("tyler-demo", arguments)?)
}

fn printed_url(demo: &Process, label: &str) -> Result<String> {
    let narration = demo.stdout();
    let url = narration.lines().find_map(|line| line.trim().strip_prefix(label));
    url.map(|url| url.trim().to_owned()).with_context(|| format!("no {label} in {narration}"))
}

/// The processes whose working directory is, or was, in the demo's lab.
fn programs_of_the_demo(machine: &Host) -> Result<Vec<PathBuf>> {
    let lab = machine.folder().join("tyler-lab-").display().to_string();
    let in_lab =
        |process: &Path| process.join("cwd").read_link().is_ok_and(|to| to.to_string_lossy().starts_with(&lab));
    Ok(fs::read_dir("/proc")?.flatten().map(|entry| entry.path()).filter(|path| in_lab(path)).collect())
}

#[test]
fn the_demo_plays_through_unattended() -> Result<()> {
    let lab = Lab::new()?;
    let machine = lab.host("machine")?;
    let narration = start_demo(&machine, &["--auto"])?.finish()?.success()?;
    assert_eq!(machine.sh("ls -A")?, "");
    assert!(narration.contains(r#""signatures""#), "{narration}");
    Ok(())
}

#[test]
fn a_reader_gets_in_and_ctrl_c_leaves_nothing_behind() -> Result<()> {
    let lab = Lab::new()?;
    let machine = lab.host("machine")?;
    let demo = start_demo(&machine, &[])?;
    demo.wait_for_output("Ctrl-C")?;
    {
        let (waiting_tab, browser) = (Browser::new(&machine)?, Browser::new(&machine)?);
        let page = waiting_tab.stream(&printed_url(&demo, "Protected page")?)?;
        browser.ask_for_link(&printed_url(&demo, "Tyler")?, MEMBER)?;
        let link = demo.wait_for("the link", || Ok(links_in(&demo.stdout()).pop()))?;
        assert!(page.is_running()?);
        expect_page(&browser.authorize(&link)?, 200, "has been authorized")?;
        assert!(page.finish()?.success()?.contains("You are in"));
    }
    demo.wait_for_output("/v1/snapshot")?;
    assert_eq!(machine.sh("nft list ruleset")?, "");
    assert_eq!(programs_of_the_demo(&machine)?.len(), PROGRAMS);

    demo.stop(libc::SIGINT)?.success()?;
    assert_eq!(programs_of_the_demo(&machine)?, [] as [PathBuf; 0]);
    assert_eq!(machine.sh("ls -A")?, "");
    Ok(())
}

#[test]
fn even_a_killed_demo_takes_its_programs_with_it() -> Result<()> {
    let lab = Lab::new()?;
    let machine = lab.host("machine")?;
    let demo = start_demo(&machine, &[])?;
    demo.wait_for_output("Ctrl-C")?;
    assert_eq!(programs_of_the_demo(&machine)?.len(), PROGRAMS);
    demo.stop(libc::SIGKILL)?;
    wait_until("the server and the agent to die", || Ok(programs_of_the_demo(&machine)?.is_empty()))
}
