//! `join`: trades a join code for an API key, writes the env file and starts the agent.
//!
//! The code is good once, so all that can be checked is checked before it is spent.

mod dialogue;
mod output;
mod settings;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{ArgMatches, Args};
use tokio::signal::unix::{SignalKind, signal};
use tyler_settings::Reader;
use tyler_settings::draft::Draft;
use tyler_settings::join::{JoinCode, Joined};

use self::settings::Settings;
use super::env_file::guards_value;
use super::guard::{self, Confirmation, Editor, Refused};
use super::ports::HostPorts;
use super::running::Running;
use super::{INSTALLED_SETTINGS, doctor, errand, read_settings, say, service};
use crate::enforce::nftables::guard::Guard;
use crate::enforce::nftables::guarding::ALLOW_LOCKOUT;
use crate::fetch::client::Route;
use crate::fetch::errand::{Errand, Outcome};
use crate::run::settings::SETTINGS;
use crate::{run, verify};

/// Holds the room for the key on the disk.
const LONGEST_KEY: usize = 512;

#[derive(Args)]
pub struct Arguments {
    /// What `tyler-server agent add NAME --join` or the panel printed
    #[arg(value_name = "CODE", required = true)]
    code: Vec<String>,
    /// Where to write the settings
    #[arg(long, value_name = "FILE", default_value = INSTALLED_SETTINGS)]
    output: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
}

/// All that is settled before the code is spent.
struct Plan {
    settings: Settings,
    route: Route,
    draft: Draft,
    /// The new guards on SSH. They are not in `settings`, and are added as by `guard add`.
    on_ssh: Vec<Guard>,
}

pub async fn run(arguments: Arguments, given: Reader, matches: &ArgMatches) -> anyhow::Result<()> {
    let code: JoinCode = arguments.code.concat().parse().map_err(anyhow::Error::msg)?;
    let path = std::path::absolute(&arguments.output).context("--output needs a file's name")?;
    let plan = prepare(&code, &path, given, matches).await.context("not joined, and the code was not spent")?;

    // From here until the key is on the disk, no signal that can be caught ends the command.
    let (stop, _hangup) = (run::stop_signal()?, signal(SignalKind::hangup())?);
    let on_ssh = spend(plan, &path).await?;
    let outcome = tokio::select! {
        outcome = start(&path, &on_ssh, arguments.confirmation) => outcome,
        () = stop => Err(anyhow!("interrupted; `tyler-agent doctor` and `tyler-agent status` show what is left to do")),
    };
    outcome.context("this host has joined and needs no new code, but something is left to do")
}

async fn prepare(code: &JoinCode, path: &Path, given: Reader, matches: &ArgMatches) -> anyhow::Result<Plan> {
    doctor::require_firewall()?;
    drop(output::draft(path)?);
    let mut settings = Settings::gather(code, given, matches)?;
    let (sync, guarding) = settings.read()?;
    if service::reads(path) {
        settings.check_for_service()?;
    }
    let url = &sync.route.url;
    let offer = ask(&sync.route, Errand::Preview(code.server_key)).await.with_context(|| format!("asking {url}"))?;

    let mut guards = guarding.policy().guards.clone();
    let ports = HostPorts::find(url, &guards).await;
    let reader = settings.reader();
    let check = |guards: &[Guard]| {
        guard::settings_with(&reader, guards)?;
        ports.refuse_servers(guards)?;
        guard::require_lists(guards, &offer.lists)
    };
    if !settings.names_guards() {
        ensure!(
            io::stdin().is_terminal(),
            "there is no terminal on which to ask for the ports to guard; name them, as in --nft-ports 8096/tcp"
        );
        guards = dialogue::choose_guards(&ports, &offer, check)?;
        dialogue::offer_exemptions(&mut settings)?;
        // Only now is it known whether the server's name must be looked up.
        HostPorts::find(url, &guards).await.refuse_servers(&guards)?;
    }
    check(&guards)?;

    let directory = sync.state.directory();
    let on_ssh = guard::new_on_ssh(&guards, directory);
    guards.retain(|guard| !on_ssh.contains(guard));
    // Whom the lists admit is not known yet. What an earlier agent has left here is.
    let cached = verify::cached(directory).ok();
    if let Some(held) = guard::lockout_check(&settings.reader(), &guards, directory, cached.as_ref())?.first() {
        bail!(Refused(held.to_string()));
    }
    settings.set_guards(&guards);
    let draft = output::draft(path)?;
    let room = draft.write(settings.as_file(&offer.name, &"x".repeat(LONGEST_KEY)).as_bytes());
    room.with_context(|| format!("cannot write {}; check the disk", path.display()))?;
    Ok(Plan { settings, route: sync.route, draft, on_ssh })
}

async fn ask(route: &Route, errand: Errand) -> anyhow::Result<Joined> {
    let Outcome::Joined(joined) = errand::run(route.clone(), errand).await? else {
        bail!("the fetcher gave no answer")
    };
    Ok(joined)
}

/// Returns the guards that are still to be added.
async fn spend(Plan { settings, route, draft, on_ssh }: Plan, path: &Path) -> anyhow::Result<Vec<Guard>> {
    let no_key = "not joined; try again, and if the code is then refused, make another";
    let Joined { name, api_key, .. } = ask(&route, Errand::Spend).await.context(no_key)?;
    let is_key = |key: &String| (1..=LONGEST_KEY).contains(&key.len()) && key.bytes().all(|it| it.is_ascii_graphic());
    let api_key = api_key.filter(is_key).context("the server's answer holds no API key").context(no_key)?;
    let (content, shown) = (settings.as_file(&name, &api_key), path.display());
    if let Err(error) = draft.write(content.as_bytes()).and_then(|()| draft.place_new()) {
        say(content);
        bail!(
            "cannot write {shown}: {error}. The code is spent, and the lines above are the only copy of this agent's \
             key; put them in that file, for root and the agent alone to read, and start the agent"
        );
    }
    say(format!(
        "Joined {} as the agent {name}. Its settings are in {shown}.",
        route.url.as_str().trim_end_matches('/')
    ));
    Ok(on_ssh)
}

async fn start(path: &Path, on_ssh: &[Guard], confirmation: Confirmation) -> anyhow::Result<()> {
    // The file alone, as the service will read it.
    let reader = Reader::from_file(&SETTINGS, path);
    let (sync, guarding) = read_settings(reader.clone())?;
    if reader.clone().switch(ALLOW_LOCKOUT.name) == Some(true) {
        say("Take ALLOW_LOCKOUT out of that file once the agent has started, or no later change is checked.");
    }
    let mut editor = Editor::open(path, reader)?;
    let mut started = Ok(());
    if editor.is_service {
        started = service::enable().and_then(|()| service::restart());
        if started.is_ok() {
            say("The service tyler-agent has started, and starts at each boot.");
            Running::ask_patiently(editor.directory()).await;
        }
    }
    let verdict = doctor::examine(sync, guarding).await;
    started?;

    let mut added = Ok(());
    if !on_ssh.is_empty() {
        let again = editor.command(&format!("add {}", guards_value(on_ssh)));
        added = guard::add_on_ssh(&mut editor, on_ssh, confirmation, verdict.snapshot.as_ref())
            .await
            .with_context(|| format!("SSH is NOT guarded until you run `{again}`"));
    }
    // A trial has said this already, before the words that must come last.
    if Running::ask(editor.directory()).is_none_or(|running| running.seconds_left().is_none()) {
        editor.say_what_is_guarded();
    }
    added?;
    ensure!(verdict.is_sound, "a check FAILED above; follow its remedy, and check again with `tyler-agent doctor`");
    Ok(())
}
