//! Asking the authority when to renew (ARI, RFC 9773). It takes no account.

use instant_acme::{CertificateIdentifier, Error};
use serde::{Deserialize, Serialize};

use super::http::Http;
use crate::access::time::Seconds;

/// When the authority would like a certificate renewed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Window {
    pub start: Seconds,
    pub end: Seconds,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Directory {
    renewal_info: Option<String>,
}

/// None if this authority gives no advice.
pub async fn ask(http: &Http, directory: &str, id: &CertificateIdentifier<'_>) -> Result<Option<Window>, Error> {
    let Directory { renewal_info } = serde_json::from_slice(&http.get(directory).await?)?;
    let Some(url) = renewal_info else { return Ok(None) };
    let reply = http.get(&format!("{}/{id}", url.trim_end_matches('/'))).await?;
    window_in(&reply).map(Some).ok_or_else(|| Error::Other("its advice holds no window for renewal".into()))
}

fn window_in(reply: &[u8]) -> Option<Window> {
    let reply: serde_json::Value = serde_json::from_slice(reply).ok()?;
    let time = |name| {
        let time: jiff::Timestamp = reply["suggestedWindow"][name].as_str()?.parse().ok()?;
        Seconds::try_from(time.as_second()).ok()
    };
    Some(Window { start: time("start")?, end: time("end")? }).filter(|window| window.start < window.end)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_counts_only_if_it_ends_after_it_starts() {
        let window = |start: &str, end: &str| {
            window_in(format!(r#"{{"suggestedWindow": {{"start": "{start}", "end": "{end}"}}}}"#).as_bytes())
        };
        let (early, late) = ("2025-01-02T04:00:00Z", "2025-01-03T05:00:00.5+01:00");
        assert_eq!(window(early, late), Some(Window { start: 1_735_790_400, end: 1_735_876_800 }));
        assert_eq!([window(late, early), window(early, early), window("soon", late), window_in(b"[]")], [None; 4]);
    }
}
