//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use tyler_settings::reference::Reference;
use tyler_spec::{ListName, Range};

use crate::access::import::Choice;
use crate::access::time::{Seconds, parse_duration};
use crate::access::{BlockTarget, Email, GrantTarget, HostName, Id, NewName, NewRange};

/// Lets members open guarded ports to their own address with a link.
///
/// Commands take effect at once on a running server, found through DATA_DIR, and also work when it is stopped.
#[derive(Parser)]
#[command(name = "tyler-server", version)]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Option<Command>,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the server (the default)
    Serve,
    /// Set up a new server with HTTPS, and print the first link
    Init(super::init::Options),
    /// Check the settings and the stored data, changing nothing
    Check,
    /// Print fresh secrets as settings, for a host with no lasting disk
    GenerateSecrets,
    /// Put a backup's database and secrets in place, with the server stopped
    Restore {
        /// A file that `backup` wrote
        file: PathBuf,
        /// Check the backup and the place for it, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    #[command(flatten)]
    Admin(AdminCommand),
    #[command(flatten)]
    Reference(Reference),
}

impl Command {
    pub fn reads_installed_settings(&self) -> bool {
        !matches!(self, Self::Init(_) | Self::Reference(_) | Self::GenerateSecrets)
    }
}

#[derive(Subcommand)]
pub enum AdminCommand {
    /// Show the snapshot's version and how each agent is doing
    Status(Format),
    /// Print a link that signs a member in from any browser
    LoginLink {
        /// The member
        email: Email,
    },
    /// Print an admin's new recovery codes, and void their old ones
    RecoveryCodes {
        /// The admin
        email: Email,
    },
    /// Send one mail now, and show what the provider answered
    TestMail {
        /// Where to send it
        email: Email,
    },
    /// Write the database and the secrets to one file, even while the server runs
    Backup {
        /// Where to write it
        file: PathBuf,
    },
    /// Take over members, grants and agents from the Go server's database, without changing it
    ImportLegacy {
        /// The Go server's SQLite file
        file: PathBuf,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// People who may authorize addresses
    #[command(subcommand)]
    Member(MemberCommand),
    /// Holders of API keys
    #[command(subcommand)]
    Agent(AgentCommand),
    /// Addresses and ranges that are let in
    #[command(subcommand)]
    Grant(GrantCommand),
    /// Tokens with which members' routers keep an address authorized
    #[command(subcommand)]
    Device(DeviceCommand),
    /// Named allowlists
    #[command(subcommand)]
    List(ListCommand),
    /// Ranges and countries that no grant can admit
    #[command(subcommand)]
    Block(BlockCommand),
    /// The keys that sign snapshots
    #[command(subcommand)]
    Key(KeyCommand),
}

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args, Clone, Copy)]
pub struct ChangeFlags {
    /// Show who would gain and lose access, and change nothing
    #[arg(long)]
    pub dry_run: bool,
    /// Do not ask before a mass revoke
    #[arg(long, short)]
    pub yes: bool,
}

#[derive(Args)]
pub struct Source {
    /// The file, or - for standard input
    pub file: PathBuf,
    /// Say what a column means; repeat for more. The fields are email, range, first, last, list, for, ends, status,
    /// label and ignore
    #[arg(long = "column", value_name = "FIELD=HEADER")]
    pub columns: Vec<Choice>,
}

#[derive(Subcommand)]
pub enum MemberCommand {
    /// Add members
    Add {
        /// Their email addresses
        #[arg(required = true, value_name = "EMAIL")]
        emails: Vec<Email>,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Add a member if need be, and print a link that lets them in, good once for 7 days
    Invite {
        /// Their email address; nothing is mailed to it
        email: Email,
    },
    /// Withdraw a member's unused invitations
    Uninvite {
        /// The member
        email: Email,
    },
    /// Show the unused invitations
    Invitations(Format),
    /// Make members who joined by OIDC_MEMBER_GROUP ordinary ones, for good
    Keep {
        /// Their email addresses
        #[arg(required = true, value_name = "EMAIL")]
        emails: Vec<Email>,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Remove a member, ending their grants, links and sessions
    Remove {
        /// The member
        email: Email,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Add the people in a text, CSV or vCard file, all or none
    Import {
        #[command(flatten)]
        source: Source,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the members
    List(Format),
}

#[derive(Subcommand)]
pub enum AgentCommand {
    /// Make an agent, and print its env file or the command with which it joins
    Add {
        /// A name to know it by
        name: String,
        /// A list that it may read; repeat for more [default: default]
        #[arg(long = "list", value_name = "LIST")]
        lists: Vec<ListName>,
        /// Print a `tyler-agent join` command, good once for an hour, in place of the env file
        #[arg(long)]
        join: bool,
        /// Show what it would read, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Revoke an agent's key; its firewall stays as it is
    Revoke {
        /// The agent's name
        name: String,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the agents
    List(Format),
}

#[derive(Args)]
pub struct Terms {
    /// The list to put it on
    #[arg(long, default_value = "default")]
    pub list: ListName,
    /// End it after this long, like 90m, 8h or 30d [default: when revoked]
    #[arg(long = "for", value_name = "DURATION", value_parser = parse_duration)]
    pub seconds: Option<Seconds>,
    /// A note to know it by
    #[arg(long, default_value = "", hide_default_value = true)]
    pub label: String,
    /// Tell only this agent
    #[arg(long, value_name = "NAME")]
    pub agent: Option<String>,
}

impl Terms {
    pub fn for_range(&self, cidr: Range) -> NewRange {
        NewRange {
            cidr,
            list: self.list.clone(),
            seconds: self.seconds,
            label: self.label.clone(),
            agent: self.agent.clone(),
        }
    }

    pub fn for_name(&self, name: HostName) -> NewName {
        NewName {
            name,
            list: self.list.clone(),
            seconds: self.seconds,
            label: self.label.clone(),
            agent: self.agent.clone(),
        }
    }
}

#[derive(Subcommand)]
pub enum GrantCommand {
    /// Grant an address, a range or whatever a DNS name resolves to, or set a new end for one granted this way
    Add {
        /// The address, range or name
        #[arg(value_name = "CIDR|NAME")]
        target: GrantTarget,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Revoke every grant of exactly this address or range, or a name with its addresses
    Revoke {
        /// The address, range or name
        #[arg(value_name = "CIDR|NAME")]
        target: GrantTarget,
        /// Only on this list [default: on all]
        #[arg(long)]
        list: Option<ListName>,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Grant the ranges in a text or CSV file, all or none
    Import {
        #[command(flatten)]
        source: Source,
        /// Take DNS names too, and grant whatever they resolve to
        #[arg(long)]
        names: bool,
        #[command(flatten)]
        terms: Terms,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the live grants
    List {
        /// Include those that are over
        #[arg(long)]
        all: bool,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Subcommand)]
pub enum DeviceCommand {
    /// Revoke a device token, and the grant that it keeps
    Revoke {
        /// Its ID in `device list`
        id: Id,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the device tokens
    List(Format),
}

#[derive(Subcommand)]
pub enum ListCommand {
    /// Make a list, or change the parts of its policy that are given
    Add {
        /// The list's name
        name: ListName,
        #[command(flatten)]
        policy: Policy,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Remove a list, ending its grants
    Remove {
        /// The list's name
        name: ListName,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the lists
    List(Format),
}

#[derive(Args)]
pub struct Policy {
    /// Make a list that its members' networks are on, with no request; it starts with no members
    #[arg(long)]
    pub standing: bool,
    /// What members know it as, like Films; "" for none
    #[arg(long, value_name = "TEXT")]
    pub title: Option<String>,
    /// Where its tile leads, like https://films.example.com; "" for nowhere
    #[arg(long)]
    pub url: Option<String>,
    /// What members are told it is for
    #[arg(long, value_name = "TEXT")]
    pub description: Option<String>,
    /// The longest that a member may ask for [default: 8h]
    #[arg(long = "max", value_name = "DURATION", value_parser = parse_duration)]
    pub max_seconds: Option<Seconds>,
    /// Someone who decides on requests; repeat for more [default: it opens at once]
    #[arg(long = "approver", value_name = "EMAIL")]
    pub approvers: Vec<Email>,
    /// Let it open at once again
    #[arg(long, conflicts_with = "approvers")]
    pub no_approvers: bool,
    /// Someone who may use it, in place of all who may now; repeat for more [default: every member]
    #[arg(long = "member", value_name = "EMAIL")]
    pub members: Vec<Email>,
    /// Let every member use it again
    #[arg(long, conflicts_with = "members")]
    pub every_member: bool,
    /// Close it to every member
    #[arg(long, conflicts_with_all = ["members", "every_member"])]
    pub no_members: bool,
    /// Let someone use it, beside those who may now; repeat for more
    #[arg(long = "add-member", value_name = "EMAIL")]
    pub add_members: Vec<Email>,
    /// Let someone no longer use it; repeat for more
    #[arg(long = "remove-member", value_name = "EMAIL")]
    pub remove_members: Vec<Email>,
    /// Go on even if this shuts an admin out, or makes a time-boxed list standing
    #[arg(long)]
    pub force: bool,
    /// Whether a request must give a reason [default: false]
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub needs_reason: Option<bool>,
}

#[derive(Subcommand)]
pub enum BlockCommand {
    /// Keep an address, a range or a country out, whatever is granted
    Add {
        /// An address, a range or a country's code, like SE
        #[arg(value_name = "CIDR|COUNTRY")]
        target: BlockTarget,
        /// A note on why
        #[arg(long, default_value = "", hide_default_value = true)]
        label: String,
        /// Block it even if this SSH session comes from there
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Block the ranges and countries in a text or CSV file, all or none
    Import {
        #[command(flatten)]
        source: Source,
        /// A note on why, for those that have none
        #[arg(long, default_value = "", hide_default_value = true)]
        label: String,
        /// Block them even if this SSH session comes from one
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Remove a block, so that the grants under it admit again
    Remove {
        /// As `block list` shows it
        #[arg(value_name = "CIDR|COUNTRY")]
        target: BlockTarget,
        #[command(flatten)]
        flags: ChangeFlags,
    },
    /// Show the blocks
    List(Format),
}

#[derive(Subcommand)]
pub enum KeyCommand {
    /// Show the public keys, and which agents do not trust the newest yet
    Show(Format),
    /// Make a new key and sign with it as well; agents learn it from their next snapshot
    Rotate {
        /// Show what would happen, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Tell agents to trust only the newest key
    Retire {
        /// Show which keys would end and which agents are behind, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}
