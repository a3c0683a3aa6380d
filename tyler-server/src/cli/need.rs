//! What each command may do to the data when no server runs.

use tyler_settings::Reader;

use super::arguments::{
    AdminCommand, AgentCommand, BlockCommand, DeviceCommand, GrantCommand, KeyCommand, ListCommand, MemberCommand,
};
use crate::store::install::Mode;

#[derive(Clone, Copy)]
pub struct Need {
    pub mode: Mode,
    /// Whether the command is of use even where there are no data.
    pub may_be_empty: bool,
    /// Whether it may read the files of a server that runs but cannot be reached.
    pub may_share: bool,
    /// Whether a terminal is asked before data are created, as this is seldom meant to be the first command.
    pub asks_to_create: bool,
}

impl Need {
    /// Missing data are not created yet.
    pub fn on_trial(self) -> Self {
        Self { may_be_empty: self.may_be_empty || self.mode == Mode::Create, ..self }
    }

    pub fn of(command: &AdminCommand, reader: &Reader) -> Self {
        use AdminCommand::*;
        let (mode, is_dry_run) = match command {
            List(ListCommand::Add { policy, care, .. }) if !policy.remove_members.is_empty() => {
                (Mode::Write, care.dry_run)
            }
            ImportLegacy { care, .. }
            | Member(MemberCommand::Add { care, .. } | MemberCommand::Import { care, .. })
            | Grant(GrantCommand::Add { care, .. } | GrantCommand::Import { care, .. })
            | List(ListCommand::Add { care, .. })
            | Block(BlockCommand::Add { care, .. } | BlockCommand::Import { care, .. }) => (Mode::Create, care.dry_run),
            Agent(AgentCommand::Add { dry_run, .. }) | Key(KeyCommand::Rotate { dry_run }) => (Mode::Create, *dry_run),
            // Admins are members from the first start on.
            LoginLink { .. } if reader.is_set("ADMIN_EMAILS") => (Mode::Create, false),
            Member(MemberCommand::Remove { care, .. })
            | Agent(AgentCommand::Revoke { care, .. })
            | Grant(GrantCommand::Revoke { care, .. })
            | Device(DeviceCommand::Revoke { care, .. })
            | List(ListCommand::Remove { care, .. })
            | Block(BlockCommand::Remove { care, .. }) => (Mode::Write, care.dry_run),
            Key(KeyCommand::Retire { dry_run }) => (Mode::Write, *dry_run),
            LoginLink { .. } => (Mode::Write, false),
            TestMail { .. } => {
                return Self { mode: Mode::Write, may_be_empty: true, may_share: false, asks_to_create: false };
            }
            Status(_)
            | Backup { .. }
            | Member(MemberCommand::List(_))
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
                List(ListCommand::Add { care, .. }) => !care.yes,
                Block(BlockCommand::Add { care, force, .. } | BlockCommand::Import { care, force, .. }) => {
                    !care.yes && !force
                }
                _ => matches!(command, Key(KeyCommand::Rotate { .. })),
            },
        }
    }
}
