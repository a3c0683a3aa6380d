//! `join`: trades a join code for an API key, writes the env file and starts the agent.
//!
//! The code is good once, so all that can be checked is checked before it is spent.

mod dialogue;
mod output;
mod settings;
mod takeover;

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::{ArgMatches, Args};
use tokio::signal::unix::{SignalKind, signal};
use tyler_settings::Reader;
use tyler_settings::draft::Draft;
use tyler_settings::join::{JoinCode, Joined};

use self::settings::Settings;
pub use self::takeover::remind_of_waiting_key;
use super::env_file::guards_value;
use super::guard::{self, Confirmation, Editor};
use super::ports::HostPorts;
use super::running::Running;
use super::{INSTALLED_SETTINGS, doctor, errand, read_settings, say, service};
use crate::enforce::nftables::guard::{Guard, subtract};
use crate::enforce::nftables::guarding::ALLOW_LOCKOUT;
use crate::fetch::client::Route;
use crate::fetch::errand::{Errand, Outcome};
use crate::run;
use crate::run::settings::SETTINGS;

/// Holds the room for the key on the disk.
const LONGEST_KEY: usize = 512;

#[derive(Args)]
pub struct Arguments {
    /// What `tyler-server agent add NAME --join` or the panel printed
    #[arg(value_name = "CODE", required_unless_present = "resume")]
    code: Vec<String>,
    /// Go on with a join that was held back, with the key that it kept
    #[arg(long, conflicts_with = "code")]
    resume: bool,
    /// Where to write the settings
    #[arg(long, value_name = "FILE", default_value = INSTALLED_SETTINGS)]
    output: PathBuf,
    #[command(flatten)]
    confirmation: Confirmation,
}

/// All that is settled before the code is spent.
struct Plan {
    /// With all the guards.
    settings: Settings,
    route: Route,
    draft: Draft,
    /// The guards that are written at once.
    guards: Vec<Guard>,
    /// The new guards on SSH, which are added as by `guard add`.
    on_ssh: Vec<Guard>,
}

pub async fn run(arguments: Arguments, given: Reader, matches: &ArgMatches) -> anyhow::Result<()> {
    let path = std::path::absolute(&arguments.output).context("--output needs a file's name")?;
    let (mut plan, name) = if arguments.resume {
        resume(&path, given).map(|(plan, name)| (plan, Some(name)))?
    } else {
        let code = code(&arguments.code)?;
        (prepare(&code, &path, given, matches).await.context("not joined, and the code was not spent")?, None)
    };

    // From here until the key is on the disk, no signal that can be caught ends the command.
    let (stop, _hangup) = (run::stop_signal()?, signal(SignalKind::hangup())?);
    let name = match name {
        Some(name) => name,
        None => spend(&mut plan).await?,
    };
    let mut on_ssh = install(plan, &name, &path, arguments.resume).await?;
    let mut outcome = tokio::select! {
        // So that the service is started, whenever the signal came.
        biased;
        outcome = start(&path, &mut on_ssh, arguments.confirmation) => outcome,
        () = stop => Err(anyhow!("interrupted; `tyler-agent doctor` and `tyler-agent status` show what is left to do")),
    };
    if !on_ssh.is_empty() {
        let again = guard::command(&path, &format!("add {}", guards_value(&on_ssh)));
        outcome = outcome.with_context(|| format!("SSH is NOT guarded until you run `{again}`"));
    }
    outcome.context("this host has joined and needs no new code, but something is left to do")
}

/// A chat program may have broken the code into several words.
fn code(words: &[String]) -> anyhow::Result<JoinCode> {
    words.concat().parse().map_err(|problem: &'static str| {
        let from_code = &words[words.iter().position(|word| word.starts_with("tyler1_")).unwrap_or(0)..];
        if (1..=from_code.len()).any(|count| from_code[..count].concat().parse::<JoinCode>().is_ok()) {
            return anyhow!(
                "the code is whole and was not spent, but there are stray words beside it; write a list with commas \
                 and no spaces, as in --nft-ports 8096/tcp,9000/tcp"
            );
        }
        anyhow!(problem)
    })
}

fn resume(path: &Path, given: Reader) -> anyhow::Result<(Plan, String)> {
    doctor::require_firewall()?;
    let (settings, name) = Settings::resume(&takeover::waiting_file(path), given)?;
    let (sync, guarding) = settings.read()?;
    let (guards, on_ssh) = split(guarding.policy().guards.clone(), sync.state.directory());
    Ok((Plan { settings, route: sync.route, draft: output::draft(path)?, guards, on_ssh }, name))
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
    let directory = sync.state.directory();
    let in_force = guard::in_force(directory);
    if settings.names_guards() {
        dialogue::opening_in_words(&guards, &in_force).into_iter().for_each(dialogue::tell);
    } else {
        ensure!(
            io::stdin().is_terminal(),
            "there is no terminal on which to ask for the ports to guard; name them, as in --nft-ports 8096/tcp"
        );
        guards = dialogue::choose_guards(&ports, &offer, &in_force, check)?;
        dialogue::offer_exemptions(&mut settings)?;
        // Only now is it known whether the server's name must be looked up.
        HostPorts::find(url, &guards).await.refuse_servers(&guards)?;
    }
    check(&guards)?;

    settings.set_guards(&guards);
    let (guards, on_ssh) = split(guards, directory);
    let draft = output::draft(path)?;
    let room = draft.write((settings.as_file(&offer.name) + &"x".repeat(LONGEST_KEY)).as_bytes());
    room.with_context(|| format!("cannot write {}; check the disk", path.display()))?;
    Ok(Plan { settings, route: sync.route, draft, guards, on_ssh })
}

/// The guards to write at once, and those to try. Ports of the latter that are guarded now must not wait for the trial.
fn split(mut guards: Vec<Guard>, directory: &Path) -> (Vec<Guard>, Vec<Guard>) {
    let on_ssh = guard::new_on_ssh(&guards, directory);
    guards.retain(|guard| !on_ssh.contains(guard));
    for piece in subtract(&on_ssh, &subtract(&on_ssh, &guard::in_force(directory))) {
        if !guards.contains(&piece) {
            guards.push(piece);
        }
    }
    (guards, on_ssh)
}

async fn ask(route: &Route, errand: Errand) -> anyhow::Result<Joined> {
    let Outcome::Joined(joined) = errand::run(route.clone(), errand).await? else {
        bail!("the fetcher gave no answer")
    };
    Ok(joined)
}

/// Puts the key in the plan's settings, and returns the agent's name.
async fn spend(plan: &mut Plan) -> anyhow::Result<String> {
    let no_key = "not joined; try again, and if the code is then refused, make another";
    let Joined { name, api_key, .. } = ask(&plan.route, Errand::Spend).await.context(no_key)?;
    let is_key = |key: &String| (1..=LONGEST_KEY).contains(&key.len()) && key.bytes().all(|it| it.is_ascii_graphic());
    let api_key = api_key.filter(is_key).context("the server's answer holds no API key").context(no_key)?;
    plan.settings.set("API_KEY", api_key);
    Ok(name)
}

/// Writes the env file, and returns the guards that are still to be added.
async fn install(plan: Plan, name: &str, path: &Path, is_resumed: bool) -> anyhow::Result<Vec<Guard>> {
    let (Plan { mut settings, route, draft, guards, on_ssh }, shown) = (plan, path.display());
    let whole = settings.as_file(name);
    settings.set_guards(&guards);
    let content = settings.as_file(name);
    let mut draft = Ok(draft);
    if takeover::is_needed(&settings, &guards) {
        // An exemption that was given with --resume is kept only if that try succeeds.
        if !is_resumed && let Err(error) = draft.and_then(|it| takeover::keep(&it, &whole, path)) {
            say(whole);
            bail!(
                "cannot write {}: {error}. The code is spent, and the lines above are the only copy of this agent's \
                 key; put them in that file, for root alone to read, and run `join` again with --resume in place of the code",
                takeover::waiting_file(path).display()
            );
        }
        takeover::check(&settings, path).await?;
        draft = output::draft(path).map_err(io::Error::other);
    }
    if let Err(error) = draft.and_then(|it| it.write(content.as_bytes()).and_then(|()| it.place_new())) {
        say(content);
        bail!(
            "cannot write {shown}: {error}. The code is spent, and the lines above are the only copy of this agent's \
             key; put them in that file, for root and the agent alone to read, and start the agent"
        );
    }
    takeover::forget(path);
    say(format!(
        "Joined {} as the agent {name}. Its settings are in {shown}.",
        route.url.as_str().trim_end_matches('/')
    ));
    Ok(on_ssh)
}

/// Empties `on_ssh` once those guards are dealt with.
async fn start(path: &Path, on_ssh: &mut Vec<Guard>, confirmation: Confirmation) -> anyhow::Result<()> {
    // The file alone, as the service will read it.
    let reader = Reader::from_file(&SETTINGS, path);
    let (sync, guarding) = read_settings(reader.clone())?;
    if reader.clone().switch(ALLOW_LOCKOUT.name) == Some(true) {
        say("Take ALLOW_LOCKOUT out of that file once the agent has started, or no later change is checked.");
    }
    let mut editor = Editor::open(path, reader)?;
    let (mut started, before) = (Ok(()), guard::in_force(editor.directory()));
    if editor.is_service {
        started = service::enable().and_then(|()| service::restart());
        if started.is_ok() {
            say("The service tyler-agent has started, and starts at each boot.");
            takeover::wait_for_own_snapshot(&sync.state).await;
            Running::ask_patiently(editor.directory()).await;
        }
    }
    let verdict = doctor::examine(sync, guarding).await;
    editor.say_what_has_opened(&before);
    started?;
    HostPorts::find(&editor.sync.route.url, &[]).await.warn_of_unused(&[&editor.guards[..], on_ssh].concat());

    let mut added = Ok(());
    if !on_ssh.is_empty() {
        added = guard::add_on_ssh(&mut editor, on_ssh, confirmation, verdict.snapshot.as_ref()).await;
        if added.is_ok() {
            on_ssh.clear();
        }
    }
    // A trial has said this already, before the words that must come last.
    if Running::ask(editor.directory()).is_none_or(|running| running.seconds_left().is_none()) {
        editor.say_what_is_guarded();
    }
    added?;
    ensure!(verdict.is_sound, "a check FAILED above; follow its remedy, and check again with `tyler-agent doctor`");
    Ok(())
}
