//! Which database to use.

use std::fmt;
use std::path::{Path, PathBuf};

use tyler_settings::Reader;
use url::Url;

use crate::config::base_url::BaseUrl;
use crate::config::tls::ExtraRoots;

/// Where the database is.
#[derive(Clone)]
pub enum Database {
    Sqlite(PathBuf),
    Turso(Remote),
}

#[derive(Clone)]
pub struct Remote {
    pub url: Url,
    pub token: Option<String>,
    pub roots: ExtraRoots,
}

impl Database {
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Sqlite(path) => Some(path),
            Self::Turso(_) => None,
        }
    }

    /// False if its file is missing.
    pub fn may_exist(&self) -> bool {
        self.file().is_none_or(Path::exists)
    }
}

impl fmt::Display for Database {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Sqlite(path) => path.display().fmt(formatter),
            Self::Turso(remote) => remote.url.fmt(formatter),
        }
    }
}

pub fn database(reader: &mut Reader, data_dir: &Path, roots: &ExtraRoots) -> Database {
    let path = if reader.choice("DATABASE_DRIVER", &[("sqlite", false), ("turso", true)]) == Some(true) {
        if let Some(remote) = remote(reader, roots) {
            return Database::Turso(remote);
        }
        None
    } else {
        if reader.is_set("TURSO_URL") {
            reader.warn("TURSO_URL is not used, because DATABASE_DRIVER is not turso");
        }
        reader.convert("DATABASE_URL", file_path)
    };
    Database::Sqlite(path.unwrap_or_else(|| data_dir.join("tyler.db")))
}

pub fn file_path(text: &str) -> Result<PathBuf, &'static str> {
    let schemes = ["sqlite://", "sqlite:", "file://", "file:"];
    let path = schemes.iter().find_map(|scheme| text.strip_prefix(scheme)).unwrap_or(text);
    if path.contains("://") || path.contains('?') || path.starts_with(':') {
        return Err("this is not a file's path; write it like ./data/tyler.db");
    }
    Ok(PathBuf::from(path))
}

/// None only with a problem left in `reader`.
fn remote(reader: &mut Reader, roots: &ExtraRoots) -> Option<Remote> {
    reader.require("TURSO_URL", "DATABASE_DRIVER=turso needs it, like libsql://tyler-example.turso.io");
    for secret in ["SIGNING_KEY", "MAGIC_LINK_SECRET"] {
        reader.require(secret, "with turso it is not kept on disk; make it with `tyler-server generate-secrets`");
    }
    let token = reader.convert("TURSO_TOKEN", |text| {
        let is_one_word = text.bytes().all(|byte| byte.is_ascii_graphic());
        is_one_word.then(|| text.to_owned()).ok_or("it holds a space or a character that no token has; copy it again")
    });
    Some(Remote { url: reader.convert("TURSO_URL", remote_url)?, token, roots: roots.clone() })
}

/// Never quotes the text, which may hold a token.
fn remote_url(text: &str) -> Result<Url, &'static str> {
    const FORM: &str = "write it like libsql://tyler-example.turso.io, and give the token as TURSO_TOKEN";
    let host = ["libsql://", "turso://"].iter().find_map(|scheme| text.strip_prefix(scheme));
    let url = Url::parse(&host.map_or(text.to_owned(), |host| format!("https://{host}"))).map_err(|_| FORM)?;
    let origin = url.origin().ascii_serialization();
    let server: BaseUrl = origin.parse().map_err(|_| FORM)?;
    if url.as_str() != format!("{origin}/") {
        return Err(FORM);
    }
    if server.is_public() && !server.is_https() {
        return Err("over http, anyone on the way could add grants; use libsql:// or https://");
    }
    Ok(url)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turso_url_is_a_bare_server_and_is_encrypted_unless_private() {
        for text in ["libsql://db.example.com", "turso://db.example.com/", "https://db.example.com"] {
            assert_eq!(remote_url(text).unwrap().as_str(), "https://db.example.com/");
        }
        assert!(remote_url("http://127.0.0.1:8081").is_ok() && remote_url("http://sqld:8080").is_ok());
        for text in ["http://db.example.com", "libsql://db.example.com?authToken=t", "https://u:p@db.example.com", "db"]
        {
            assert!(remote_url(text).is_err(), "{text}");
        }
    }
}
