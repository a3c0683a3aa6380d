//! Members against lists, as ticks.
//!
//! The form also sends the ticks that it was shown with, and only the difference is applied. So an old page never
//! undoes another admin's change, and members on other pages are left alone.

use std::collections::{BTreeMap, BTreeSet};

use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::super::paging::{Page, Pager, link};
use super::{Admin, Answer, PATH, STALE, again, page};
use crate::access::wording::some_of;
use crate::access::{Edit, Email, List, PolicyChange, Refusal};

/// In place of an email.
const EVERY_MEMBER: &str = "all";
/// Each box has a name of its own, since a browser that goes back refills boxes of one name by their position.
const TICK: &str = "tick ";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct View {
    q: String,
    page: String,
}

struct Row<'a> {
    /// None for every member.
    email: Option<&'a Email>,
    /// A list can name someone who is not a member yet.
    is_outsider: bool,
    /// One for each list.
    ticks: Vec<bool>,
}

#[derive(TemplateSimple)]
#[template(path = "admin/list_grid.stpl")]
struct Grid<'a> {
    csrf: String,
    view: &'a View,
    lists: Vec<&'a List>,
    rows: Vec<Row<'a>>,
    pager: Option<Pager>,
}

pub fn render(who: &Admin, view: &View) -> String {
    let state = who.app.service.state();
    if state.lists.len() == 1 {
        return String::new();
    }
    let mut lists: Vec<&List> = state.lists.values().collect();
    lists.sort_by_key(|list| (!list.is_default(), !list.is_standing()));
    let (wanted, position) = (view.q.trim().to_lowercase(), Page::numbered(&view.page));
    let named = lists.iter().flat_map(|list| list.members.iter().flatten());
    let outsiders: BTreeSet<&Email> = named.filter(|email| !state.members.contains_key(email)).collect();
    let everyone = state.members.keys().chain(outsiders.iter().copied());
    let found = position.of(everyone.filter(|email| email.as_str().contains(&wanted)));
    let ticks = lists.iter().map(|list| list.members.is_none()).collect();
    let mut rows = vec![Row { email: None, is_outsider: false, ticks }];
    rows.extend(found.items.into_iter().map(|email| {
        let is_outsider = outsiders.contains(email);
        let is_ticked = |list: &&List| list.is_open_to(email) && !(is_outsider && list.members.is_none());
        Row { email: Some(email), is_outsider, ticks: lists.iter().map(is_ticked).collect() }
    }));
    let pager = position.pager(found.total, PATH, &[("q", &view.q)]);
    Grid { csrf: who.csrf_field(), view, lists, rows, pager }.render_once().unwrap_or_default()
}

/// One list's column, as it was sent.
#[derive(Clone, Default)]
struct Column {
    was_standing: bool,
    /// Set if that box was changed.
    every_member: Option<bool>,
    added: BTreeSet<Email>,
    removed: BTreeSet<Email>,
    kept: BTreeSet<Email>,
}

fn changed_columns(who: &Admin) -> Option<BTreeMap<ListName, Column>> {
    let before: BTreeSet<&str> = who.values("was").collect();
    let after: BTreeSet<&str> = who.field_names().filter_map(|name| name.strip_prefix(TICK)).collect();
    let mut columns: BTreeMap<ListName, Column> = BTreeMap::new();
    for cell in before.union(&after) {
        let ((row, list), was, is) = (cell.split_once(' ')?, before.contains(cell), after.contains(cell));
        let column = columns.entry(list.parse().ok()?).or_default();
        match (row, was, is) {
            (EVERY_MEMBER, ..) => column.every_member = (was != is).then_some(is),
            (email, true, true) => _ = column.kept.insert(email.parse().ok()?),
            (email, true, false) => _ = column.removed.insert(email.parse().ok()?),
            (email, false, _) => _ = column.added.insert(email.parse().ok()?),
        }
    }
    columns.retain(|_, it| it.every_member.is_some() || !it.added.is_empty() || !it.removed.is_empty());
    columns.iter_mut().for_each(|(name, it)| it.was_standing = who.values("standing").any(|it| it == name.as_str()));
    Some(columns)
}

impl Column {
    fn apply(self, name: ListName, edit: &mut Edit) -> Result<(), Refusal> {
        let state = edit.state;
        let list = state.list(&name)?;
        // A tick would mean months where the page meant hours.
        if list.is_standing() != self.was_standing {
            return Err(Refusal::Conflict(STALE.into()));
        }
        // A list that named someone who was removed would let them in when they are added again.
        self.added.iter().try_for_each(|member| state.member(member).map(drop))?;
        let is_on_it = |email: &Email| match &list.members {
            Some(named) => named.contains(email),
            None => state.members.contains_key(email),
        };
        // The page asks first.
        let mut change = PolicyChange { add_members: self.added, force: true, ..PolicyChange::default() };
        if self.every_member == Some(false) {
            // It is then for those who are seen to be ticked, and for nobody out of view.
            change.no_members = true;
            change.add_members.extend(self.kept.into_iter().filter(is_on_it));
        } else {
            change.members = self.every_member.map(|_| BTreeSet::new());
            change.remove_members = self.removed.into_iter().filter(is_on_it).collect();
            if change.members.is_some() {
                change.remove_members.retain(|email| state.members.contains_key(email));
            }
        }
        edit.set_list(name, change).map(drop)
    }
}

pub async fn save(who: Admin) -> Answer {
    let view = View { q: who.value("q"), page: who.value("page") };
    let back = link(PATH, &[("q", &view.q), ("page", &view.page)]);
    let columns = changed_columns(&who).ok_or(Refusal::Invalid("the form is malformed; open the page again".into()))?;
    let names: Vec<ListName> = columns.keys().cloned().collect();
    if names.is_empty() {
        return Ok(who.redirect(&back, "No tick was changed."));
    }
    let operation = move |edit: &mut Edit| columns.into_iter().try_for_each(|(name, column)| column.apply(name, edit));
    let effects = who.effects_of(operation.clone());
    if effects.lost.grants + effects.gained.grants > 0 || effects.is_risky() {
        let text = "This changes who has access, at once.";
        if let Some(question) = who.ask_about("Save these ticks?", text, "Save", &back, &effects) {
            return Ok(question);
        }
    }
    match who.app.service.change(who.actor(), operation).await {
        Ok(()) => Ok(who.redirect(&back, &format!("Saved who may use {}.", some_of(&names)))),
        Err(failure) => again(failure, |problem| Ok(page(&who, &view, Some(problem)))),
    }
}
