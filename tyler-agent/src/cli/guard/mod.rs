//! `guard`: changes `NFT_PORTS` in the env file, and puts the change in force.

mod checks;
mod editor;
mod trial;

use anyhow::{bail, ensure};
use clap::{ArgMatches, Args, Subcommand};
use tyler_settings::Reader;
use tyler_spec::Verified;

pub use self::checks::{Refused, in_force, new_on_ssh, require_lists, settings_with};
pub use self::editor::{Editor, command};
use super::env_file::guards_value;
use super::ports::HostPorts;
use super::running::Running;
use super::{doctor, say, settings_path};
use crate::enforce::nftables::guard::{self, Guard};
use crate::enforce::nftables::trial::{MAX_SECONDS, Trial};
use crate::run::start;
use crate::verify;

#[derive(Subcommand)]
pub enum Command {
    /// Guard more ports; a new guard on SSH rolls back unless it is confirmed
    Add {
        /// Like 8096/tcp, 22/tcp@ssh or 27015-27020/udp@games
        #[arg(value_name = "GUARD", required = true, value_delimiter = ',')]
        guards: Vec<Guard>,
        #[command(flatten)]
        confirmation: Confirmation,
    },
    /// Keep a new guard on SSH; run this from a new SSH login
    Confirm,
    /// Take a guard away, which opens its ports to everyone unless another guard covers them
    Remove {
        /// As `status` shows it, or some of its ports
        #[arg(value_name = "GUARD", required = true, value_delimiter = ',')]
        guards: Vec<Guard>,
    },
}

#[derive(Args, Clone, Copy)]
pub struct Confirmation {
    /// Roll a new guard on SSH back after this long, unless a new login confirms it
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = seconds)]
    confirm_within: u64,
    /// Keep a new guard on SSH unconfirmed, for a script or a console; the lockout check still applies
    #[arg(long, conflicts_with = "confirm_within")]
    no_confirm: bool,
}

impl Confirmation {
    /// `None` if none is wanted.
    pub fn seconds(self) -> Option<u64> {
        (!self.no_confirm).then_some(self.confirm_within)
    }
}

fn seconds(text: &str) -> Result<u64, &'static str> {
    let (digits, unit) = text.strip_suffix('m').map_or((text.strip_suffix('s').unwrap_or(text), 1), |it| (it, 60));
    let seconds = digits.parse::<u64>().ok().and_then(|count| count.checked_mul(unit));
    seconds.filter(|it| (1..=MAX_SECONDS).contains(it)).ok_or("give a time from 1s to 60m, like 30s or 5m")
}

pub async fn run(command: Command, reader: Reader, matches: &ArgMatches) -> anyhow::Result<()> {
    doctor::require_firewall()?;
    let mut editor = Editor::open(settings_path(matches), reader)?;
    match command {
        Command::Add { guards, confirmation } => add(&mut editor, &guards, confirmation).await,
        Command::Confirm => trial::confirm(&mut editor),
        Command::Remove { guards } => remove(&mut editor, &guards).await,
    }
}

async fn add(editor: &mut Editor, given: &[Guard], confirmation: Confirmation) -> anyhow::Result<()> {
    // Being in the file does not spare a guard on SSH its trial.
    let mut by_hand = checks::untried(&editor.guards, editor.directory());
    by_hand.retain(|it| confirmation.seconds().is_some() && given.iter().any(|guard| guard.covers_tcp(it.ports.first)));
    let (kept, mut added) = (without(&editor.guards, &by_hand), Vec::<Guard>::new());
    for guard in given.iter().chain(by_hand.iter().filter(|it| !is_in(given, it))) {
        let same_list: Vec<_> = kept.iter().chain(&added).filter(|it| it.list == guard.list).cloned().collect();
        if guard::subtract(std::slice::from_ref(guard), &same_list).is_empty() {
            say(format!("{guard} is in NFT_PORTS already."));
        } else {
            added.push(guard.clone());
        }
    }
    if let Some(pending) = trial::pending(editor.directory()) {
        ensure!(pending.guards() == added, "{}", trial::comes_first(&pending, editor));
        if confirmation.seconds().is_none() {
            return trial::keep(editor, pending);
        }
    }
    if confirmation.seconds().is_some() {
        editor.refuse_untried(&kept)?;
    }
    let ports = HostPorts::find(&editor.sync.route.url, &added).await;
    ports.refuse_servers(&added)?;
    let wanted = [&kept[..], &added].concat();
    let check = |snapshot: &Verified| {
        require_lists(&added, &snapshot.list_names().collect::<Vec<_>>())?;
        editor.lockout_check(&wanted, &added, Some(snapshot))
    };
    let mut held = editor.sync.state.restore();
    // The grant that the operator has just made may not be cached yet.
    if held.is_under_old_keys || !held.snapshot.as_ref().is_ok_and(|cached| check(cached).is_ok()) {
        start::refresh(&editor.sync, &mut held).await;
    }
    let Ok(snapshot) = &held.snapshot else {
        bail!("the agent has no snapshot that would show its lists, so nothing was changed; run `tyler-agent doctor`")
    };
    check(snapshot)?;
    ports.warn_of_unused(&added);

    let on_ssh = new_on_ssh(&added, editor.directory());
    let Some(seconds) = confirmation.seconds().filter(|_| !on_ssh.is_empty()) else {
        return editor.apply(wanted, &added).await.map(|()| editor.say_what_is_guarded());
    };
    ensure!(
        editor.is_service || Running::ask(editor.directory()).is_some(),
        "only a running agent can roll a guard on SSH back, and none answers in {}, so nothing was changed; start the \
         agent, or add --no-confirm if you have another way in",
        editor.directory().display()
    );
    editor.check_file(&wanted)?;
    added.retain(|guard| !on_ssh.contains(guard));
    // The restart also brings in any exemption that was written into the file for this guard's sake.
    editor.apply([&kept[..], &added].concat(), &added).await?;
    if !by_hand.is_empty() {
        say(format!("{} is taken out of the file until it is confirmed.", guard::joined(&by_hand)));
    }
    trial::begin(editor, &on_ssh, seconds)
}

/// For `join`, whose agent has just started or is yet to.
pub async fn add_on_ssh(
    editor: &mut Editor,
    guards: &[Guard],
    confirmation: Confirmation,
    snapshot: Option<&Verified>,
) -> anyhow::Result<()> {
    ensure!(snapshot.is_some(), "no snapshot has come that would show whom the guard admits");
    let wanted = [&editor.guards[..], guards].concat();
    editor.lockout_check(&wanted, guards, snapshot)?;
    match confirmation.seconds() {
        None => editor.apply(wanted, guards).await,
        Some(seconds) if editor.is_service => trial::begin(editor, guards, seconds),
        Some(_) => {
            say(format!(
                "{} is left out, since only a running agent can roll a guard on SSH back. Once it runs, add it \
                 with: {}",
                guard::joined(guards),
                editor.command(&format!("add {}", guards_value(guards)))
            ));
            Ok(())
        }
    }
}

async fn remove(editor: &mut Editor, removed: &[Guard]) -> anyhow::Result<()> {
    let tried = Trial::load(editor.directory()).map(|trial| trial.guards()).unwrap_or_default();
    let in_force = in_force(editor.directory());
    let lasting = [&editor.guards[..], &without(&in_force, &editor.guards)].concat();
    if let Some(unknown) = removed.iter().find(|gone| !is_in(&lasting, gone) && !is_in(&tried, gone)) {
        bail!(
            "{unknown} is not among the guards, which are: {}; name one of them, with its list",
            guards_value(&lasting)
        );
    }
    // A range that was on trial may hold ports that were guarded before it, and giving it up must not open those.
    let only_tried = without(&tried, &lasting);
    let (given_up, removed): (Vec<_>, Vec<_>) = removed.iter().cloned().partition(|gone| is_in(&only_tried, gone));
    let wanted = without(&editor.guards, &removed);
    if !removed.is_empty() {
        editor.refuse_untried(&wanted)?;
    }
    if !given_up.is_empty() || (only_tried.is_empty() && removed.iter().any(|gone| is_in(&tried, gone))) {
        trial::withdraw(editor, &tried)?;
    } else if let Some(pending) = trial::pending(editor.directory()) {
        bail!(trial::comes_first(&pending, editor));
    }
    if given_up.iter().any(|gone| is_in(&wanted, gone)) {
        say("The guards that the file has on those ports stay. To take them away too, remove them by name.");
    }
    if !removed.is_empty() {
        editor.lockout_check(&wanted, &removed, verify::cached(editor.directory()).ok().as_ref())?;
        editor.apply(wanted, &removed).await?;
    }
    editor.say_what_is_guarded();
    Ok(())
}

/// Whether `guards` have any port of `guard`, on its list.
fn is_in(guards: &[Guard], guard: &Guard) -> bool {
    guards.iter().any(|it| it.list == guard.list && it.without(guard) != std::slice::from_ref(it))
}

/// Each of `removed` takes its ports from the guards of its own list alone.
fn without(guards: &[Guard], removed: &[Guard]) -> Vec<Guard> {
    let mut left = Vec::new();
    for guard in guards {
        let same_list: Vec<_> = removed.iter().filter(|gone| gone.list == guard.list).cloned().collect();
        for piece in guard::subtract(std::slice::from_ref(guard), &same_list) {
            if !left.contains(&piece) {
                left.push(piece);
            }
        }
    }
    left
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_time_to_confirm_is_in_seconds_or_minutes_up_to_an_hour() {
        assert_eq!(["15", "15s", "2m"].map(seconds), [Ok(15), Ok(15), Ok(120)]);
        assert!(["0", "61m", "1h", "m", "-1", "18446744073709551615m"].iter().all(|text| seconds(text).is_err()));
    }

    #[test]
    fn a_removal_spares_other_lists_and_the_rest_of_a_range() {
        let parse = |text: &str| text.split(',').map(|guard| guard.parse().unwrap()).collect::<Vec<Guard>>();
        let left = without(&parse("22/tcp,22/tcp@ssh,80-82/tcp,81-82/tcp"), &parse("22,81"));
        assert_eq!(guards_value(&left), "22/tcp@ssh,80/tcp,82/tcp");
    }
}
