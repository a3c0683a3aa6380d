//! Each program's `lib.rs` lists its modules, and each of them uses only those above it.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

const MAX_MODULES: usize = 10;

fn files_under(path: &Path) -> Result<Vec<PathBuf>> {
    if path.is_file() {
        return Ok(vec![path.into()]);
    }
    let below = fs::read_dir(path)?.map(|entry| files_under(&entry?.path())).collect::<Result<Vec<_>>>()?;
    Ok(below.concat())
}

/// The first name of each path that starts at the crate's root, in a file that lies `depth` modules below it.
fn modules_used(source: &str, depth: usize) -> BTreeSet<String> {
    let code = source.split("#[cfg(test)]\nmod tests {").next().unwrap_or_default();
    let code: String = code.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let code = code.replace(&"super::".repeat(depth), "crate::");
    let first_name = |path: &str| path.trim().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let mut used = BTreeSet::new();
    for path in code.split("crate::").skip(1) {
        let mut nesting = 0;
        for (index, character) in path.char_indices() {
            nesting += i32::from(character == '{') - i32::from(character == '}');
            match (nesting, character) {
                (0, _) => break,
                (1, '{' | ',') => _ = used.insert(first_name(&path[index + 1..])),
                _ => {}
            }
        }
        used.insert(first_name(path));
    }
    used.into_iter().filter(|name: &String| !name.is_empty()).collect()
}

#[test]
fn imports_are_found_however_they_are_written() {
    let source = "use crate::{a::{x, y}, b};\n// crate::z\nfn f() { crate::c::g(); super::super::d::g(); super::e() }\n\
                  #[cfg(test)]\nmod tests { use crate::z; }";
    assert_eq!(Vec::from_iter(modules_used(source, 2)), ["a", "b", "c", "d"]);
}

#[test]
fn each_module_uses_only_those_above_it() -> Result<()> {
    for program in ["tyler-agent", "tyler-server"] {
        let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../..").join(program).join("src");
        let lib = fs::read_to_string(root.join("lib.rs"))?;
        let order: Vec<&str> = lib.lines().filter_map(|line| line.strip_prefix("//! - `")?.split('`').next()).collect();
        assert!(order.len() <= MAX_MODULES, "{program}: {order:?}");
        let mut found = BTreeSet::new();
        for file in files_under(&root)?.into_iter().filter(|file| file.extension().is_some_and(|it| it == "rs")) {
            let path = file.strip_prefix(&root)?.with_extension("").display().to_string();
            let names: Vec<&str> = path.split('/').filter(|name| *name != "mod").collect();
            if matches!(names[..], ["lib" | "main"]) {
                continue;
            }
            found.insert(names[0].to_owned());
            if names[1..].iter().any(|name| name.ends_with("tests") || *name == "testing") {
                continue;
            }
            let above: Vec<&str> = order.iter().copied().take_while(|name| *name != names[0]).collect();
            for used in modules_used(&fs::read_to_string(&file)?, names.len()) {
                assert!(used == names[0] || above.contains(&used.as_str()), "{program}: {path} uses {used}");
            }
        }
        assert_eq!(found, order.iter().map(ToString::to_string).collect(), "{program}");
    }
    Ok(())
}
