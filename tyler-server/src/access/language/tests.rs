use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use fluent_syntax::ast::{Entry, Resource};

use super::Language::{self, *};

type Names = BTreeSet<String>;

fn names_after(marker: &str, text: &str) -> Names {
    let name = |rest: &str| rest.chars().take_while(|c| c.is_ascii_alphanumeric() || "-_".contains(*c)).collect();
    text.split(marker).skip(1).map(name).collect()
}

/// Each message's variables.
fn messages(language: Language) -> BTreeMap<String, Names> {
    let mut messages = BTreeMap::new();
    for file in language.files() {
        for entry in fluent_syntax::parser::parse_runtime(*file).unwrap().body {
            let Entry::Message(message) = &entry else { panic!("{language:?} has more than messages: {entry:?}") };
            let id = message.id.name.to_owned();
            let text = fluent_syntax::serializer::serialize(&Resource { body: vec![entry] });
            assert!(!text.contains(['<', '&']), "pages show a message as it is written: {text}");
            assert!(messages.insert(id, names_after("$", &text)).is_none(), "{language:?} has twice {text}");
        }
    }
    messages
}

fn source_under(path: &Path) -> String {
    if path.is_dir() {
        return path.read_dir().unwrap().map(|entry| source_under(&entry.unwrap().path())).collect();
    }
    if path.ends_with("language/tests.rs") { String::new() } else { std::fs::read_to_string(path).unwrap() }
}

/// Without white space, wherever the formatter has broken a line.
fn source() -> String {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    ["src", "templates"].map(|folder| source_under(&root.join(folder))).concat().split_whitespace().collect()
}

/// The names before `=` among a macro's own arguments.
fn given(call: &str) -> Names {
    let (mut depth, mut own) = (0, String::new());
    for character in call.chars() {
        depth += i32::from("([{".contains(character)) - i32::from(")]}".contains(character));
        match depth {
            ..0 => break,
            0 => own.push(character),
            _ => {}
        }
    }
    names_after(",", &own).into_iter().filter(|name| own.contains(&format!(",{name}="))).collect()
}

#[test]
fn every_language_has_the_same_messages_with_the_same_variables() {
    let english = messages(English);
    for language in Language::ALL {
        let other = messages(language);
        let differing = english.keys().chain(other.keys()).filter(|id| english.get(*id) != other.get(*id));
        assert_eq!(differing.collect::<Vec<_>>(), [""; 0], "{language:?}");
    }
}

#[test]
fn the_code_uses_every_message_and_gives_each_its_variables() {
    let (english, source) = (messages(English), source());
    let unused = english.keys().filter(|id| !source.contains(&format!("\"{id}\"")));
    assert_eq!(unused.collect::<Vec<_>>(), [""; 0]);
    let refusals = source.split("refusal!(").skip(1).filter_map(|call| Some(call.split_once(",\"")?.1));
    let words = ["text!(\"", "markup!(\""].iter().flat_map(|start| source.split(start).skip(1));
    let calls: Vec<&str> = words.chain(refusals).collect();
    assert!(["time-ago\"", "refusal-too-long\""].iter().all(|id| calls.iter().any(|call| call.starts_with(id))));
    for (id, rest) in calls.iter().filter_map(|call| call.split_once('"')) {
        assert_eq!(english.get(id), Some(&given(rest)), "{id}");
    }
}

#[test]
fn the_best_rated_language_that_there_is_wins() {
    for (header, expected) in [
        ("de-CH,de;q=0.9,en;q=0.8", Some(German)),
        ("sv, en;q=0.3, FR-ca ; q=0.7", Some(French)),
        ("es,de", Some(Spanish)),
        ("de;q=0, sv", None),
        ("den, *, de;q=NaN, fr;q=x,,;", None),
    ] {
        assert_eq!(Language::accepted(header), expected, "{header}");
    }
}

#[test]
fn durations_take_each_languages_plural() {
    let words = Language::ALL.map(|language| language.duration(5400));
    assert_eq!(words, ["1 hour 30 minutes", "1 Stunde 30 Minuten", "1 heure 30 minutes", "1 hora 30 minutos"]);
}

#[test]
fn english_has_one_kind_of_apostrophe() {
    let lines = English.files().iter().flat_map(|file| file.lines());
    assert_eq!(lines.filter(|line| line.contains('’')).collect::<Vec<_>>(), [""; 0]);
}
