//! Members against lists, as ticks.
//!
//! The form also sends the ticks that it was shown with, and only the difference is applied. So an old page never
//! undoes another admin's change, and members on other pages are left alone.

use std::collections::{BTreeMap, BTreeSet};

use sailfish::TemplateSimple;
use serde::Deserialize;
use tyler_spec::ListName;

use super::super::paging::{Page, Pager, link};
use super::{Admin, Answer, PATH, again, page};
use crate::access::wording::some_of;
use crate::access::{Edit, Email, List, PolicyChange, Refusal};

/// In place of a row's number.
const EVERY_MEMBER: &str = "all";

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct View {
    q: String,
    page: String,
}

struct Row {
    /// What its cells' values begin with.
    key: String,
    member: Option<Email>,
    /// One for each list.
    ticks: Vec<bool>,
}

#[derive(TemplateSimple)]
#[template(path = "admin/list_grid.stpl")]
struct Grid<'a> {
    csrf: String,
    view: &'a View,
    lists: Vec<&'a List>,
    rows: Vec<Row>,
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
    let found = position.of(state.members.keys().filter(|member| member.as_str().contains(&wanted)));
    let ticks = lists.iter().map(|list| list.members.is_none()).collect();
    let mut rows = vec![Row { key: EVERY_MEMBER.into(), member: None, ticks }];
    rows.extend(found.items.into_iter().enumerate().map(|(index, member)| Row {
        key: index.to_string(),
        ticks: lists.iter().map(|list| list.is_open_to(member)).collect(),
        member: Some(member.clone()),
    }));
    let pager = position.pager(found.total, PATH, &[("q", &view.q)]);
    Grid { csrf: who.csrf_field(), view, lists, rows, pager }.render_once().unwrap_or_default()
}

/// What was ticked or unticked in one list's column.
#[derive(Clone, Default)]
struct Column {
    every_member: Option<bool>,
    ticked: BTreeSet<Email>,
    unticked: BTreeSet<Email>,
}

fn changed_columns(who: &Admin) -> Option<BTreeMap<ListName, Column>> {
    let members: Vec<&str> = who.values("member").collect();
    let [before, after] = ["was", "tick"].map(|name| who.values(name).collect::<BTreeSet<&str>>());
    let mut columns: BTreeMap<ListName, Column> = BTreeMap::new();
    for cell in before.symmetric_difference(&after) {
        let ((row, list), is_ticked) = (cell.split_once(' ')?, after.contains(cell));
        let column = columns.entry(list.parse().ok()?).or_default();
        if row == EVERY_MEMBER {
            column.every_member = Some(is_ticked);
        } else {
            let member = members.get(row.parse::<usize>().ok()?)?.parse().ok()?;
            if is_ticked { &mut column.ticked } else { &mut column.unticked }.insert(member);
        }
    }
    Some(columns)
}

impl Column {
    fn apply(self, name: ListName, edit: &mut Edit) -> Result<(), Refusal> {
        let state = edit.state;
        let is_for_all = state.list(&name)?.members.is_none();
        // A list that named someone who was removed would let them in when they are added again.
        self.ticked.iter().try_for_each(|member| state.member(member).map(drop))?;
        let members = match self.every_member {
            Some(true) => Some(BTreeSet::new()),
            Some(false) if is_for_all => Some(state.members.keys().cloned().collect()),
            _ => None,
        };
        let change = PolicyChange {
            no_members: self.every_member == Some(false) && state.members.is_empty(),
            members,
            add_members: self.ticked,
            remove_members: self.unticked.into_iter().filter(|member| state.members.contains_key(member)).collect(),
            // The page asks first.
            force: true,
            ..PolicyChange::default()
        };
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
