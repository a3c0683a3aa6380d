//! Files that are built from known meanings, to check that an import admits no more than its file does.

use tyler_spec::{ListName, Range};

use super::{Context, grants, members};
use crate::access::NewRange;
use crate::access::time::Seconds;

/// 2026-12-21.
const NOW: Seconds = 1_797_820_000;
/// 2027-01-31.
const END: Seconds = 1_801_353_600;

/// What a line says of the entry `A` in it. Any `B` is never meant.
#[derive(Clone, Copy, PartialEq)]
enum Meaning {
    Admits,
    AdmitsUntilEnd,
    Denies,
    Nothing,
}
use Meaning::{Admits, AdmitsUntilEnd, Denies, Nothing};

const LINES: &[(&str, Meaning)] = &[
    ("A", Admits),
    ("A Office", Admits),
    ("allow A;", Admits),
    ("Require ip A", Admits),
    ("To: A", Admits),
    ("A # not B, nor B", Admits),
    ("A ; was B", Admits),
    ("A\t; B", Admits),
    ("A // B; B", Admits),
    ("A, was B", Admits),
    ("A (B)", Admits),
    ("\"B, the other\" <A>", Admits),
    ("A until 2027-01-31", AdmitsUntilEnd),
    ("A,2027-01-31", AdmitsUntilEnd),
    ("A;31 Jan 2027", AdmitsUntilEnd),
    ("deny A;", Denies),
    ("Deny from A", Denies),
    ("Require not ip A", Denies),
    ("!A", Denies),
    ("-A INPUT -s A -j DROP", Denies),
    ("ip saddr A drop", Denies),
    ("A REJECT", Denies),
    ("A,banned", Denies),
    ("A (blocked)", Denies),
    ("A 0;", Denies),
    ("A nomatch", Denies),
    ("A 554 go away", Denies),
    ("A Former Employee", Nothing),
    ("A old laptop", Admits),
    ("To: \"B, the other\" <A>", Admits),
    ("ALL: A", Denies),
    ("# A", Nothing),
    (";A", Nothing),
    ("  ; A, B", Nothing),
    ("//A", Nothing),
    ("/* A */", Nothing),
    ("A\t2020-01-31", Nothing),
    ("A|no", Nothing),
    ("deny all;", Nothing),
    ("", Nothing),
];

/// A header, and the values under it.
const COLUMNS: &[(&str, &[(&str, Meaning)])] = &[
    ("Status", &[("active", Admits), ("banned", Denies), ("pending", Nothing), ("on leave", Nothing)]),
    ("Action", &[("allow", Admits), ("DROP", Denies), ("challenge", Nothing)]),
    ("accountEnabled", &[("True", Admits), ("False", Nothing), ("0", Nothing)]),
    ("Disabled", &[("no", Admits), ("", Admits), ("yes", Nothing), ("x", Nothing)]),
    (
        "Expiry date",
        &[("", Admits), ("2027-01-31", AdmitsUntilEnd), ("31/01/2027", AdmitsUntilEnd), ("2020-01-31", Nothing)],
    ),
    ("Tot", &[("", Admits), ("2027-01-31", AdmitsUntilEnd), ("Jan 31, 2020", Nothing)]),
    ("Note", &[("Room #5", Admits), ("a; b, c", Admits), ("replaces B", Admits), ("do not add", Nothing)]),
    ("Login enabled", &[("yes", Admits), ("no", Nothing), ("FALSO", Nothing)]),
    ("Not allowed", &[("no", Admits), ("", Admits), ("yes", Denies)]),
    ("Suspension status", &[("none", Admits), ("active", Nothing), ("suspended", Nothing)]),
    ("Created", &[("2020-01-31", Admits)]),
];

/// Builds a file of members and one of ranges from `choices`, and panics if either admits too much.
/// Returns how many entries were admitted.
pub fn check(choices: &[u8]) -> usize {
    let range = |number: usize| format!("192.0.{}.{}", 2 * (number / 200), 1 + number % 200);
    let (file, meanings) = build(choices, &range, "IP");
    let terms = |cidr| NewRange { cidr, list: ListName::default(), seconds: None, label: String::new(), agent: None };
    let granted = grants(&file, Context::at(NOW), terms).map(|found| found.items).unwrap_or_default();
    for NewRange { cidr, seconds, .. } in &granted {
        let is_bounded = seconds.is_some_and(|seconds| NOW + seconds <= END);
        assert_meant(&file, &meanings, |number| range(number).parse::<Range>().as_ref() == Ok(cidr), is_bounded);
    }
    let email = |number: usize| format!("m{number}@example.com");
    let (file, meanings) = build(choices, &email, "E-mail");
    let added = members(&file, Context::at(NOW)).map(|found| found.items).unwrap_or_default();
    for member in &added {
        assert_meant(&file, &meanings, |number| email(number) == member.as_str(), false);
    }
    granted.len() + added.len()
}

fn assert_meant(file: &str, meanings: &[(usize, Meaning)], is_it: impl Fn(usize) -> bool, is_bounded: bool) {
    let said: Vec<Meaning> =
        meanings.iter().filter(|(number, _)| is_it(*number)).map(|(_, meaning)| *meaning).collect();
    let is_admitted = said.contains(&Admits) || (is_bounded && said.contains(&AdmitsUntilEnd));
    assert!(is_admitted && !said.contains(&Denies), "too much is admitted by:\n{file}");
}

fn build(choices: &[u8], entry: &dyn Fn(usize) -> String, header: &str) -> (String, Vec<(usize, Meaning)>) {
    let mut choices = choices.iter().map(|choice| usize::from(*choice));
    let mut next = |among: usize| choices.next().unwrap_or(0) % among;
    let fill = |text: &str, number| {
        let part = |word: &str| match word.trim_matches(|c: char| !c.is_alphabetic()) {
            "A" if word != "-A" => word.replace('A', &entry(number)),
            "B" => word.replace('B', &entry(399)),
            _ => word.to_owned(),
        };
        text.split_inclusive([' ', ',', ';', '\t', '|'])
            .map(|word| if word.starts_with("-A ") { word.into() } else { part(word) })
            .collect::<String>()
    };
    let (mut lines, mut meanings, is_sheet) = (Vec::new(), Vec::new(), next(2) == 1);
    let separator = [",", ";", "\t", "|"][next(4)];
    let columns: Vec<_> = (0..1 + next(3)).map(|_| COLUMNS[next(COLUMNS.len())]).collect();
    let (place, quotes_all) = (next(columns.len() + 1), next(2) == 1);
    let row = |mut cells: Vec<String>, entry: String| {
        cells.insert(place, entry);
        let written =
            |cell: &String| if quotes_all || cell.contains(separator) { format!("\"{cell}\"") } else { cell.clone() };
        cells.iter().map(written).collect::<Vec<_>>().join(separator)
    };
    lines.extend(is_sheet.then(|| row(columns.iter().map(|column| column.0.into()).collect(), header.into())));
    for _ in 0..1 + next(4) {
        let number = next(8);
        let (line, meaning) = if is_sheet {
            let values: Vec<_> = columns.iter().map(|(_, values)| values[next(values.len())]).collect();
            let meaning =
                [Denies, Nothing, AdmitsUntilEnd].into_iter().find(|it| values.iter().any(|value| value.1 == *it));
            let line = row(values.iter().map(|value| fill(value.0, number)).collect(), entry(number));
            if next(8) == 0 { (format!("#{line}"), Nothing) } else { (line, meaning.unwrap_or(Admits)) }
        } else {
            let (line, meaning) = LINES[next(LINES.len())];
            (fill(line, number), meaning)
        };
        lines.push(line);
        meanings.push((number, meaning));
    }
    (lines.join(["\n", "\r\n", "\n\n"][next(3)]), meanings)
}
