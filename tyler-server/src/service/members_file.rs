//! The members file: `email` or `sso-name=email` a line.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tyler_settings::text;
use tyler_spec::quoted;

use crate::access::oidc::freed_in_words;
use crate::access::{Actor, Edit, Email};
use crate::config::sso::{MAX_NAME, is_name};
use crate::service::Service;

const MAX_BYTES: u64 = 16 << 20;

/// Makes the members agree with the file, if there is one. Any fault is logged, and leaves them as they are.
pub async fn reconcile_members_file(service: &Arc<Service>) {
    let Some(path) = service.settings.sso.members_file.clone() else { return };
    match reconcile(service, path).await {
        Ok((added, removed)) => tracing::info!(added, removed, "applied the members file"),
        Err(problem) => tracing::error!("MEMBERS_FILE was not applied, so nobody was added or removed: {problem}"),
    }
}

async fn reconcile(service: &Arc<Service>, path: PathBuf) -> Result<(usize, usize), String> {
    let read = move || parse(&text::read(&path, MAX_BYTES)?).map_err(|fault| format!("{}: {fault}", path.display()));
    let listed = tokio::task::spawn_blocking(read).await.map_err(|error| error.to_string())??;
    let follow = move |edit: &mut Edit| {
        let freed = listed.keys().filter(|email| edit.state.word_on(edit.policy, email).is_some());
        Ok((freed_in_words(&Vec::from_iter(freed.cloned())), edit.follow_members_file(&listed)?))
    };
    let (freed, counts) = service.change(Actor::server(), follow).await.map_err(|error| error.to_string())?;
    freed.inspect(|freed| tracing::warn!("by the members file, {freed}"));
    Ok(counts)
}

/// Each member, with their name at the proxy if that is not their email.
fn parse(content: &str) -> Result<BTreeMap<Email, Option<String>>, String> {
    let (mut listed, mut owners) = (BTreeMap::new(), BTreeMap::new());
    for (number, line) in text::lines(content) {
        let (email, name) = parse_line(line).map_err(|fault| format!("line {number}: {fault}"))?;
        let known_as = name.clone().unwrap_or_else(|| email.to_string());
        if let Some(other) = owners.insert(known_as, email.clone()).filter(|other| *other != email) {
            return Err(format!("line {number}: an earlier line gives this name to {other}; keep one of the two"));
        }
        if listed.insert(email.clone(), name.clone()).is_some_and(|earlier| earlier != name) {
            return Err(format!("line {number}: an earlier line gives {email} another name; keep one of the two"));
        }
    }
    // An empty file is far more often a failed export than a wish to be rid of everyone.
    if listed.is_empty() {
        return Err("it lists nobody; to remove everyone else, leave an admin's line in it".into());
    }
    Ok(listed)
}

fn parse_line(line: &str) -> Result<(Email, Option<String>), String> {
    let Some((name, email)) = line.split_once('=') else { return Ok((line.parse()?, None)) };
    let (name, email): (_, Email) = (name.trim(), email.parse()?);
    if !is_name(name) {
        return Err(format!("{} is not a name; use 1 to {MAX_NAME} ASCII characters and no comma", quoted(name)));
    }
    let name = (!name.eq_ignore_ascii_case(email.as_str())).then(|| name.to_owned());
    Ok((email, name))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_spaces_and_repeated_lines_are_harmless() {
        let listed = parse("# staff\r\nA@example.com\r\n\r\n b@github = b@example.com\na@example.com").unwrap();
        let listed: Vec<_> = listed.iter().map(|(email, name)| (email.as_str(), name.as_deref())).collect();
        assert_eq!(listed, [("a@example.com", None), ("b@example.com", Some("b@github"))]);
    }

    #[test]
    fn a_bad_or_contradicting_line_is_named() {
        for line in ["b", "b=", "=b@example.com", "b,c=b@example.com", "a=b@example.com", "a@example.com"] {
            let fault = parse(&format!("a=a@example.com\n\n{line}")).unwrap_err();
            assert!(fault.starts_with("line 3: "), "{line}: {fault}");
        }
    }
}
