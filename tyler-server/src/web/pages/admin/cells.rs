//! What several of the panel's tables show.

use std::net::IpAddr;

use tyler_spec::Range;

use super::{Admin, member};
use crate::access::Email;
use crate::access::time::Seconds;
use crate::web::pages::when::relative;
use crate::web::pages::words::Markup;

/// The characters of a /64, which fit a cell on a phone.
const LONGEST_UNBROKEN: usize = 24;

/// HTML for a range.
pub fn range(range: Range) -> String {
    unbroken(&range.to_string())
}

/// HTML for an address.
pub fn address(address: IpAddr) -> String {
    unbroken(&address.to_string())
}

/// One that is too long for a phone may break once, after the colon nearest its middle. No character needs escaping.
fn unbroken(text: &str) -> String {
    let breaks = text.match_indices(':').map(|(at, _)| at + 1).filter(|at| !text[*at..].starts_with([':', '/']));
    let middle = breaks.min_by_key(|at| at.abs_diff(text.len() / 2)).filter(|_| text.len() > LONGEST_UNBROKEN);
    let text = middle.map_or(text.into(), |at| format!("{}<wbr>{}", &text[..at], &text[at..]));
    format!(r#"<span class="address range">{text}</span>"#)
}

pub fn member_link(email: &Email) -> Markup {
    Markup::element("a", &[("href", &member::path(email))], email)
}

/// A name from the records, which leads to a page if it is that of a member now.
pub fn person(who: &Admin, name: &str) -> Markup {
    let email = name.parse().ok().filter(|email| who.app.service.state().members.contains_key(email));
    email.as_ref().map_or_else(|| Markup::element("span", &[], name), member_link)
}

/// `3 days ago` or `in 2 hours`, if there is a time.
pub fn time_or(time: Option<Seconds>, otherwise: &str) -> Markup {
    time.map_or_else(|| Markup::element("span", &[], otherwise), relative)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_range_too_long_for_a_phone_may_break_and_only_in_its_middle() {
        for (text, shown) in [
            ("2001:db8:aaaa:bbbb::/64", ">2001:db8:aaaa:bbbb::/64<"),
            ("2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff/128", ">2001:db8:aaaa:bbbb:<wbr>cccc:dddd:eeee:ffff/128<"),
            ("2001:db8:aaaa::dddd:eeee/128", ">2001:db8:aaaa::<wbr>dddd:eeee/128<"),
        ] {
            assert!(range(text.parse().unwrap()).contains(shown), "{text}");
        }
    }
}
