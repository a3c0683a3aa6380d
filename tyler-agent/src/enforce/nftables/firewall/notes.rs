//! What the gate tells by the names of empty chains: its agent's `STATE_DIR`, so that `uninstall` can find the folder,
//! and the boot in which it was written, which gives away one that comes from a saved ruleset.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{self, Path, PathBuf};

use super::ruleset::HeldTable;
use crate::system::clock;

const MAX_FOLDERS: usize = 4;
const PREFIX: &str = "state_dir";
const BOOT_PREFIX: &str = "boot/";
const MAX_NAME_BYTES: usize = 255;

/// The folders are `own` and those that the gate has: a start with a mistyped folder must not hide the right one.
pub fn chain_names(own: Option<&Path>, tables: &[HeldTable]) -> Vec<String> {
    let own = own.and_then(chain_name);
    let earlier = directories(tables).into_iter().filter_map(|directory| chain_name(&directory));
    let folders = own.iter().cloned().chain(earlier.filter(|name| Some(name) != own.as_ref())).take(MAX_FOLDERS);
    folders.chain(this_boot()).collect()
}

/// `None` if the gate does not tell, as that of an earlier release does not.
pub fn is_from_earlier_boot(gate: &HeldTable) -> Option<bool> {
    let note = this_boot()?;
    let noted = gate.chains.iter().filter(|chain| chain.name.starts_with(BOOT_PREFIX));
    // A saved ruleset that is loaded over the gate adds its own note, and its members.
    noted.map(|chain| chain.name != note).max()
}

fn this_boot() -> Option<String> {
    let id: String = clock::boot().chars().filter(char::is_ascii_alphanumeric).take(32).collect();
    (!id.is_empty()).then(|| format!("{BOOT_PREFIX}{id}"))
}

pub fn directories(tables: &[HeldTable]) -> Vec<PathBuf> {
    let gate = tables.iter().find(|held| held.table.is_gate_or_copy());
    gate.iter().flat_map(|gate| &gate.chains).filter_map(|chain| directory(&chain.name)).collect()
}

/// Any byte that nft could not read back in a name becomes `_` and two hex digits. `None` if the path is too long.
fn chain_name(directory: &Path) -> Option<String> {
    let escape = |byte: &u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'/' | b'-' | b'.' => char::from(*byte).to_string(),
        _ => format!("_{byte:02x}"),
    };
    let path: String = path::absolute(directory).ok()?.as_os_str().as_bytes().iter().map(escape).collect();
    Some(format!("{PREFIX}{path}")).filter(|name| name.len() <= MAX_NAME_BYTES)
}

fn directory(chain_name: &str) -> Option<PathBuf> {
    let mut parts = chain_name.strip_prefix(PREFIX).filter(|path| path.starts_with('/'))?.split('_');
    let mut bytes = parts.next()?.as_bytes().to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(2)?;
        bytes.push(u8::from_str_radix(digits, 16).ok()?);
        bytes.extend(rest.bytes());
    }
    Some(OsString::from_vec(bytes).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_comes_back_from_a_name_that_nft_can_read() {
        for (path, name) in [
            ("/var/lib/tyler-agent", "state_dir/var/lib/tyler-agent"),
            ("/srv/my_\"é 1", "state_dir/srv/my_5f_22_c3_a9_201"),
        ] {
            assert_eq!((chain_name(path.as_ref()).as_deref(), directory(name)), (Some(name), Some(path.into())));
        }
        assert_eq!(chain_name("/a".repeat(124).as_ref()), None);
        assert_eq!(["guarded", "state_dir", "state_dir/a_2", "state_dir/_é1"].map(directory), [const { None }; 4]);
    }
}
