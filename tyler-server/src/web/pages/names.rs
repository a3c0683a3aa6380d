//! Several names in one sentence.

use super::words::text;
use crate::access::List;
use crate::service::Service;

const MOST_NAMED: usize = 5;

/// `a, b and c`, or `a, b, c, d and 7 more`. None if there are none.
pub fn joined<'a>(names: impl IntoIterator<Item = &'a str>) -> Option<String> {
    let names: Vec<&str> = names.into_iter().collect();
    if names.len() > MOST_NAMED {
        let (named, more) = names.split_at(MOST_NAMED - 1);
        return Some(text!("names-and-more", names = named.join(", "), count = more.len()));
    }
    Some(match names.split_last()? {
        (only, []) => (*only).into(),
        (last, others) if sounds_like_i(last) => text!("names-and-i", names = others.join(", "), last = *last),
        (last, others) => text!("names-and", names = others.join(", "), last = *last),
    })
}

/// Spanish has another "and" before that sound.
fn sounds_like_i(name: &str) -> bool {
    let name = name.to_lowercase();
    name.strip_prefix('h').unwrap_or(&name).strip_prefix(['i', 'í']).is_some_and(|rest| !rest.starts_with(['a', 'e']))
}

/// What members know these lists as, or else the site's name.
pub fn reach<'a>(service: &Service, lists: impl IntoIterator<Item = &'a List>) -> Option<String> {
    joined(lists.into_iter().filter_map(List::shown_name)).or_else(|| service.settings.site_name.clone())
}
