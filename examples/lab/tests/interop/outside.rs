//! Where `make interop` puts the outside programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};

pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// One of them, such as `python`, `moto_server` or `sqld`.
pub fn program(name: &str) -> Result<Command> {
    let path = repository().join("target/interop/bin").join(name);
    ensure!(path.exists(), "{name} is not installed; run `make interop`");
    Ok(tyler_lab::command(path))
}
