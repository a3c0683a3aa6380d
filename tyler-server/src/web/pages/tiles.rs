//! The tiles that lead a member to their services.

use sailfish::TemplateSimple;

use super::names::name_of;
use crate::access::{Email, State};

struct Tile<'a> {
    name: &'a str,
    description: &'a str,
    url: Option<&'a str>,
}

#[derive(TemplateSimple)]
#[template(path = "tiles.stpl")]
struct Tiles<'a> {
    tiles: Vec<Tile<'a>>,
}

/// One for each of the member's standing lists that has a title or a URL. Empty if there is none.
pub fn render(state: &State, member: &Email) -> String {
    let tiles = state.standing_lists_of(member).filter_map(|list| {
        let (name, url) = (name_of(list)?, list.url.as_deref());
        (url.is_some() || !list.title.is_empty()).then_some(Tile { name, description: &list.description, url })
    });
    let tiles: Vec<Tile> = tiles.collect();
    if tiles.is_empty() { String::new() } else { Tiles { tiles }.render_once().unwrap_or_default() }
}
