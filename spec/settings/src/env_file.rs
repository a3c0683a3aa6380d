//! Files of `NAME=value` lines. Nothing in a value is expanded.
//!
//! Not `dotenvy`: it expands `$` in passwords, refuses bare spaces, and its errors quote the line with its secret.

/// Each line's number, and its name and value. An error names the line but never its value, which may be a secret.
pub(crate) fn assignments(text: &str) -> impl Iterator<Item = (usize, Result<(String, String), String>)> {
    crate::text::lines(text).map(|(number, line)| (number, assignment(number, line)))
}

fn assignment(number: usize, line: &str) -> Result<(String, String), String> {
    let line = line.strip_prefix("export").filter(|rest| rest.starts_with([' ', '\t'])).unwrap_or(line);
    let is_name = |name: &str| !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
    let Some((name, value)) = line.split_once('=').filter(|(name, _)| is_name(name.trim())) else {
        return Err(format!("line {number} is not NAME=value; correct it or start it with #"));
    };
    let name = name.trim().to_ascii_uppercase();
    let value = unquote(value).map_err(|problem| format!("line {number}: the value of {name} {problem}"))?;
    Ok((name, value))
}

fn unquote(raw: &str) -> Result<String, &'static str> {
    let mut characters = raw.trim_start().chars();
    let closing = match characters.next() {
        Some(quote @ ('"' | '\'')) => quote,
        Some('\u{201c}') => '\u{201d}',
        Some('\u{2018}') => '\u{2019}',
        _ => {
            let comment = raw.match_indices('#').find(|(at, _)| raw[..*at].ends_with(char::is_whitespace));
            return Ok(raw[..comment.map_or(raw.len(), |(at, _)| at)].trim().to_owned());
        }
    };
    let mut value = String::new();
    loop {
        match characters.next().ok_or("lacks its closing quote")? {
            '\\' if closing == '"' && characters.as_str().starts_with(['"', '\\']) => value.extend(characters.next()),
            character if character == closing => break,
            character => value.push(character),
        }
    }
    match characters.as_str().trim_start().chars().next() {
        None | Some('#') => Ok(value),
        Some(_) if closing == '"' && raw.trim_end().ends_with('>') => Ok(raw.trim().to_owned()),
        Some(_) => Err("goes on after its closing quote; put the whole value in one pair of quotes"),
    }
}

/// One line that reads back as `value`, which has no control character.
pub fn line(name: &str, value: &str) -> String {
    if value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-+=.,:/@%".contains(&byte)) {
        format!("{name}={value}\n")
    } else if value.contains('\'') {
        format!("{name}=\"{}\"\n", value.replace('\\', "\\\\").replace('"', "\\\""))
    } else {
        format!("{name}='{value}'\n")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    fn parse(text: &str) -> Result<BTreeMap<String, String>, String> {
        assignments(text).map(|(_, assignment)| assignment).collect()
    }

    #[test]
    fn values_are_read_as_shells_and_people_write_them() {
        for (line, value) in [
            ("NAME=inet filter", "inet filter"),
            ("export name = smtp    # smtp | log", "smtp"),
            ("NAME=   # nothing yet", ""),
            ("NAME=pass#word$HOME==", "pass#word$HOME=="),
            (r#"NAME="a \"b\" # c" # d"#, r#"a "b" # c"#),
            (r"NAME='C:\new'", r"C:\new"),
            ("NAME=\u{201c}typed\u{201d}", "typed"),
            (r#"NAME="Home" <door@example.com>"#, r#""Home" <door@example.com>"#),
        ] {
            assert_eq!(parse(line).unwrap()["NAME"], value, "{line}");
        }
    }

    #[test]
    fn a_value_reads_back_as_it_was_written() {
        for value in ["a.test, b.test # c", "it's \"$x\" \\", "'quoted'", "\u{201c}a", "http://me:p%40@proxy:3128"] {
            assert_eq!(parse(&line("NAME", value)).unwrap()["NAME"], value);
        }
    }

    #[test]
    fn a_bad_line_is_named_without_its_value() {
        for text in ["# note\n\nKEY=\"hush", "A=1\r\n\r\nhush", "A=1\r\rKEY='hush' more"] {
            let problem = parse(text).unwrap_err();
            assert!(problem.starts_with("line 3") && !problem.contains("hush"), "{problem}");
        }
    }
}
