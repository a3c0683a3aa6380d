//! Files of members.

use super::*;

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
        ("a@example.com\n\"B,b@example.com\nc@example.com", 2),
        ("a@example.com\nren\u{fffd}e@example.com", 2),
    ] {
        let problem = emails(text).unwrap_err();
        assert!(problem.starts_with(&format!("line {line}:")), "{text}: {problem}");
    }
    for header in ["email\n", "name,email\n"] {
        assert!(emails(header).unwrap_err().contains("no email addresses"));
    }
}

#[test]
fn address_books_and_recipients_are_read_and_the_excluded_are_left_out() {
    assert_read_as(
        emails,
        "a@example.com b@example.com",
        &[
            "To: a@example.com, b@example.com",
            "To: \"Block, A\" <a@example.com>,\n Cc: B <b@example.com>",
            "a@example.com  # do not add: eve@example.net, max@example.net\nb@example.com ; eve@example.net",
            "\"eve@example.net, Eve\" <a@example.com>; b@example.com (B)",
            "First Name,Birthday,Notes,Labels,E-mail 1 - Label,E-mail 1 - Value,Phone 1 - Value\n\
         Nobody,,,* myContacts,,,+1 555 0100\nA,1990-01-31,\"likes # and\ncats\",* myContacts ::: Family,* Home,a@example.com ::: b@example.com,",
            "Name,E-mail Address,E-mail Display Name,E-mail 2 Address,Private,Anniversary\nA,a@example.com,A (a@example.com),b@example.com,False,0/0/00",
            "Members for group x\nEmail address,Nickname,Group status,Email status,Posting permissions,Join year\n\
         a@example.com,,owner,,allowed,2020\neve@example.net,,banned,,not allowed,2021\nmax@example.net,,invited,,,\nb@example.com,Ban,member,bouncing,not allowed,2022",
            "displayName,userPrincipalName,mail,accountEnabled\nA,x@example.org,a@example.com,True\nE,y@example.org,eve@example.net,False\nB,z@example.org,b@example.com,True",
            "email,contract end\na@example.com,\neve@example.net,2020-01-31\nb@example.com,",
            "a@example.com\neve@example.net,banned\nb@example.com",
            "#,Name,Email,Manager\n,Staff,,\n1,A,a@example.com,eve@example.net\n2,B,b@example.com,",
            "# Name, email\nAl, a@example.com\nb@example.com",
            "Book club, 2026\nAl, a@example.com\nb@example.com",
            "# Mail list, comma separated\na@example.com, b@example.com",
            "Email,Disabled (synced from AD),Delivery\na@example.com,no,\neve@example.net,yes,\nmax@example.net,no,banned\nb@example.com,no,",
            "#,Name,Email,Manager email\n1,A,a@example.com,eve@example.net\n2,B,b@example.com,",
            "# email,disabled\na@example.com,\neve@example.net,1\nb@example.com,",
            "Email,Email [Emergency contact]\na@example.com,eve@example.net\nb@example.com,",
            "mail,Enabled,PasswordNeverExpires,onPremisesSyncEnabled,Do not call,usageLocation\na@example.com,True,True,,yes,NO\nb@example.com,True,False,True,no,SE",
            "BEGIN:VCARD\nEMAIL:a@example.com\n#item1.EMAIL:eve@example.net\nEMAIL:b@example.com\nEND:VCARD\n# the end",
            "#, see example.com\na@example.com\nb@example.com",
            "Li, Bo <a@example.com>; Black, Al <b@example.com>",
            "BEGIN:VCARD\nNOTE:closed on Mondays\nEND:VCARD\nBEGIN:VCARD\nEMAIL:a@example.com\nEMAIL:b@example.com\nEND:VCARD",
            "To: \"eve@example.net, Eve\" <a@example.com>, b@example.com",
            "Till Meyer <a@example.com>\nDon van Dyke <b@example.com>",
            "Don,Smith,a@example.com\nJohn,F,Kennedy,b@example.com",
            "Vorname,E-Mail,Geburtstag,Gender,State,Marital status\nTill,a@example.com,31.01.1990,F,OK,single\nSkip,b@example.com,,M,ON,",
            "email,Last Sign In [READ ONLY],Timestamp,OPTIN_TIME,Last active,Hire date,Event 1 - Value\na@example.com,Never logged in,2020-01-31,2020-01-31,2020-01-31,2020-01-31,2020-01-31\nb@example.com",
            "email,status,billing-active,has-sso\na@example.com,Primary Owner,1,0\neve@example.net,Deactivated,0,0\nb@example.com,Member,0,1",
            "email,login_status,Can login,Admin approved\na@example.com,active,yes,1\neve@example.net,locked,yes,1\nmax@example.net,active,no,1\nzed@example.net,active,yes,0\nb@example.com,active,yes,1",
            "email,Situação\na@example.com,ativo\neve@example.net,inativo\nb@example.com,ativo",
            "EMAIL          ROLE    GRANTS  ADDED\na@example.com  admin   1       2026-12-21 02:26 UTC\nb@example.com  member  0       2026-12-21 02:26 UTC",
            "BEGIN:VCARD\r\nVERSION:3.0\r\nFN:A\r\nitem1.EMAIL;type=INTERNET:a@exam\r\n ple.com\r\nNOTE:knows eve@example.net\r\nEND:VCARD\r\n\
         BEGIN:VCARD\nFN:Nobody\nEND:VCARD\nbegin:vcard\nEMAIL;TYPE=\"a:b\":b@example.com\nend:vcard",
        ],
    );
    let notes =
        members("email,status\na@example.com,active\neve@example.net,banned\n,active", Context::at(NOW)).unwrap().notes;
    let wanted = [
        "line 3 (eve@example.net) was left out, as \"status\" is \"banned\"",
        "line 4 was left out, as it has no email address",
    ];
    assert_eq!(notes, wanted);
}

#[test]
fn what_may_change_who_is_meant_is_refused_with_its_line() {
    assert_refused_at(
        emails,
        &[
            ("eve@example.net, Black, Listed", 1),
            ("Do not add\neve@example.net", 1),
            ("name,email\nA,a@example.com\nBanned,\nEve,eve@example.net", 3),
            ("a@example.com\neve@example.net (left)", 2),
            ("a@example.com; do not add: Eve <eve@example.net>", 1),
            ("a@example.com\n!eve@example.net", 2),
            ("a@example.com,yes\neve@example.net,no", 1),
            ("From: Eve <eve@example.net>\nTo: a@example.com", 1),
            ("email,status\neve@example.net,on leave", 2),
            ("email,notes\neve@example.net,do not invite", 2),
            ("email,expires\neve@example.net,2027-01-31", 2),
            ("mail,userAccountControl\neve@example.net,514", 2),
            ("email,status\neve@example.net,member\neve@example.net,banned", 2),
            ("BEGIN:VCARD\nEMAIL:eve@example.net\nCATEGORIES:Blocked\nEND:VCARD", 3),
            ("BEGIN:VCARD\nEMAIL:a@example.co", 1),
            ("Name,Email,Emergency contact,Email\nA,a@example.com,Eve,eve@example.net", 1),
            ("name,email,note\nFormer members,,do not add\nEve,eve@example.net,", 2),
            ("email,department\neve@example.net,Left the company", 2),
            ("email,notes\neve@example.net,Intern 2020-01-01 - 2020-06-30", 2),
            ("Banned email,Reason\neve@example.net,rude", 1),
            ("Name,Invited by\nBo,eve@example.net", 1),
            ("Former Members\neve@example.net", 1),
            ("name,email\nEve (banned),eve@example.net", 2),
            ("name,email\nDO NOT ADD,eve@example.net", 2),
            ("email,Suspension status\neve@example.net,active", 2),
            ("BEGIN:VCARD\nFN:Eve (left)\nEMAIL:eve@example.net\nEND:VCARD", 2),
        ],
    );
}
