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

/// `default` has no name for members, so the host of its URL stands in.
pub fn name_of(list: &List) -> Option<&str> {
    list.shown_name().or_else(|| list.url.as_ref()?.split('/').nth(2))
}

/// `a and b`, or `a, b and more` if one has no name. None if none has.
pub fn named(lists: &[&List]) -> Option<String> {
    let names: Vec<&str> = lists.iter().copied().filter_map(name_of).collect();
    match names.len() {
        all if all == lists.len() || all == 0 => joined(names),
        ..MOST_NAMED => Some(text!("names-and-unnamed", names = names.join(", "))),
        // The last ones are only counted.
        _ => joined(names.into_iter().chain([""])),
    }
}

/// What members know these lists as. For an untitled `default` alone, it is the site's name.
pub fn reach<'a>(service: &Service, lists: impl IntoIterator<Item = &'a List>) -> Option<String> {
    let lists: Vec<&List> = lists.into_iter().collect();
    if lists.iter().any(|list| list.shown_name().is_some()) {
        named(&lists)
    } else {
        service.settings.site_name.clone()
    }
}
