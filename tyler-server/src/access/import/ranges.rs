//! Grants and blocks from a file.

use tyler_spec::{Range, quoted};

use super::columns::Columns;
use super::defaults::{self, Everyone};
use super::fields::Field;
use super::rows::Row;
use super::rules::{self, Rule};
use super::sheet::Sheet;
use super::{Context, Imported, Purpose, addresses, at_line, comments, names};
use crate::access::time::{LONGEST_DURATION, Seconds, parse_duration};
use crate::access::{BlockTarget, HostName, MAX_LABEL, NO_LIST, NewRange};

/// A row that is to be imported.
struct Entry<'a> {
    row: &'a Row,
    columns: Option<&'a Columns>,
    name: Option<HostName>,
    label: String,
    ends_at: Option<Seconds>,
}

#[cfg(any(test, fuzzing))]
pub fn grants(text: &str, context: Context, terms: impl Fn(Range) -> NewRange) -> Result<Imported<NewRange>, String> {
    let Imported { items, lines, notes, unshown_notes } = grants_and_names(text, context, false, terms)?;
    Ok(Imported { items: items.into_iter().map(|(range, _)| range).collect(), lines, notes, unshown_notes })
}

/// `terms` gives what the file does not. Beside a name, the range is there only for its terms.
pub fn grants_and_names(
    text: &str,
    context: Context,
    takes_names: bool,
    terms: impl Fn(Range) -> NewRange,
) -> Result<Imported<(NewRange, Option<HostName>)>, String> {
    let grant = |target: BlockTarget, entry: &Entry| {
        let given = terms(target.range().ok_or("a country cannot be granted")?);
        let cell = |field| entry.columns.and_then(|columns| columns.cells(entry.row, field).next());
        // As `grant list` prints it.
        let for_one = cell(Field::List).and_then(|list| list.strip_suffix(" only)")?.split_once(" ("));
        let list = for_one.map(|(list, _)| list).or(cell(Field::List));
        let agent = for_one.map(|(_, agent)| agent).or(cell(Field::Agent));
        let left = entry.ends_at.map(|end| (end - context.now).min(LONGEST_DURATION));
        let durations = entry.columns.iter().flat_map(|columns| columns.cells(entry.row, Field::For));
        let durations = durations.map(parse_duration).collect::<Result<Vec<_>, _>>()?;
        let seconds = durations.into_iter().chain(left).min().or(given.seconds);
        let lists = match (list, entry.columns.is_some_and(|columns| columns.is_of_grant_list)) {
            (None, _) => Ok(vec![given.list]),
            (Some(NO_LIST), true) => Ok(Vec::new()),
            (Some(several), true) => several.split(", ").map(str::parse).collect(),
            (Some(one), false) => one.parse().map(|list| vec![list]),
        };
        let on = |list| NewRange {
            list,
            agent: agent.map(str::to_owned).or(given.agent.clone()),
            seconds,
            label: if entry.label.is_empty() { &given.label } else { &entry.label }.clone(),
            cidr: given.cidr,
        };
        let lists = lists.map_err(|invalid| format!("{invalid}"))?;
        Ok(lists.into_iter().map(|list| (on(list), entry.name.clone())).collect())
    };
    let range_of = |(grant, name): &(NewRange, Option<HostName>)| name.is_none().then_some(grant.cidr);
    let read = |takes_names| read(text, Purpose::Grants { takes_names }, context, grant, range_of);
    // Without names, a file that has only those may fail as early as its header.
    let has_names = || read(true).is_ok_and(|found| found.items.iter().any(|(_, name)| name.is_some()));
    read(takes_names).map_err(|problem| match takes_names || problem.contains("--names") || !has_names() {
        true => problem,
        false => format!("{problem}; or give the command --names, since the file has DNS names"),
    })
}

/// Each with its label.
pub fn blocks(text: &str, context: Context) -> Result<Imported<(BlockTarget, String)>, String> {
    read(
        text,
        Purpose::Blocks,
        context,
        |target, entry| Ok(vec![(target, entry.label.clone())]),
        |(target, _)| target.range(),
    )
}

fn read<T>(
    text: &str,
    purpose: Purpose,
    context: Context,
    items: impl Fn(BlockTarget, &Entry) -> Result<Vec<T>, String>,
    range_of: impl Fn(&T) -> Option<Range>,
) -> Result<Imported<T>, String> {
    let mut found = Imported::new();
    let sheet = Sheet::read(text, purpose, context, &mut found)?;
    let (columns, mut file) = (sheet.columns.as_ref(), Verdicts::default());
    for row in sheet.rows.into_iter().flat_map(|row| defaults::split_off_default(row, purpose)) {
        let row = &row;
        let (line, problem) = (row.line, at_line(row.line));
        if let Some(everyone) = defaults::for_everyone(row, purpose) {
            file.take_default(everyone, line, purpose).map_err(problem)?;
            continue;
        }
        let (countries, rule) = rule_of(row, columns, purpose).map_err(&problem)?;
        let standing = columns.map(|columns| columns.standing(row)).transpose().map_err(&problem)?.unwrap_or_default();
        let own = rule.verdict.map(|verdict| (verdict, format!("it says {}", quoted(&row.text()))));
        file.take_row(&rule, line, purpose);
        let against = own.into_iter().chain(standing.verdict).filter(|(verdict, _)| !verdict.serves(purpose));
        if let Some((verdict, why)) = against.max_by_key(|(verdict, _)| verdict.opposes(purpose)) {
            match rule.name {
                _ if !verdict.opposes(purpose) => {}
                Some(name) => _ = file.opposed_name.get_or_insert((name, line)),
                None => file.opposed.extend(rule.ranges.iter().map(|range| (*range, line))),
            }
            found.note(format!("line {line} was left out, as {why}"));
            continue;
        }
        if let Some(closing) = file.closed_at {
            return Err(problem(format!(
                "the rule for everyone on line {closing} comes first, so this one has no effect; move it up or remove it"
            )));
        }
        let label = columns.and_then(|columns| columns.cells(row, Field::Label).next()).unwrap_or(&rule.label);
        let mut label: String = label.replace(char::is_control, " ").chars().take(MAX_LABEL).collect();
        // Its code page would be a guess, and a label is not worth refusing the ranges for.
        if label.contains(char::REPLACEMENT_CHARACTER) {
            found.note(format!("line {line}: the label is not UTF-8, so it was left out"));
            label.clear();
        }
        match &rule.name {
            Some(name) => _ = file.taken_name.get_or_insert((name.clone(), line)),
            None if columns.is_none() && names::leading(row.cell(0)).is_some() => {
                _ = file.dotted_label_at.get_or_insert(line)
            }
            None => {}
        }
        let entry = Entry { row, columns, name: rule.name, label, ends_at: standing.ends_at };
        for target in countries.into_iter().chain(rule.ranges.into_iter().map(BlockTarget::Range)) {
            let items = items(target, &entry).map_err(&problem)?;
            if items.is_empty() {
                found.note(format!("line {line} was left out, as it is on {NO_LIST}"));
            }
            items.into_iter().try_for_each(|item| found.add(line, item))?;
        }
    }
    file.check(
        found.items.iter().zip(&found.lines).filter_map(|(item, line)| Some((range_of(item)?, *line))),
        purpose,
    )?;
    comments::check(text, purpose, &mut found)?;
    found.finish("addresses or ranges")
}

fn rule_of(row: &Row, columns: Option<&Columns>, purpose: Purpose) -> Result<(Vec<BlockTarget>, Rule), String> {
    let cell = |field| columns.and_then(|columns| columns.cells(row, field).next());
    let mut cells: Vec<&str> =
        columns.map_or_else(|| row.filled().collect(), |it| it.cells(row, Field::Range).collect());
    if purpose == Purpose::Blocks && !cells.is_empty() && cells.iter().all(|cell| rules::country(cell).is_some()) {
        return Ok((cells.into_iter().map(str::parse).collect::<Result<_, _>>()?, Rule::default()));
    }
    let joined = cell(Field::Prefix).map(|prefix| addresses::with_prefix(&cells.concat(), prefix));
    if let Some(joined) = &joined {
        cells = vec![joined];
    }
    let rule = match (cell(Field::First), cell(Field::Last)) {
        (Some(first), Some(last)) => Rule { ranges: addresses::span(first, last)?, ..Rule::default() },
        (Some(only), None) => rules::read(&[only], purpose)?,
        _ if cells.is_empty() => {
            return Err(format!("{} has no address in its column; mend or remove it", quoted(&row.text())));
        }
        _ => match names::read(&cells, purpose, columns.is_some_and(|it| it.is_of_grant_list)) {
            Some(rule) => rule?,
            None => rules::read(&cells, purpose)?,
        },
    };
    let mut unknown = columns.iter().flat_map(|columns| columns.cells(row, Field::Unknown));
    if let Some(number) = unknown.find(|cell| rule.ranges.first().is_some_and(|it| addresses::may_be_prefix(cell, *it)))
    {
        return Err(format!(
            "{number} may be a prefix length; write it behind the address with a /, or remove its column"
        ));
    }
    Ok((Vec::new(), rule))
}

/// What the rules of a file mean for each other.
#[derive(Default)]
struct Verdicts {
    /// The line of a rule for everyone that no later one gets past.
    closed_at: Option<usize>,
    /// What the file wants treated the other way, with its line.
    opposed: Vec<(Range, usize)>,
    /// The first of each.
    opposed_name: Option<(HostName, usize)>,
    taken_name: Option<(HostName, usize)>,
    /// A line that begins with a label which is spelled like a name.
    dotted_label_at: Option<usize>,
    /// Whether some line says in words that it is to be taken.
    has_marked_rows: bool,
    apache_default: Option<Everyone>,
    /// A line whose words are no verdict.
    unmarked_at: Option<usize>,
}

impl Verdicts {
    fn take_default(&mut self, everyone: Everyone, line: usize, purpose: Purpose) -> Result<(), String> {
        match (everyone, purpose) {
            (Everyone::Allowed | Everyone::AllowedUnlessDenied, Purpose::Grants { .. }) => {
                return Err("this would admit the whole internet; remove the line".into());
            }
            (Everyone::DenyWins | Everyone::DeniedUnlessAllowed, Purpose::Grants { .. }) => {
                let other = self.apache_default.replace(everyone);
                if other.is_some_and(|other| other != everyone) {
                    return Err("in this order, `Deny from all` shuts everyone out; remove one of the two".into());
                }
            }
            (Everyone::Denied, Purpose::Grants { .. }) | (Everyone::Allowed, _) => {
                _ = self.closed_at.get_or_insert(line)
            }
            _ => {}
        }
        Ok(())
    }

    fn take_row(&mut self, rule: &Rule, line: usize, purpose: Purpose) {
        self.has_marked_rows |= rule.verdict.is_some_and(|verdict| verdict.serves(purpose));
        if rule.verdict.is_none() && !rule.label.is_empty() {
            self.unmarked_at.get_or_insert(line);
        }
    }

    /// A name can come to stand for any address, so nothing can be denied beside it.
    fn check_names(&self, first_range_at: Option<usize>) -> Result<(), String> {
        if let (Some((name, line)), Some(label_at)) = (&self.taken_name, self.dotted_label_at) {
            return Err(at_line(*line)(format!(
                "{name} may be a label that lacks its address, as line {label_at} begins with one; put each label behind its entry"
            )));
        }
        let name_at = self.taken_name.as_ref().map(|(_, line)| *line);
        let name =
            self.opposed_name.as_ref().map(|(name, line)| (name.to_string(), *line)).zip(name_at.or(first_range_at));
        let range = self.opposed.first().map(|(range, line)| (range.to_string(), *line)).zip(name_at);
        let Some(((denied, line), taken_at)) = name.or(range) else { return Ok(()) };
        Err(at_line(line)(format!(
            "{denied} is denied, but line {taken_at} may admit the same address, since a name can move; keep addresses out with `block add`, and remove this line"
        )))
    }

    fn check(&self, taken: impl Iterator<Item = (Range, usize)>, purpose: Purpose) -> Result<(), String> {
        if let Some(line) = self.unmarked_at.filter(|_| self.has_marked_rows) {
            return Err(at_line(line)("other lines have a verdict, and the words of this one may say the opposite; give it one too, or remove the line".into()));
        }
        let mut taken = taken.peekable();
        self.check_names(taken.peek().map(|(_, line)| *line))?;
        let merged = Range::merged(self.opposed.iter().map(|(range, _)| *range));
        let Some((range, taken_at)) = taken.find(|(range, _)| range.overlaps_any(&merged)) else {
            return Ok(());
        };
        let Some((other, line)) = self.opposed.iter().find(|(other, _)| other.overlaps(range)) else { return Ok(()) };
        Err(at_line(*line)(match purpose {
            Purpose::Blocks => {
                format!("{other} is allowed, but {range} on line {taken_at} would block it; remove one of the two")
            }
            _ => format!(
                "{other} is denied, but {range} on line {taken_at} would admit it; keep it out with `block add`, and remove this line"
            ),
        }))
    }
}
