use super::*;
use crate::access::testing::new_range;

fn emails(text: &str) -> Result<String, String> {
    members(text).map(|imported| imported.items.iter().map(Email::as_str).collect::<Vec<_>>().join(" "))
}

fn grants(text: &str) -> Result<Vec<String>, String> {
    let imported = ranges(text, |cidr| new_range(&cidr.to_string(), None))?;
    Ok(imported
        .items
        .iter()
        .map(|range| format!("{} {} {:?} {}", range.cidr, range.list, range.seconds, range.label))
        .collect())
}

#[test]
fn members_are_found_however_the_list_is_laid_out() {
    for text in [
        "a@example.com\nb@example.com",
        "# family, it's \"all\n\r\n A@Example.COM # first\r\n\r\n'b@example.com'\r\n",
        "a@example.com, b@example.com;",
        "\"Last, First\" <a@example.com>, \"c@example.com\" <mailto:b@example.com>",
        "sep=;\nMembers 2026;\n;\nName;E-Mail;Invited by\n\"Ren\u{fffd}e\nthe first\";a@example.com;c@example.com\nB;b@example.com;",
        "Name\tEmail Address\n\ta@example.com\nB\tb@example.com",
        "Exported for c@example.com today\nemail\na@example.com\nemail\nb@example.com",
        "Our family\nFirst,a@example.com\nSecond,b@example.com",
    ] {
        assert_eq!(emails(text).as_deref(), Ok("a@example.com b@example.com"), "{text}");
    }
}

#[test]
fn a_bad_member_line_is_named() {
    for (text, line) in [
        ("a.example.com\nb@example.com", 1),
        ("not-an-email\nb@example.com", 1),
        ("a@example.com\n\n# note\nnobody", 4),
        ("a@example.com\nfirst last@example.com", 2),
        ("name,email\nA,a@example.com\nB,", 3),
        ("a@example.com\n\"B,b@example.com\nc@example.com", 2),
        ("a@example.com\nren\u{fffd}e@example.com", 2),
    ] {
        let problem = emails(text).unwrap_err();
        assert!(problem.starts_with(&format!("line {line}:")), "{text}: {problem}");
    }
    assert!(emails("email\n").unwrap_err().contains("no email addresses"));
}

#[test]
fn an_unclosed_quote_swallows_no_line_whatever_other_quotes_there_are() {
    for rows in ["a@example.com,5\" tall,\"A\nb@example.com,B", "a@example.com,\"A\nb@example.com,\"B"] {
        let problem = emails(&format!("email,name\n{rows}")).unwrap_err();
        assert!(problem.starts_with("line 2: a quote is never closed"), "{rows}: {problem}");
    }
    let closed = "email,name\na@example.com,\"A \"\"x\"\"\ny\",\"\nz\"\nb@example.com,5\" tall";
    assert_eq!(emails(closed).as_deref(), Ok("a@example.com b@example.com"));
}

#[test]
fn ranges_come_with_their_labels_lists_and_durations() {
    assert_eq!(
        grants("Offices\n203.0.113.0/24 Main office # checked\n2001:DB8::/48,198.51.100.7\n").unwrap(),
        ["203.0.113.0/24 default None Main office", "2001:db8::/48 default None ", "198.51.100.7/32 default None "]
    );
    assert_eq!(
        grants("Note;IP Address;List;For\n\"a; b\";203.0.113.7;SSH;2h").unwrap(),
        ["203.0.113.7/32 ssh Some(7200) a; b"]
    );
}

#[test]
fn a_range_that_could_be_misread_is_refused() {
    for bad in [
        "203.0.113",
        "203.0.113.256",
        "203.0.113.7/24",
        "0.0.0.0/0",
        "203.0.113.0 /24",
        "203.0.113.1 - 203.0.113.9",
        "203.0.113.0 255.255.255.0",
    ] {
        assert!(grants(&format!("{bad}\n198.51.100.1")).unwrap_err().starts_with("line 1:"), "{bad}");
    }
    assert!(grants("cidr,expires\n203.0.113.7,2027-01-01").unwrap_err().contains("`for`"));
}

#[test]
fn a_label_in_an_old_code_page_is_left_out_and_reported() {
    let imported = ranges("203.0.113.7,B\u{fffd}ro", |cidr| new_range(&cidr.to_string(), None)).unwrap();
    assert_eq!((imported.items, imported.notes.len()), (vec![new_range("203.0.113.7", None)], 1));
}
