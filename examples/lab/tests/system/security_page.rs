//! `docs/reference/security.md` stays true to the tests that it cites.

use std::fs;
use std::path::Path;

use anyhow::Result;

const PAGE: &str = include_str!("../../../../docs/reference/security.md");
/// Where the tests that `make test` runs are.
const FOLDERS: [&str; 4] = ["spec", "tyler-agent", "tyler-server", "examples/lab/tests/system"];

fn collect_tests(path: &Path, names: &mut Vec<String>) -> Result<()> {
    if path.is_dir() {
        for entry in fs::read_dir(path)? {
            collect_tests(&entry?.path(), names)?;
        }
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        let source = fs::read_to_string(path)?.replace("#[tokio::test", "#[test");
        let functions = source.split("#[test").skip(1).filter_map(|rest| rest.split_once("fn ")?.1.split_once('('));
        names.extend(functions.map(|(name, _)| name.to_owned()));
    }
    Ok(())
}

#[test]
fn every_defence_names_tests_that_exist() -> Result<()> {
    let mut tests = Vec::new();
    for folder in FOLDERS {
        collect_tests(&Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(folder), &mut tests)?;
    }
    let tables = PAGE.split("| defence | shown by |\n| --- | --- |\n").skip(1);
    let rows: Vec<&str> = tables.flat_map(|table| table.lines().take_while(|line| line.starts_with('|'))).collect();
    assert!(!rows.is_empty(), "the page has no table of defences");
    for row in rows {
        for cited in row.split('|').nth(2).unwrap_or_default().split(',') {
            let name = cited.trim().trim_matches('`');
            assert!(tests.iter().any(|test| test == name), "no test is named {name:?}, in {row}");
        }
    }
    Ok(())
}
