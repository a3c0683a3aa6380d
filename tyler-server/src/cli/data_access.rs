//! What each command may do to the data when no server runs.

use tyler_settings::Reader;

use super::arguments::{
    AdminCommand, AgentCommand, BlockCommand, DeviceCommand, GrantCommand, KeyCommand, ListCommand, MemberCommand,
};
use crate::store::install::Mode;

#[derive(Clone, Copy)]
pub struct DataAccess {
    pub mode: Mode,
    /// Whether the command is of use even where there are no data.
    pub may_be_empty: bool,
    /// Whether it may read the files of a server that runs but cannot be reached.
    pub may_share: bool,
    /// Whether a terminal is asked before data are created, as this is seldom meant to be the first command.
    pub asks_to_create: bool,
}

impl DataAccess {
    pub fn plain(mode: Mode) -> Self {
        Self { mode, may_be_empty: false, may_share: false, asks_to_create: false }
    }

    /// Missing data are not created yet.
    pub fn on_trial(self) -> Self {
        Self { may_be_empty: self.may_be_empty || self.mode == Mode::Create, ..self }
    }

    pub fn of(command: &AdminCommand, reader: &Reader) -> Self {
        use AdminCommand::*;
        let (mode, is_dry_run) = match command {
            List(ListCommand::Add { policy, flags, .. }) if !policy.remove_members.is_empty() => {
                (Mode::Write, flags.dry_run)
            }
            ImportLegacy { flags, .. }
            | Member(MemberCommand::Add { flags, .. } | MemberCommand::Import { flags, .. })
            | Grant(GrantCommand::Add { flags, .. } | GrantCommand::Import { flags, .. })
            | List(ListCommand::Add { flags, .. })
            | Block(BlockCommand::Add { flags, .. } | BlockCommand::Import { flags, .. }) => {
                (Mode::Create, flags.dry_run)
            }
            Agent(AgentCommand::Add { dry_run, .. }) | Key(KeyCommand::Rotate { dry_run }) => (Mode::Create, *dry_run),
            // Admins are members from the first start on.
            LoginLink { .. } | RecoveryCodes { .. } if reader.is_set("ADMIN_EMAILS") => (Mode::Create, false),
            Member(MemberCommand::Invite { .. }) => (Mode::Create, false),
            Member(MemberCommand::Keep { flags, .. } | MemberCommand::Remove { flags, .. })
            | Agent(AgentCommand::Revoke { flags, .. })
            | Grant(GrantCommand::Revoke { flags, .. })
            | Device(DeviceCommand::Revoke { flags, .. })
            | List(ListCommand::Remove { flags, .. })
            | Block(BlockCommand::Remove { flags, .. }) => (Mode::Write, flags.dry_run),
            Key(KeyCommand::Retire { dry_run }) => (Mode::Write, *dry_run),
            LoginLink { .. } | RecoveryCodes { .. } | Member(MemberCommand::Uninvite { .. }) => (Mode::Write, false),
            TestMail { .. } => {
                return Self { mode: Mode::Write, may_be_empty: true, may_share: false, asks_to_create: false };
            }
            Status(_)
            | Backup { .. }
            | Member(MemberCommand::List(_) | MemberCommand::Invitations(_))
            | Agent(AgentCommand::List(_))
            | Grant(GrantCommand::List { .. })
            | Device(DeviceCommand::List(_))
            | List(ListCommand::List(_))
            | Block(BlockCommand::List(_))
            | Key(KeyCommand::Show(_)) => (Mode::Read, false),
        };
        Self {
            mode: if is_dry_run { Mode::Read } else { mode },
            may_be_empty: is_dry_run && mode == Mode::Create,
            may_share: (is_dry_run || mode == Mode::Read) && !matches!(command, Status(_)),
            asks_to_create: match command {
                List(ListCommand::Add { flags, .. }) => !flags.yes,
                Block(BlockCommand::Add { flags, force, .. } | BlockCommand::Import { flags, force, .. }) => {
                    !flags.yes && !force
                }
                _ => matches!(command, Key(KeyCommand::Rotate { .. })),
            },
        }
    }
}
