//! Getting a certificate from an ACME authority.

use axum::http::Uri;
use tyler_settings::Reader;
use tyler_settings::net::is_https_or_loopback;
use tyler_spec::quoted;
use url::Url;

use super::base_url::BaseUrl;
use crate::access::Email;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";
/// Where a public authority validates, whatever the server listens on.
const VALIDATION_PORT: u16 = 443;

#[derive(Debug, Clone)]
pub struct Settings {
    pub directory: String,
    pub email: Option<Email>,
    /// Each once, and that of `BASE_URL` first.
    pub names: Vec<String>,
    /// That of `BASE_URL`.
    pub port: u16,
}

impl Settings {
    /// None if ACME is off. A command that does not serve is spared the complaints.
    pub fn read(reader: &mut Reader, serving: bool) -> Option<Self> {
        let mut unheard = reader.clone();
        let reader = if serving { reader } else { &mut unheard };
        // Proxies read ACME_EMAIL too, perhaps from the same file, so the others mean nothing while this is off.
        if reader.switch("ACME") != Some(true) {
            return None;
        }
        if reader.is_set("TLS_CERT") || reader.is_set("TLS_KEY") {
            reader.problem("ACME", "TLS_CERT and TLS_KEY give a certificate already; remove them, or ACME");
        }
        reader.require("BASE_URL", "ACME needs the name to certify, like https://door.example.com");
        let is_default = !reader.is_set("ACME_DIRECTORY");
        let directory =
            if is_default { Some(LETS_ENCRYPT.into()) } else { reader.convert("ACME_DIRECTORY", directory) };
        let email = reader.parse("ACME_EMAIL");

        // What does not parse is complained about with the other settings.
        let base_url: BaseUrl = reader.text("BASE_URL")?.parse().ok()?;
        let mut names = Vec::new();
        for setting in ["BASE_URL", "IPV4_HOST", "IPV6_HOST"] {
            let Some(url) = reader.text(setting).and_then(|host| base_url.on_host(&host).ok()) else { continue };
            match name_of(&url, is_default) {
                Ok(name) if names.contains(&name) => {}
                Ok(name) => names.push(name),
                Err(problem) => reader.problem(setting, problem),
            }
        }
        let port = base_url.port();
        if is_default && base_url.is_https() && port != VALIDATION_PORT {
            reader.warn(format!(
                "BASE_URL has port {port}, but Let's Encrypt validates on port {VALIDATION_PORT}; forward that port \
                 to this server too"
            ));
        }
        if reader.clone().socket_address("LISTEN_ADDR").is_some_and(|address| address.ip().is_loopback()) {
            reader.warn("LISTEN_ADDR is on loopback, where no certificate authority can reach it; remove that setting");
        }
        Some(Self { directory: directory?, email, names, port })
    }
}

fn directory(text: &str) -> Result<String, String> {
    let is_usable = |url: &Url| {
        is_https_or_loopback(url)
            && url.username().is_empty()
            && url.password().is_none()
            && url.as_str().parse::<Uri>().is_ok()
    };
    let url = Url::parse(text).ok().filter(is_usable);
    url.map(String::from).ok_or_else(|| format!("give an https address with no login in it, like {LETS_ENCRYPT}"))
}

fn name_of(url: &BaseUrl, must_be_public: bool) -> Result<String, String> {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len()) && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    match url.name() {
        _ if !url.is_https() => {
            Err("with ACME the server speaks only HTTPS; write https:// in place of http://".into())
        }
        None => Err("ACME certifies names, not addresses; give a DNS name that leads to this server".into()),
        Some(name) if name == "localhost" || name.ends_with(".localhost") => {
            Err("no authority can reach localhost; give a DNS name that leads to this server, or remove ACME".into())
        }
        Some(name) if name.len() > 253 || !name.split('.').all(is_label) => Err(format!(
            "{} cannot be certified; give a name of letters, digits and hyphens, with dots only between its parts",
            quoted(name)
        )),
        Some(name) if must_be_public && !url.is_public() => Err(format!(
            "Let's Encrypt certifies only public names, and {name} is not one; give a public name, or your own \
             authority in ACME_DIRECTORY"
        )),
        Some(name) => Ok(name.to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{self, SETTINGS};

    fn read(changes: &[(&str, &str)], serving: bool) -> Result<config::Settings, String> {
        let usual = [("ACME", "true"), ("BASE_URL", "https://Door.example.com"), ("EMAIL_DRIVER", "log")];
        let reader = Reader::from_pairs(&SETTINGS, &[&usual, changes].concat());
        config::Settings::checked(reader, serving).map_err(|problems| problems.to_string())
    }

    #[test]
    fn each_host_is_named_once() {
        let hosts = [("IPV4_HOST", "door.example.com:8443"), ("IPV6_HOST", "v6.example.com")];
        let acme = read(&hosts, true).unwrap().acme.unwrap();
        assert_eq!(acme.names, ["door.example.com", "v6.example.com"]);
        assert_eq!(acme.directory, LETS_ENCRYPT);
    }

    #[test]
    fn the_server_listens_everywhere_at_the_port_of_its_address_unless_told_otherwise() {
        let listen = |changes| read(changes, true).unwrap().listen.to_string();
        assert_eq!(listen(&[]), "[::]:443");
        assert_eq!(listen(&[("BASE_URL", "https://door.example.com:8443")]), "[::]:8443");
        assert_eq!(listen(&[("PORT", "9000")]), "[::]:9000");
        assert_eq!(listen(&[("LISTEN_ADDR", "127.0.0.1:9000")]), "127.0.0.1:9000");
        assert_eq!(listen(&[("ACME", "false"), ("ACME_EMAIL", "of another program")]), "127.0.0.1:8080");
    }

    #[test]
    fn what_cannot_be_certified_is_refused_by_the_server_alone() {
        for (setting, value, words) in [
            ("BASE_URL", "http://door.example.com", "only HTTPS"),
            ("BASE_URL", "https://203.0.113.1", "not addresses"),
            ("BASE_URL", "https://localhost", "localhost"),
            ("BASE_URL", "https://nas.home.arpa", "only public names"),
            ("BASE_URL", "https://door.example.com.", "cannot be certified"),
            ("BASE_URL", "https://*.example.com", "cannot be certified"),
            ("BASE_URL", "", "the name to certify"),
            ("IPV6_HOST", "[2001:db8::1]", "not addresses"),
            ("TLS_CERT", "/cert.pem", "a certificate already"),
            ("ACME_DIRECTORY", "http://ca.example.com/directory", "https address"),
            ("ACME_EMAIL", "nobody", "ACME_EMAIL"),
        ] {
            let problems = read(&[(setting, value)], true).err().unwrap();
            assert!(problems.contains(setting) && problems.contains(words), "{value}: {problems}");
            assert!(read(&[(setting, value)], false).is_ok(), "{value}");
        }
        assert!(
            read(&[("BASE_URL", "https://nas.home.arpa"), ("ACME_DIRECTORY", "https://ca.lan/acme")], true).is_ok()
        );
    }
}
