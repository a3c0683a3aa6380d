//! `make demo`: the real server and agent in the lab, with the reader's browser as a visitor.

mod stage;

use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use anyhow::{Result, ensure};
use stage::{ADMIN, GUARDED_PORT, MEMBER, PAGE, Stage};
use tyler_lab::{Browser, Outcome, catch_interrupts, command, interrupted, links_in, wait_until};

/// curl's exit status when time runs out.
const CURL_TIMED_OUT: i32 = 28;

fn main() -> ExitCode {
    let unattended = match env::args().skip(1).collect::<Vec<_>>().as_slice() {
        [] => false,
        [flag] if flag == "--auto" => true,
        _ => {
            eprintln!("usage: tyler-demo [--auto]");
            return ExitCode::from(2);
        }
    };
    catch_interrupts();
    match run(unattended) {
        Ok(()) => {
            println!("\nThe lab is gone, and nothing is left behind.");
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("\nThe demo stopped: {error:#}");
            ExitCode::FAILURE
        }
    }
}

fn run(unattended: bool) -> Result<()> {
    println!("Starting Tyler in throwaway network namespaces. This machine's own firewall is not touched.");
    let stage = Stage::set_up()?;
    introduce(&stage);
    if unattended { play(&stage) } else { accompany(&stage) }
}

fn introduce(stage: &Stage) {
    let Stage { server, guarded, visitor, stranger, tyler_url, page_url, .. } = stage;
    println!(
        "
  {}  runs tyler-server
  {}  runs tyler-agent, which guards a web page on port {GUARDED_PORT}
  {}  is you: your browser arrives from there
  {}  is a stranger

  Protected page  {page_url}
  Tyler           {tyler_url}

1. Open the protected page. It hangs, because the firewall drops your packets.
2. In another tab, open Tyler and ask for a link as {MEMBER} (or {ADMIN}).",
        server.host.v4, guarded.v4, visitor.v4, stranger.v4
    );
}

fn show_link(link: &str) {
    println!("3. The mail has arrived. Open its link and press Authorize:\n\n  {link}\n");
}

fn show_admission(stage: &Stage) -> Result<()> {
    ensure!(stage.knock(&stage.stranger)? == Outcome::Dropped, "the stranger's packets were not dropped");
    println!(
        "4. The server signed a snapshot that lists {}, and the agent checked and applied it.
   The protected page now loads for you. The stranger just tried too, and got silence.
5. See the signed snapshot as the agent does:\n\n  {}\n
6. Sign in as {ADMIN} and open {}/admin to see members, grants, agents and the audit log.\n",
        stage.visitor.v4,
        snapshot_line(stage),
        stage.tyler_url
    );
    Ok(())
}

fn snapshot_line(stage: &Stage) -> String {
    format!("curl -s -H 'Authorization: Bearer {}' {}/v1/snapshot", stage.api_key, stage.tyler_url)
}

/// Narrates what the reader does, until Ctrl-C.
fn accompany(stage: &Stage) -> Result<()> {
    println!("   The mail will appear here. Ctrl-C ends the demo.");
    let (mut links_shown, mut was_admitted) = (0, false);
    while !interrupted() {
        for program in [&stage.server.process, &stage.agent] {
            ensure!(program.is_running()?, "a program ended:\n{}", program.stderr());
        }
        for link in links_in(&stage.server.process.stdout()).iter().skip(links_shown) {
            show_link(link);
            links_shown += 1;
        }
        let is_admitted = stage.knock(&stage.visitor)? == Outcome::Answered;
        match (was_admitted, is_admitted) {
            (false, true) => show_admission(stage)?,
            (true, false) => println!("Your grant has ended, so the protected page hangs again."),
            _ => {}
        }
        was_admitted = is_admitted;
        thread::sleep(Duration::from_millis(100));
    }
    Ok(())
}

/// Takes the reader's part, through the same localhost ports, and fails unless each step has its effect.
fn play(stage: &Stage) -> Result<()> {
    let fetch_page = |seconds| command("curl").args(["-qs", "--max-time", seconds, &stage.page_url]).output();
    ensure!(fetch_page("1")?.status.code() == Some(CURL_TIMED_OUT), "the page did not hang before signing in");

    let browser = Browser::outside_the_lab()?;
    browser.ask_for_link(&stage.tyler_url, MEMBER)?;
    let link = stage.server.wait_for_link(1)?;
    show_link(&link);
    let result = browser.authorize(&link)?;
    ensure!(result.text().contains("has been authorized"), "Authorize answered: {}", result.text());

    wait_until("the port to open", || Ok(stage.knock(&stage.visitor)? == Outcome::Answered))?;
    ensure!(fetch_page("30")?.stdout == PAGE.as_bytes(), "the page did not load after signing in");
    show_admission(stage)?;

    let snapshot = String::from_utf8(command("sh").args(["-c", &snapshot_line(stage)]).output()?.stdout)?;
    println!("{snapshot}");
    ensure!(snapshot.contains(&format!("\"{}/32\"", stage.visitor.v4)), "the snapshot does not list the visitor");
    Ok(())
}
