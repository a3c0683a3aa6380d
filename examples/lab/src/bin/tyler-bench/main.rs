//! `make bench`: Tyler and its peers, measured in turns in the lab. `docs/internals/performance.md` gives the method.

mod agent;
mod bulk;
mod change;
mod check;
mod door;
mod fleet;
mod machine;
mod proxy;
mod rounds;
mod stage;
mod table;

use std::env;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use table::Row;
use tyler_lab::catch_interrupts;

type Measure = (&'static str, fn() -> Result<Vec<Row>>);

/// Each measure makes a lab of its own and returns its rows of the table.
const MEASURES: &[Measure] = &[
    ("door", door::measure),
    ("agent", agent::measure),
    ("change", change::measure),
    ("fleet", fleet::measure),
    ("bulk", bulk::measure),
    ("check", check::measure),
    ("proxy", proxy::measure),
];

fn main() -> ExitCode {
    catch_interrupts();
    match choose(&env::args().skip(1).collect::<Vec<_>>()).and_then(|measures| run(&measures)) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("tyler-bench: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// The measures with these names, or all of them if none is named.
fn choose(names: &[String]) -> Result<Vec<Measure>> {
    if names.is_empty() {
        return Ok(MEASURES.to_vec());
    }
    let find = |name: &str| {
        MEASURES.iter().copied().find(|(known, _)| *known == name).with_context(|| {
            let known: Vec<_> = MEASURES.iter().map(|(known, _)| *known).collect();
            format!("no measure is called {name:?}; choose from {}", known.join(", "))
        })
    };
    names.iter().flat_map(|list| list.split(',')).map(find).collect()
}

/// A measure that fails does not cost the figures of the others.
fn run(measures: &[Measure]) -> Result<()> {
    if cfg!(debug_assertions) {
        eprintln!("This is a debug build; take figures from `make bench` only.");
    }
    println!("{}", machine::describe()?);
    let (mut rows, mut failed) = (Vec::new(), Vec::new());
    for (name, measure) in measures {
        ensure!(!tyler_lab::interrupted(), "interrupted");
        eprintln!("Measuring {name}");
        match measure() {
            Ok(measured) => rows.extend(measured),
            Err(error) => {
                eprintln!("{name} failed: {error:#}");
                failed.push(*name);
            }
        }
    }
    print!("\n{}", table::render(&rows));
    ensure!(failed.is_empty(), "no figures for {}", failed.join(", "));
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_measure_is_refused_with_the_known_names() {
        let error = choose(&["proxy,nonsense".to_owned()]).expect_err("an unknown name").to_string();
        assert!(error.contains("\"nonsense\"") && error.contains("proxy"), "{error}");
    }
}
