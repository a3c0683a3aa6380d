//! The email addresses of vCards.

use tyler_spec::quoted;

use super::sheet::with_plain_line_ends;
use super::{Imported, Purpose, at_line, labels, members};
use crate::access::Email;

pub fn is_one(text: &str) -> bool {
    text.trim_start().get(..11).is_some_and(|start| start.eq_ignore_ascii_case("BEGIN:VCARD"))
}

pub fn read(text: &str, found: &mut Imported<Email>) -> Result<(), String> {
    // The line of the open card, and how many addresses there were before it.
    let mut card: Option<(usize, usize)> = None;
    let mut doubt_of_card = None;
    let is_comment = |property: &str| property.trim_start().starts_with(['#', ';']) || property.starts_with("//");
    for (line, property) in unfolded(text).into_iter().filter(|(_, property)| !is_comment(property)) {
        let problem = at_line(line);
        let mut in_quotes = false;
        let ends_name = |c: char| {
            in_quotes ^= c == '"';
            c == ':' && !in_quotes
        };
        let (name, value) = property.split_once(ends_name).unwrap_or((&property, ""));
        let name = name.split(';').next().and_then(|name| name.rsplit('.').next()).unwrap_or_default();
        match (name.trim().to_ascii_uppercase().as_str(), card) {
            ("BEGIN", None) => card = Some((line, found.items.len())),
            ("BEGIN", Some(_)) => return Err(problem("a card begins inside another; mend or remove it".into())),
            (_, None) => return Err(problem(format!("{} stands outside any card; remove it", quoted(&property)))),
            ("END", Some((start, before))) => {
                card = None;
                if let Some(doubt) = doubt_of_card.take().filter(|_| found.items.len() > before) {
                    return Err(doubt);
                }
                if found.items.len() == before {
                    found.note(format!("line {start} was left out, as that card has no email address"));
                }
            }
            ("EMAIL", _) if !value.trim().is_empty() => found.add(line, members::email(value).map_err(problem)?)?,
            (name @ ("NOTE" | "CATEGORIES" | "FN"), _) => {
                let text = value.replace("\\n", " ");
                let doubt = if name == "FN" {
                    labels::doubtful_in_name(&text)
                } else {
                    labels::doubtful(&text, Purpose::Members)
                };
                if let Some(word) = doubt {
                    doubt_of_card.get_or_insert(problem(format!(
                        "{} may mean that this person is not to be added; remove the line or the card",
                        quoted(word)
                    )));
                }
            }
            _ => {}
        }
    }
    card.map_or(Ok(()), |(line, _)| {
        Err(at_line(line)("this card never ends; the file may be cut short, so export it again".into()))
    })
}

/// A line goes on after a leading space, or after the `=` that ends a line of quoted-printable text.
fn unfolded(text: &str) -> Vec<(usize, String)> {
    let (mut properties, mut is_quoted_printable): (Vec<(usize, String)>, _) = (Vec::new(), false);
    for (number, line) in (1..).zip(with_plain_line_ends(text).split('\n')).filter(|(_, line)| !line.trim().is_empty())
    {
        match properties.last_mut() {
            Some((_, last)) if is_quoted_printable && last.ends_with('=') => {
                last.pop();
                last.push_str(line);
            }
            Some((_, last)) if line.starts_with([' ', '\t']) => last.push_str(&line[1..]),
            _ => {
                is_quoted_printable =
                    line.split(':').next().is_some_and(|name| name.to_ascii_uppercase().contains("QUOTED-PRINTABLE"));
                properties.push((number, line.to_owned()));
            }
        }
    }
    properties
}
