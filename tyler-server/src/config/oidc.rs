//! OpenID Connect: the provider, and this server as its client.

use tyler_settings::Reader;
use tyler_settings::net::is_https_or_loopback;
use tyler_spec::quoted;
use url::Url;

use super::base_url::BaseUrl;
use crate::access::oidc::Provider;

pub const CALLBACK_PATH: &str = "/oidc/callback";
pub const DISCOVERY_PATH: &str = "/.well-known/openid-configuration";
const MAX_NAME: usize = 60;
const MAX_GROUP: usize = 255;

/// Has no `Debug`, so that the secret cannot slip into a log.
#[derive(Clone)]
pub struct Settings {
    pub provider: Provider,
    pub client_id: String,
    /// None for a public client.
    pub client_secret: Option<String>,
    /// Empty unless they were given.
    pub scopes: Vec<String>,
    pub redirect_uri: String,
}

impl Settings {
    /// None unless it is on.
    pub fn read(reader: &mut Reader, base_url: &BaseUrl) -> Option<Self> {
        let others = ["OIDC_CLIENT_ID", "OIDC_CLIENT_SECRET", "OIDC_NAME", "OIDC_MEMBER_GROUP", "OIDC_SCOPES"];
        if let Some(given) = others.into_iter().find(|name| reader.is_set(name)) {
            reader.require("OIDC_ISSUER", &format!("{given} needs the provider's issuer, like https://id.example.com"));
        }
        if reader.is_set("OIDC_ISSUER") {
            reader.require("OIDC_CLIENT_ID", "register this server with the provider, and give the ID that it gets");
        }
        let issuer = reader.convert("OIDC_ISSUER", issuer_and_host);
        let name = reader.convert("OIDC_NAME", |text| line(text, MAX_NAME));
        let member_group = reader.convert("OIDC_MEMBER_GROUP", |text| line(text, MAX_GROUP));
        if member_group.is_some() && reader.is_set("SSO_ENROL_DOMAINS") {
            let remedy = "with SSO_ENROL_DOMAINS, someone who left the group could enrol again and stay for good; unset one of the two";
            reader.problem("OIDC_MEMBER_GROUP", remedy);
        }
        let scopes: Vec<String> = reader.list("OIDC_SCOPES");
        if !scopes.is_empty() && !scopes.iter().any(|scope| scope == "openid") {
            reader.problem("OIDC_SCOPES", "it lacks openid; write them like `openid email profile groups`");
        }
        let (issuer, host) = issuer?;
        Some(Self {
            provider: Provider { issuer, name: name.unwrap_or(host), member_group },
            client_id: reader.text("OIDC_CLIENT_ID")?,
            client_secret: reader.text("OIDC_CLIENT_SECRET"),
            scopes,
            redirect_uri: format!("{base_url}{CALLBACK_PATH}"),
        })
    }

    /// No reason to refuse a start: members can connect without an email, and some providers send it unasked.
    pub fn lacks_email_scope(&self) -> bool {
        !self.scopes.is_empty() && !self.scopes.iter().any(|scope| scope == "email")
    }
}

/// The issuer stays as it was written, since tokens must name it to the letter.
fn issuer_and_host(text: &str) -> Result<(String, String), String> {
    let is_bare = |url: &Url| url.username().is_empty() && url.password().is_none() && !text.contains(['?', '#']);
    let url = Url::parse(text).ok().filter(|url| is_bare(url) && !text.contains(char::is_whitespace));
    let Some((url, host)) = url.as_ref().and_then(|url| Some((url, url.host_str()?))) else {
        return Err("give a URL with no password or query, like https://id.example.com".into());
    };
    if !is_https_or_loopback(url) {
        return Err("anyone on the way could sign in as any member; use https, or http on loopback only".into());
    }
    match text.strip_suffix(DISCOVERY_PATH) {
        Some(issuer) => Err(format!("this is the discovery document; give the issuer, like {}", quoted(issuer))),
        None => Ok((text.into(), host.into())),
    }
}

fn line(text: &str, longest: usize) -> Result<String, String> {
    if text.chars().count() > longest || text.contains(char::is_control) {
        return Err(format!("{} will not do; give one line of at most {longest} characters", quoted(text)));
    }
    Ok(text.into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::SETTINGS;

    const CLIENT: (&str, &str) = ("OIDC_CLIENT_ID", "tyler");
    const ISSUER: (&str, &str) = ("OIDC_ISSUER", "https://id.example.com/realms/home/");

    fn read(pairs: &[(&str, &str)]) -> Result<Option<Settings>, String> {
        let mut reader = Reader::from_pairs(&SETTINGS, pairs);
        let settings = Settings::read(&mut reader, &"https://door.example.com".parse().unwrap());
        reader.finish().map(|()| settings).map_err(|problems| problems.to_string())
    }

    #[test]
    fn an_issuer_and_a_client_turn_it_on() {
        assert!(read(&[]).unwrap().is_none());
        let Settings { provider, redirect_uri, .. } = read(&[ISSUER, CLIENT]).unwrap().unwrap();
        assert_eq!([provider.issuer, provider.name], [ISSUER.1, "id.example.com"]);
        assert_eq!(redirect_uri, "https://door.example.com/oidc/callback");
    }

    #[test]
    fn an_http_issuer_is_for_loopback_only_and_each_bad_setting_names_its_remedy() {
        assert!(read(&[("OIDC_ISSUER", "http://127.0.0.1:9000"), CLIENT]).is_ok());
        let discovery = format!("https://id.example.com{DISCOVERY_PATH}");
        for (pairs, remedy) in [
            (&[("OIDC_ISSUER", "http://id.example.com"), CLIENT][..], "http on loopback only"),
            (&[("OIDC_ISSUER", "id.example.com"), CLIENT], "give a URL"),
            (&[("OIDC_ISSUER", "https://me:hush@id.example.com"), CLIENT], "no password"),
            (&[("OIDC_ISSUER", &discovery), CLIENT], "like \"https://id.example.com\""),
            (&[ISSUER], "OIDC_CLIENT_ID"),
            (&[("OIDC_CLIENT_SECRET", "hush")], "OIDC_CLIENT_SECRET needs"),
            (&[ISSUER, CLIENT, ("OIDC_SCOPES", "email")], "lacks openid"),
            (&[ISSUER, CLIENT, ("OIDC_MEMBER_GROUP", "family"), ("SSO_ENROL_DOMAINS", "example.com")], "unset one"),
            (&[ISSUER, CLIENT, ("OIDC_NAME", "two\nlines")], "one line"),
        ] {
            let problems = read(pairs).err().unwrap();
            assert!(problems.contains(remedy) && !problems.contains("hush"), "{problems}");
        }
    }
}
