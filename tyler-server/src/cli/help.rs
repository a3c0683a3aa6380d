//! What `--help` shows beside the arguments.

use tyler_settings::help::Help;

use crate::config::SETTINGS;

const EXAMPLES: &[&str] = &[
    "serve --env-file /etc/tyler/server.env",
    "init --domain door.example.com --admin you@example.com",
    "check --env-file /etc/tyler/server.env",
    "generate-secrets >> server.env",
    "restore tyler.backup --dry-run",
    "status --json",
    "login-link alice@example.com",
    "recovery-codes alice@example.com",
    "test-mail alice@example.com",
    "backup tyler.backup",
    "import-legacy old/app.db --dry-run",
    "member add alice@example.com bob@example.com",
    "member invite bob@example.com",
    "member uninvite bob@example.com",
    "member invitations",
    "member keep bob@example.com",
    "member remove bob@example.com",
    "member import contacts.csv --dry-run",
    "member list",
    "agent add nas --list default --list ssh --join",
    "agent revoke nas",
    "agent list",
    "grant add 203.0.113.0/24 --for 8h --label office",
    "grant revoke 203.0.113.0/24",
    "grant import offices.csv --list ssh --dry-run",
    "grant list --all",
    "device revoke 12",
    "device list",
    "list add ssh --max 2h --approver alice@example.com",
    "list remove ssh --dry-run",
    "list list",
    "block add 198.51.100.0/24 --label scanner",
    "block import blocked.txt --dry-run",
    "block remove 198.51.100.0/24",
    "block list",
    "key show",
    "key rotate",
    "key retire --dry-run",
    "completions bash > /etc/bash_completion.d/tyler-server",
    "manual | man -l -",
];

pub fn help() -> Help<'static> {
    Help { settings: &SETTINGS, lists_settings: &["serve"], examples: EXAMPLES }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;
    use crate::cli::arguments::Arguments;

    #[test]
    fn every_command_has_short_help_and_an_example_that_parses() {
        assert_eq!(help().faults(Arguments::command()), [""; 0]);
    }
}
