//! Whether there are passkeys, and whether admins must use them.

use tyler_settings::Reader;
use tyler_spec::quoted;

use crate::access::State;
use crate::access::passkey::findings::Survey;
use crate::config::base_url::BaseUrl;

pub struct Settings {
    is_on: bool,
    pub is_required: bool,
}

impl Settings {
    pub fn read(reader: &mut Reader, base_url: &BaseUrl, serving: bool) -> Self {
        let is_on = reader.switch("PASSKEYS").unwrap_or(true);
        let is_required = reader.convert("ADMIN_PASSKEY", |text| match text.to_ascii_lowercase().as_str() {
            "required" => Ok(true),
            "optional" => Ok(false),
            _ => Err(format!("{} will not do; give required or optional", quoted(text))),
        });
        let is_required = is_required.unwrap_or_default();
        if is_required && !is_on {
            reader.problem("ADMIN_PASSKEY", "PASSKEYS is false, so nobody could open the panel; remove one of the two");
        } else if is_required && serving && usable_host(base_url).is_none() {
            let remedy = format!(
                "browsers make no passkey for {base_url}, so nobody could open the panel; give BASE_URL https and a \
                 name in place of an address, or remove this setting"
            );
            reader.problem("ADMIN_PASSKEY", remedy);
        }
        Self { is_on, is_required }
    }
}

impl super::Settings {
    /// The host that passkeys are made for. None if they are off, or cannot work.
    pub fn passkey_host(&self) -> Option<&str> {
        usable_host(&self.base_url).filter(|_| self.passkeys.is_on)
    }

    /// None if passkeys are off.
    pub fn passkey_survey<'a>(&'a self, state: &'a State) -> Option<Survey<'a>> {
        self.passkeys.is_on.then(|| Survey { state, policy: &self.policy, host: self.passkey_host() })
    }
}

/// Browsers want a name, and HTTPS unless the name is their own machine's.
fn usable_host(base_url: &BaseUrl) -> Option<&str> {
    base_url.name().filter(|name| base_url.is_https() || *name == "localhost" || name.ends_with(".localhost"))
}
