//! What headers, headings and comments above the rows do to them.

use super::*;

#[test]
fn a_header_that_names_both_answers_takes_words_and_refuses_flags() {
    for header in [
        "Allow/Deny",
        "AllowOrDeny",
        "allow_block",
        "Allow & Deny",
        "active_inactive",
        "Active or Inactive",
        "Status (1=active 0=disabled)",
        "Status (0 = disabled)",
        "Access (if not leave blank)",
    ] {
        assert_eq!(
            ranges(&format!("IP,{header}\n192.0.2.7,allowed\n203.0.113.7,denied")).as_deref(),
            Ok("192.0.2.7/32")
        );
        for flag in ["yes", "N", "0", "x"] {
            assert_refused_at(ranges, &[(&format!("IP,{header}\n203.0.113.7,{flag}"), 2)]);
            assert_refused_at(emails, &[(&format!("Email,{header}\neve@example.net,{flag}"), 2)]);
        }
    }
    let texts = ["IP,Blocked (no/yes)\n192.0.2.7,no\n203.0.113.7,yes", "IP,Active (Y/N)\n192.0.2.7,Y\n203.0.113.7,N"];
    assert_read_as(ranges, "192.0.2.7/32", &texts);
    assert_read_as(ranges, "192.0.2.7/32", &["IP,Enabled (true/false)\n192.0.2.7,true\n203.0.113.7,false"]);
    assert_refused_at(ranges, &[("IP,True/False\n192.0.2.7,true\n203.0.113.7,false", 2)]);
}

#[test]
fn a_header_with_a_number_sign_reads_as_it_does_without() {
    for (header, rows) in [
        ("Ticket #,Public IP,Owner,Revoked", "A1,192.0.2.1,Office,\nA2,192.0.2.9,Bob,X"),
        ("Ticket #,Public IP,Owner,Approved", "A1,192.0.2.1,Office,X\nA2,192.0.2.9,Bob,"),
        ("Store #,WAN IP,Gateway,DNS", "12,192.0.2.2,192.0.2.1,198.51.100.53"),
        ("Name,Store #,WAN IP", "Leeds,12,192.0.2.1"),
        ("#\tName\tIP\tOld IP", "1\tOffice\t192.0.2.1\t203.0.113.7"),
        ("#\tName\tIP\tList", "1\tOffice\t192.0.2.1\tdb"),
        ("#\tName\tIP\tAdded", "1\tOffice\t192.0.2.1\t2024-01-05"),
        ("#\tOwner\tPublic IP\tRevoked", "1\tAl\t192.0.2.1\t\n2\tBob\t192.0.2.9\tX"),
        ("Employee #,Name,User Principal Name,Terminated", "101,Al,al@example.com,\n102,Bob,bob@example.com,X"),
        ("Employee #\tName\tUsername\tManager", "101\tAl\ta@example.com\tboss@example.net"),
        ("#\tName\tEmail\tParent Email", "1\tAl\tal@example.com\tmum@example.net"),
    ] {
        assert_read_alike(&format!("{header}\n{rows}"), &format!("{}\n{rows}", header.replace('#', "Nr")));
    }
    for text in [
        "login,disabled\na@example.com,\nb@example.com,1",
        "host,name,disabled\n192.0.2.1,Office,\n192.0.2.9,Bob,X",
        "user,manager\na@example.com,boss@example.net",
        "name,email,recovery email\nAl,a@example.com,mum@example.net",
        "name,ip,old ip\nOffice,192.0.2.1,203.0.113.7",
        "ip,list\n192.0.2.1,db",
        "name,email,recovery email\nAl,a@example.com,\nBo,b@example.com,mum@example.net",
        "name,ip,old ip\nOffice,192.0.2.1\nLab,192.0.2.2,203.0.113.7",
        "banned email,name\nbob@example.com,Bob",
        "Denied IPs,Comment\n203.0.113.7,Bob",
        "IP addresses, name, is blocked\n192.0.2.7, Bob,\n203.0.113.7, Al, 1",
        "ip, access level\n192.0.2.1, full\n203.0.113.7, none",
        "ip, allowed ports\n192.0.2.1, any\n203.0.113.7, ssh",
        "ip, end date\n192.0.2.1, permanent\n203.0.113.7, 2020-01-31",
        "WAN IP, disabled\n192.0.2.1,\n203.0.113.7, 1",
    ] {
        ["#", "# ", "# Kept by hand, daily\n#"]
            .iter()
            .for_each(|mark| assert_read_alike(&format!("{mark}{text}"), text));
    }
    assert_read_alike("Offices # north, south\n192.0.2.1, Office", "192.0.2.1, Office");
}

#[test]
fn an_opening_comment_changes_nothing() {
    let comments = "IP addresses, admin access/IP allowlist, updated daily/VPN access, London region/Allowlist, production/\
        Panel access, IT department/Updated 2024-01-05, by Bob/Acme Ltd, IP allowlist/Office IPs | admin access/\
        Members, by invitation/IP allowlist/IP address list/Office IP access/Addresses that may reach staging/\
        Do not edit/Removed: 12/IP addresses allowed access/Do not remove/Old office/Temporary access";
    for comment in comments.split('/') {
        for rows in [
            "192.0.2.1,Office\n192.0.2.2,Warehouse 1",
            "192.0.2.1 Office 1\n192.0.2.2 Building F ; proxy 1",
            "192.0.2.1 | Office",
            "192.0.2.1,Office\n203.0.113.7,until 2020-01-31",
            "a@example.com, b@example.com",
            "Al,a@example.com",
            "a@example.com,Al\neve@example.net,left",
        ] {
            assert_read_alike(&format!("# {comment}\n{rows}"), rows);
        }
    }
}

#[test]
fn a_heading_that_says_no_holds_until_the_next_entry_or_heading() {
    let headings = "Blocked\n# ------/Blocked\n#\n# added by Bob/Block list/Do not allow/No longer allowed/Denied clients/\
        Revoked access/Blocked (abuse)/Former employees/Old addresses/Disabled accounts/Leavers";
    for heading in headings.split('/') {
        assert_refused_at(ranges, &[(&format!("192.0.2.7\n\n# {heading}\n203.0.113.7"), 3)]);
        assert_refused_at(emails, &[(&format!("a@example.com\n# {heading}\neve@example.net"), 2)]);
        for rest in [
            "# Allowed\n192.0.2.7",
            "# 203.0.113.7\n192.0.2.7",
            "allow 192.0.2.7;",
            "Require ip 192.0.2.7",
            "\n####\n# Home\n192.0.2.7",
        ] {
            assert_read_as(ranges, "192.0.2.7/32", &[&format!("# {heading}\n{rest}")]);
        }
    }
    assert_refused_at(ranges, &[("# Blocked\nIP,Name\n203.0.113.7,Bob", 1)]);
}

#[test]
fn an_end_in_a_comment_is_reported() {
    for text in [
        "192.0.2.9 # expires 2020-01-31",
        "192.0.2.9\t# valid to 2020-01-31",
        "192.0.2.9 ; ends 2020-01-31",
        "192.0.2.9 // remove after 2020-01-31",
        "# until 2020-01-31\n192.0.2.9",
    ] {
        let notes = read_grants(text, &[]).unwrap().notes;
        assert!(notes.len() == 1 && notes[0].starts_with("line 1: the end in its comment is not kept"), "{text}");
    }
    assert!(members("a@example.com # until 2020-01-31", Context::at(NOW)).unwrap().notes[0].contains("not kept"));
    assert!(read_grants("# Do not edit; made 2020-01-31\n192.0.2.9", &[]).unwrap().notes.is_empty());
}

fn assert_read_alike(text: &str, plain: &str) {
    let read = |text: &str| (grants(text).ok(), emails(text).ok());
    assert_eq!(read(text), read(plain), "{text}");
}

#[test]
fn flags_headings_and_exceptions_beside_the_rows_are_not_lost() {
    let printed = " #   LIST      ADDRESS\n 0   office    192.0.2.1\n 1 X office    203.0.113.7";
    assert_refused_at(
        ranges,
        &[
            (printed, 3),
            ("IP Name Active\n192.0.2.1 Office Y\n192.0.2.9 Bob N", 1),
            ("# ip name enabled\n192.0.2.9 Bob Jones 0", 1),
            ("IP Address Active Name\n203.0.113.7 N Bob", 1),
            ("Public IP Name Status\n203.0.113.7 Al I", 1),
            ("# IP Name Is Active\n203.0.113.7 Bob N", 1),
            ("IP Name Whitelist\n203.0.113.7 Bob N", 1),
            ("IP Name Days\n192.0.2.9 Bob 7", 1),
            ("192.0.2.7 DUNNO\n192.0.2.0/24 OK", 1),
            ("192.0.2.7\n\n## Blocked\n\n203.0.113.7", 3),
        ],
    );
    assert_refused_at(emails, &[("a@example.com\n# Banned users\neve@example.net", 2)]);
    assert_refused_at(
        |text| blocks(text, Context::at(NOW)),
        &[
            (printed, 3),
            ("192.0.2.1 DUNNO\n192.0.2.0/24 REJECT", 1),
            ("203.0.113.0/24 1;\n192.0.2.7 0;", 2),
            ("203.0.113.0,24,Scanner", 1),
            ("ip,size\n203.0.113.0,256", 2),
            ("# Whitelist\n192.0.2.7", 1),
        ],
    );
    assert_read_as(
        ranges,
        "192.0.2.7/32",
        &[
            "# Blocked\n# 203.0.113.7\n192.0.2.7",
            "# Blocked\ndeny 203.0.113.7;\nallow 192.0.2.7;",
            "IP allow list\n192.0.2.7 Room 4",
        ],
    );
    assert!(ranges("203.000.113.000 - 203.000.113.255").unwrap_err().contains("leading zeros"));
}
