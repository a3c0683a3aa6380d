//! What `examples/fuzz` checks of the server's parsers. Each function panics on a wrong answer.

use std::fmt::Debug;
use std::net::{IpAddr, Ipv4Addr};

use axum::http::{HeaderMap, HeaderName, HeaderValue};
use tyler_settings::text;
use tyler_spec::{ListName, Range};

use crate::access::import::{self, Context, Imported};
use crate::access::{MAX_LABEL, NewRange};
use crate::config::address::{AddressRules, FORWARDED_FOR, is_private};

const PROXY: IpAddr = IpAddr::V4(Ipv4Addr::new(10, 0, 0, 1));
const VISITOR: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 47));

/// Nothing that a visitor writes in the header decides whose address is granted.
pub fn forwarded(claim: &[u8]) {
    for header in [FORWARDED_FOR, HeaderName::from_static("x-real-ip")] {
        let appended: &[&str] = if header == FORWARDED_FOR {
            &[", 203.0.113.47", "\n203.0.113.47:4711", ",[::ffff:203.0.113.47], 10.0.0.2\n10.0.0.3"]
        } else {
            &[", 203.0.113.47", "\n203.0.113.47"]
        };
        let rules = AddressRules { trusted_proxies: vec![Range::around(PROXY, 8)], header, allow_private: false };
        let headers = |by_proxies: &str| {
            let lines = [claim, by_proxies.as_bytes()].concat();
            let line = |line| Some((rules.header.clone(), HeaderValue::from_bytes(line).ok()?));
            lines.split(|&byte| byte == b'\n').map(line).collect::<Option<HeaderMap>>()
        };
        let Some(claimed) = headers("") else { return };
        assert_eq!(rules.grantable(VISITOR, &claimed), Ok(VISITOR));
        for by_proxies in appended {
            assert_eq!(headers(by_proxies).map(|headers| rules.grantable(PROXY, &headers)), Some(Ok(VISITOR)));
        }

        // Now the text is the proxy's own.
        if let Ok(client) = rules.grantable(PROXY, &claimed) {
            assert!(!is_private(client) && !client.is_multicast() && !client.is_unspecified());
            assert_eq!(client, client.to_canonical());
            assert!(is_written(client.into(), &String::from_utf8_lossy(claim)), "{client} is made up");
        }
    }
}

/// An import invents nothing, never loses its last line in silence, and does not depend on how lines end.
pub fn imports(text: &str) {
    let (context, lower) = (Context::at(1_797_820_000), text.to_ascii_lowercase());
    let is_card = lower.trim_start().starts_with("begin:vcard");
    for email in checked(text, "last@example.com", |text| import::members(text, context), ToString::to_string) {
        let local = email.as_str().split('@').next().unwrap_or_default();
        // A card's lines may be folded anywhere.
        assert!(is_card || lower.contains(&format!("{local}@")), "{email} is made up");
        assert_eq!(email.as_str().parse().as_ref(), Ok(&email));
    }

    let terms = |cidr| NewRange { cidr, list: ListName::default(), seconds: None, label: String::new(), agent: None };
    let read = |text: &str| import::grants(text, context, terms);
    // A span or a prefix may take two cells, and then only its network is written.
    let may_be_joined =
        lower.contains(['-', '\u{2013}', '\u{2014}']) || lower.contains("..") || lower.lines().count() > 1;
    for NewRange { cidr, label, .. } in checked(text, "192.0.2.128/25", read, |range| range.cidr.to_string()) {
        let is_near = |run: &str| run.parse().is_ok_and(|written| Range::around(cidr.first(), 8).contains(written));
        let is_part = may_be_joined
            && text
                .split(|c: char| !c.is_ascii_hexdigit() && !".:".contains(c))
                .flat_map(|run| run.split(".."))
                .any(is_near);
        assert!(cidr.prefix() > 0 && (is_written(cidr, text) || is_part), "{cidr} is made up");
        assert!(label.chars().count() <= MAX_LABEL && !label.contains(char::is_control));
    }
    _ = import::blocks(text, context);
}

/// An import admits no more than a file means whose lines are picked by `choices`.
pub fn meanings(choices: &[u8]) {
    import::strict::check(choices);
}

fn checked<T: PartialEq + Debug>(
    text: &str,
    last_line: &str,
    read: impl Fn(&str) -> Result<Imported<T>, String>,
    show: impl Fn(&T) -> String,
) -> Vec<T> {
    let items = |text: &str| read(text).map(|imported| imported.items);
    if let Ok(longer) = read(&format!("{text}\n{last_line}")) {
        let is_reported = longer.notes.len() > read(text).map_or(0, |shorter| shorter.notes.len());
        assert!(is_reported || longer.items.last().map(show).as_deref() == Some(last_line), "the last line is lost");
    }
    let outcome = items(text);
    assert_eq!(items(&text.replace('\n', "\r\n")), outcome);
    if let Err(problem) = &outcome
        && let Some(line) = problem.strip_prefix("line ").and_then(|rest| rest.split([':', ' ']).next())
    {
        // A header may begin with the mark of a comment.
        let text = &text.replace('#', "x");
        assert!(text::lines(text).any(|(number, _)| number.to_string() == line), "{problem} names an empty line");
    }
    outcome.unwrap_or_default()
}

/// Whether some run of the characters that addresses are made of, with or without a port, spells `range`.
fn is_written(range: Range, text: &str) -> bool {
    let mut runs = text.split(|c: char| !c.is_ascii_hexdigit() && !".:/%".contains(c));
    runs.any(|run| {
        let spellings = [Some(run), run.split(':').next(), run.split('%').next()];
        spellings.into_iter().flatten().any(|spelling| spelling.parse() == Ok(range))
    })
}
