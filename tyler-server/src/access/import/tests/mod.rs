mod above_rows;
mod member_files;
mod names;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::access::testing::new_range;

/// 2026-12-21 02:26:40 UTC.
const NOW: Seconds = 1_797_820_000;

fn emails(text: &str) -> Result<String, String> {
    emails_with(text, &[])
}

fn emails_with(text: &str, columns: &[&str]) -> Result<String, String> {
    let columns: &Vec<Choice> = &columns.iter().map(|choice| choice.parse().unwrap()).collect();
    let found = members(text, Context { now: NOW, columns })?;
    Ok(found.items.iter().map(|email| email.as_str()).collect::<Vec<_>>().join(" "))
}

fn read_grants(text: &str, columns: &[&str]) -> Result<Imported<crate::access::NewRange>, String> {
    let columns: &Vec<Choice> = &columns.iter().map(|choice| choice.parse().unwrap()).collect();
    super::grants(text, Context { now: NOW, columns }, |cidr| new_range(&cidr.to_string(), None))
}

fn grants(text: &str) -> Result<Vec<String>, String> {
    let found = read_grants(text, &[])?.items.into_iter();
    Ok(found.map(|range| format!("{} {} {:?} {}", range.cidr, range.list, range.seconds, range.label)).collect())
}

fn ranges(text: &str) -> Result<String, String> {
    Ok(read_grants(text, &[])?.items.iter().map(|range| range.cidr.to_string()).collect::<Vec<_>>().join(" "))
}

fn assert_refused_at<T: std::fmt::Debug>(read: impl Fn(&str) -> Result<T, String>, cases: &[(&str, usize)]) {
    let is_wrong =
        |(text, line): &&(&str, usize)| !read(text).is_err_and(|it| it.starts_with(&format!("line {line}:")));
    let wrong: Vec<_> = cases.iter().filter(is_wrong).map(|(text, _)| (text, read(text))).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
}

fn assert_read_as(read: impl Fn(&str) -> Result<String, String>, wanted: &str, texts: &[&str]) {
    let wrong: Vec<_> =
        texts.iter().map(|text| (text, read(text))).filter(|(_, got)| got.as_deref() != Ok(wanted)).collect();
    assert!(wrong.is_empty(), "{wrong:#?}");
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
        "203.0.113.9 - 203.0.113.1",
        "203.0.113.0 255.255.255.0",
    ] {
        assert!(grants(&format!("{bad}\n198.51.100.1")).unwrap_err().starts_with("line 1:"), "{bad}");
    }
}

#[test]
fn a_label_in_an_old_code_page_is_left_out_and_reported() {
    let imported = read_grants("203.0.113.7,B\u{fffd}ro", &[]).unwrap();
    assert_eq!((imported.items, imported.notes.len()), (vec![new_range("203.0.113.7", None)], 1));
}

#[test]
fn a_denied_or_commented_address_is_left_out() {
    assert_read_as(
        ranges,
        "192.0.2.0/24",
        &[
            "allow 192.0.2.0/24;\ndeny 203.0.113.7;",
            "deny 203.0.113.7;\n  allow 192.0.2.0/24; # office\n  deny  all;",
            "Order deny,allow\nDeny from all\nAllow from 192.0.2.0/24",
            "Require ip 192.0.2.0/24\nRequire not ip 203.0.113.7",
            "ufw allow from 192.0.2.0/24\nufw deny from 203.0.113.7",
            "192.0.2.0/24 OK\n203.0.113.7 REJECT",
            "192.0.2.0/24,allow\n203.0.113.7,deny",
            "Action,Source\nallow,192.0.2.0/24\nDROP,203.0.113.7",
            "ip,type\n192.0.2.0/24,whitelist\n203.0.113.7,blacklist",
            "ip;enabled\n192.0.2.0/24;TRUE\n203.0.113.7;FALSE",
            "IP ; Status\n192.0.2.0/24 ; active\n203.0.113.7 ; deny",
            "ip,blocked\n192.0.2.0/24,\n203.0.113.7,x",
            "ip,room,status\n192.0.2.0/24,Room #4,active\n203.0.113.7,Room #5,revoked",
            "IP,Expiry date\n192.0.2.0/24,never\n203.0.113.7,2020-01-31",
            ";203.0.113.7\n192.0.2.0/24",
            "192.0.2.0/24 ; was 203.0.113.7",
            "; A list, of 2026; see https://example.com/list.txt\n; Expires: Tue, 22 Dec 2026\n192.0.2.0/24 ; SBL1",
            "// 203.0.113.7\n192.0.2.0/24 // 203.0.113.8, 203.0.113.9",
            "192.0.2.0/24,Office # old, 203.0.113.7",
            "Name;IP\n;192.0.2.0/24\n; 203.0.113.7\n;Old;203.0.113.8",
            "#,Name,IP,Blocked\n# staff\n1,Bo,192.0.2.0/24,\n2,Eve,203.0.113.7,x",
            "IP,Ticket #,Date added to the list,Blocked\n192.0.2.0/24,4\n203.0.113.7,5,,x",
            "# ip,label,blocked\n# from the router\n192.0.2.0/24,Office\n203.0.113.7,Guest,x",
            "# Cloudflare, IPv4\n192.0.2.0/24,Cloudflare",
            "IP,Billing expired\n192.0.2.0/24,no\n203.0.113.7,yes",
            "#,Name,IP,Blocked\n1,Bo,192.0.2.0/24,\n2,Eve,203.0.113.7,x",
            "| # | IP | Blocked |\n|---|---|---|\n| 1 | 192.0.2.0/24 | |\n| 2 | 203.0.113.7 | x |",
            "IP,Ticket #,Blocked\n192.0.2.0/24,4,\n203.0.113.7,5,x",
            "# Offices, by city\n192.0.2.0/24,Berlin",
            "ip,list\n192.0.2.0/24,whitelist\n203.0.113.7,blacklist",
            "allow 192.0.2.0/24; deny all;",
            "Order allow,deny\nAllow from 192.0.2.0/24",
            "ip,Granted on,Start date\n192.0.2.0/24,2024-01-01,01/02/2020",
            "ip,Login enabled\n192.0.2.0/24,yes\n203.0.113.7,no",
            "ip,Not allowed\n192.0.2.0/24,no\n203.0.113.7,yes",
            "ip,Blacklisted\n192.0.2.0/24,0\n203.0.113.7,1",
            "ip,Access denied\n192.0.2.0/24,\n203.0.113.7,TRUE",
            "ip;activo\n192.0.2.0/24;VERDADERO\n203.0.113.7;FALSO",
            "ip,Date (expiry)\n192.0.2.0/24,\n203.0.113.7,31 Jan 2020",
            "192.0.2.0/24\n203.0.113.7 nomatch",
            "192.0.2.0/24 OK\n203.0.113.7 DEFER",
            "ip,netmask\n192.0.2.0,255.255.255.0",
            "IP;Maske\n192.0.2.0;24",
            "```text\n192.0.2.0/24\n```",
            "IP            Created     Expires\n192.0.2.0/24  2020-01-01\n203.0.113.7               2020-01-31",
        ],
    );
}

#[test]
fn plain_labels_and_harmless_columns_are_no_reason_to_refuse() {
    assert_read_as(
        ranges,
        "192.0.2.7/32",
        &[
            "192.0.2.7 Office",
            "192.0.2.7;Office",
            "192.0.2.7 - Mum's house (Block B), 2nd floor",
            "Main office: 192.0.2.7",
            "office,192.0.2.7",
            "1,Port Elizabeth,192.0.2.7",
            "Allowed addresses\n- 192.0.2.7",
            "ip\n192.0.2.7 since 2020-01-31",
            "Site,Source IP,Owner,Created,State,Ticket\nHQ,192.0.2.7,al@example.com,31/01/2020,CA,4711",
            "| Name | IP |\n|---|---|\n| Office | 192.0.2.7 |",
            "ip,port,protocol\n192.0.2.7,any,*",
            "ALLIANZ 192.0.2.7",
            "ufw allow from 192.0.2.7 to any",
            "CIDR block,approved by,End user,Access reason,Last reviewed,floor,Department,State\n192.0.2.7,Al,Bo,VPN,2020-01-31,0,Abuse,ON",
        ],
    );
}

#[test]
fn everyday_words_may_stand_in_a_label() {
    let labels = "Don's house|Till Meyer|Port of Hamburg|Left wing|Drop-in centre|12 bis|Off-site backup|read-only replica|\
                  Temp sensor|Non-profit|3d printer|Spam filter|INC-20240117|Office [Berlin]|Bo <bo@example.com>|old laptop|Al Black|\
                  May 5th Street|12 March Road|450 Main Street";
    for label in labels.split('|') {
        for text in [
            format!("192.0.2.7 {label}"),
            format!("ip,label\n192.0.2.7,{label}"),
            format!("IP   # one per line\n192.0.2.7  {label}"),
        ] {
            assert_eq!(grants(&text), Ok(vec![format!("192.0.2.7/32 default None {label}")]));
        }
    }
}

#[test]
fn what_may_change_a_ranges_meaning_is_refused_with_its_line() {
    assert_refused_at(
        ranges,
        &[
            ("allow 192.0.2.0/24;\ndeny 192.0.2.7;", 2),
            ("ip,status\n192.0.2.7,banned\n192.0.2.0/24,active", 2),
            ("deny all;\nallow 192.0.2.7;", 2),
            ("allow 192.0.2.7;\nallow all;", 2),
            ("allow 192.0.2.0/24 ; deny 192.0.2.7 ;", 1),
            ("allow 192.0.2.0/24; deny 192.0.2.7;", 1),
            ("Allow 192.0.2.7\nStoppa 203.0.113.7", 2),
            ("Blocked addresses\n203.0.113.7", 1),
            ("[banned]\n203.0.113.7", 1),
            ("geo $visitor {\n203.0.113.7 1;\n}", 1),
            ("/*\n203.0.113.7\n*/", 1),
            ("192.0.2.7\nOld ones\n203.0.113.7", 2),
            ("192.0.2.7\n!203.0.113.7", 2),
            ("192.0.2.0/24 except 192.0.2.7", 1),
            ("192.0.2.0/24 !192.0.2.7", 1),
            ("-A INPUT -s 203.0.113.7 -j DROP", 1),
            ("ip saddr 203.0.113.7 drop", 1),
            ("ufw allow from 192.0.2.7 to any port 22", 1),
            ("22/tcp  ALLOW  192.0.2.7", 1),
            ("ALL: 203.0.113.7", 1),
            ("acl guests src 203.0.113.7", 1),
            ("203.0.113.7 do not allow", 1),
            ("203.0.113.7,no", 1),
            ("203.0.113.7 until Friday", 1),
            ("203.0.113.7,2020-01-31", 1),
            ("203.0.113.7 Guest, 31 Jan 2020", 1),
            ("203.0.113.7 30d", 1),
            ("192.0.2.0,192.0.2.255", 1),
            ("192.0.2.10 to 192.0.2.20", 1),
            ("192.0.2.10 - 20", 1),
            ("192.0.2.0,24", 1),
            ("192.0.2.0 0.0.0.255", 1),
            ("192.0.2.7 - 192.168.1.5", 1),
            ("ip,note\n192.0.2.9,was 203.0.113.7", 2),
            ("ip,status\n192.0.2.7,challenge", 2),
            ("ip,active\n192.0.2.7,yes\n203.0.113.7,", 3),
            ("ip,port\n192.0.2.7,22", 2),
            ("ip,expires\n192.0.2.7,01/02/2027", 2),
            ("ip,days\n192.0.2.7,30", 2),
            ("ip,valid from\n192.0.2.7,2027-01-01", 2),
            ("ip,tot\n192.0.2.7,2020-01-31", 2),
            ("ip,toegang\n192.0.2.7,1\n203.0.113.7,0", 2),
            ("source,destination\n192.0.2.7,203.0.113.7", 1),
            ("ip,room,status\n192.0.2.7,Room # 5,deny", 2),
            ("Guests  (March only)\n203.0.113.7  Eve", 1),
            ("Contractors  temporary\n203.0.113.7  Eve", 2),
            ("ip,name\n203.0.113.7,Eve,x", 2),
            ("203.0.113.7,Eve,x", 1),
            ("203.0.113.7\t; blocked", 1),
            ("allow 192.0.2.1 ; deny all;\nallow 192.0.2.2;", 1),
            ("Source IP   Destination IP   Action\n192.0.2.7   198.51.100.9   Allow", 1),
            ("To         Action  From\n192.0.2.1  ALLOW   Anywhere", 1),
            ("Where,Who,Enabled\n203.0.113.7,Eve\n192.0.2.7,Office,x", 2),
            ("192.0.2.7 ; Office ; active\n203.0.113.7 ; Eve ; blocked", 2),
            ("Order allow,deny\nAllow from 192.0.2.7\nDeny from all", 3),
            ("ip,Granted on,Duration\n192.0.2.7,2020-01-01,30d", 2),
            ("ip,start\n192.0.2.7,01/02/2027", 2),
            ("Blocked IP,Reason\n203.0.113.7,scans", 1),
            ("Old IP,Site\n203.0.113.7,HQ", 1),
            ("Source,Destination\nany,203.0.113.7", 1),
            ("ip,allowed\n192.0.2.0/24,yes\n192.0.2.7,no", 3),
            ("ip,Blacklist status\n203.0.113.7,active", 2),
            ("ip,type\n203.0.113.7,black", 2),
            ("ip,IsEgress\n203.0.113.7,1", 2),
            ("Block List\n203.0.113.7", 1),
            ("Bad IPs\n203.0.113.7", 1),
            ("203.0.113.7 Former Employee", 1),
            ("203.0.113.7 Pending Approval", 1),
            ("203.0.113.7 Bad Bot", 1),
            ("203.0.113.7 don't use", 1),
            ("203.0.113.7 Office (old)", 1),
            ("203.0.113.7 Till Friday", 1),
            ("203.0.113.7 550 go away", 1),
            ("203.0.113.7 30m", 1),
            ("203.0.113.7 31 janvier 2020", 1),
            ("203.0.113.7 added 2020-01-01, valid to March", 1),
            ("ip,label\n203.0.113.7,valid to 2020-01-31", 2),
            ("ip,label\n203.0.113.7,for 2 weeks", 2),
            ("ip,created,duration\n203.0.113.7,2020-01-01,30d", 2),
            ("ip,weeks\n203.0.113.7,2", 2),
            ("ip,to\n192.0.2.10,20", 2),
            ("ip,lengte\n192.0.2.0,24", 2),
            ("192.0.2.10 - 20 Office", 1),
            ("192.0.2.0,192.1.5.254", 1),
            ("192.0.2.0,192.0.2.255,198.51.100.0,198.51.100.255", 1),
            ("ufw allow from 192.0.2.7 to any app OpenSSH", 1),
            ("permit ip host 192.0.2.7 any time-range DAYS", 1),
            ("IP  Note  Expires\n203.0.113.7  2020-01-31", 2),
        ],
    );
}

#[test]
fn a_span_is_read_whole_however_it_is_split() {
    assert_read_as(
        ranges,
        "192.0.2.10/31 192.0.2.12/30 192.0.2.16/30 192.0.2.20/32",
        &[
            "192.0.2.10-192.0.2.20",
            "192.0.2.10 \u{2013} 192.0.2.20 Office",
            "192.0.2.10-20",
            "start_ip,end_ip\n192.0.2.10,192.0.2.20",
            "Name\tFrom\tTo\nOffice\t192.0.2.10\t192.0.2.20",
        ],
    );
    assert_read_as(ranges, "2001:db8::/112", &["2001:db8::-2001:db8::ffff", "network,prefix length\n2001:db8::,112"]);
}

#[test]
fn an_end_is_kept() {
    for (end, seconds) in [
        ("2026-12-22", 77_600),
        ("2026-12-21 03:26 UTC", 3560),
        ("2026-12-21T05:26:40+02:00", 3600),
        ("1797820060", 60),
        ("2h", 7200),
        ("22 Dec 2026", 77_600),
        ("2026/12/22", 77_600),
        ("22.12.2026", 77_600),
        ("12/22/2026", 77_600),
        ("2026-12-21 12:26:40 +0900", 3600),
        ("9999-01-01", 3650 * 86_400),
    ] {
        assert_eq!(
            read_grants(&format!("IP,Valid until\n192.0.2.7,{end}"), &[]).unwrap().items[0].seconds,
            Some(seconds),
            "{end}"
        );
    }
    let listed = "RANGE           LIST             OWNER           STATE    ENDS                  LABEL\n\
                  192.0.2.7/32    ssh (door only)  -               active   2026-12-21 03:26 UTC  old  Room #5 ; until May\n\
                  192.0.2.8/32    default          al@example.com  revoked  2027-01-01 00:00 UTC\n\
                  192.0.2.9/32    default          al@example.com  pending  2027-01-01 00:00 UTC\n\
                  203.0.113.0/24  default          -               active   -";
    let wanted = ["192.0.2.7/32 ssh Some(3560) old  Room #5 ; until May", "203.0.113.0/24 default None "];
    assert_eq!(grants(listed).unwrap(), wanted);
    assert_eq!(grants(&listed.replace("old  ", "\"old ")).unwrap().len(), 2);
    assert!(blocks(listed, Context::at(NOW)).unwrap_err().contains("a list of grants"));
    let found = read_grants(listed, &[]).unwrap();
    assert_eq!((found.items[0].agent.as_deref(), found.notes.len(), found.lines), (Some("door"), 2, vec![2, 5]));
    let networks = "RANGE         LIST            OWNER           STATE   ENDS  LABEL\n\
                    192.0.2.7/32  default, films  al@example.com  active  -\n\
                    192.0.2.8/32  no list         bo@example.com  active  -";
    assert_eq!(grants(networks).unwrap(), ["192.0.2.7/32 default None ", "192.0.2.7/32 films None "]);
}

#[test]
fn a_chosen_column_settles_a_doubt() {
    let file = "source,destination,port,tot\n192.0.2.7,203.0.113.7,22,2026-12-22";
    let found = read_grants(file, &["range=Source", "ignore=port", "ends=tot"]).unwrap();
    assert_eq!(found.items, [new_range("192.0.2.7", Some(77_600))]);
    assert!(read_grants(file, &["range=sorce"]).unwrap_err().contains("not in the header"));
    assert!(read_grants("192.0.2.7", &["range=ip"]).unwrap_err().contains("no header"));
    let file = "Work email,Home email\nw@example.com,h@example.com";
    assert!(emails(file).unwrap_err().contains("--column email="));
    assert_eq!(emails_with(file, &["email=Home email"]).unwrap(), "h@example.com");
    let file = "ip,except,gone\n192.0.2.0/24,,no\n198.51.100.0/24,,yes\n203.0.113.0/24,203.0.113.7,no";
    assert!(read_grants(file, &["range=ip"]).unwrap_err().starts_with("line 4:"));
    assert_eq!(read_grants(file, &["range=ip", "ignore=except", "status=gone"]).unwrap().lines, [2, 4]);
    let file = "ip,label\n192.0.2.7,until May";
    assert!(ranges(file).unwrap_err().contains("label=label") && read_grants(file, &["label=label"]).is_ok());
    for (file, remedy) in [
        ("ip,status\n192.0.2.7,odd\n203.0.113.7,banned", "write yes or no"),
        ("ip,type\n192.0.2.7,Office\n203.0.113.7,Block", "status=type"),
        ("ip,Exit date\n192.0.2.7,2020-01-31", "ends=Exit date"),
        ("ip,Allowed services\n192.0.2.7,Mail", "ignore=Allowed services"),
    ] {
        assert!(ranges(file).unwrap_err().split(';').nth(1).unwrap().contains(remedy), "{file}");
    }
    assert!("colour=x".parse::<Choice>().is_err());
}

#[test]
fn json_is_named_with_a_line_that_takes_the_entries_out() {
    let problem = ranges("{\n \"syncToken\": \"1\", \"prefixes\": [{\"ip_prefix\": \"192.0.2.0/24\"}]}").unwrap_err();
    assert!(problem.contains("JSON") && problem.contains("jq -r '.prefixes[].ip_prefix // empty'"), "{problem}");
    let file = r#"{"blocked": ["203.0.113.7"], "ipv6": ["2001:db8::/48"], "ranges": ["192.0.2.0/24"]}"#;
    assert!(ranges(file).unwrap_err().contains("jq -r '(.ranges[], .ipv6[]) // empty'"));
    assert!(ranges(r#"[{"ip": "203.0.113.7", "mode": "block"}]"#).unwrap_err().contains("say no under \"mode\""));
    assert!(emails("[\"a@example.com\"]").unwrap_err().contains("jq -r '.[] // empty' FILE | tyler-server member"));
}

#[test]
fn blocks_are_all_that_a_file_lists_or_none() {
    let blocked = |text: &str| {
        let found = blocks(text, Context::at(NOW))?.items;
        Ok(found.iter().map(|(target, _)| target.to_string()).collect::<Vec<_>>().join(" "))
    };
    assert_read_as(
        blocked,
        "SE 203.0.113.0/24",
        &[
            "; Bad networks\nSE\n203.0.113.0/24 ; SBL1",
            "SE\n203.0.113.0/24 REJECT spam\n192.0.2.8 OK partner",
            "SE\n203.0.113.0/24 REJECT\n192.0.2.8 OK\n192.0.2.9 RELAY",
            "ip,approved\nSE,no\n203.0.113.0/24,no\n192.0.2.7,yes",
            "#,IP,Blocked\n1,SE,yes\n2,203.0.113.0/24,yes\n3,192.0.2.8,no",
            "ip,type\nSE,Block\n203.0.113.0/24,Block\n192.0.2.7,Bypass",
            "<RequireAll>\nRequire all granted\nSE\nRequire not ip 203.0.113.0/24\n</RequireAll>",
            "Order Allow,Deny\nAllow from all\nSE\nDeny from 203.0.113.0/24",
            "SE\n203.0.113.0/24 invalid user admin, TCP scan",
            "SE\n203.0.113.0/24,suspended",
            "ip,allowed\nSE,no\n203.0.113.0/24,no\n192.0.2.7,yes",
            "ip,Blocked,Ban reason,Blocked by\nSE,yes,invalid,Al\n203.0.113.0/24,yes,locked,Al\n192.0.2.7,no,,",
            "Blocked\nse\ndeny 203.0.113.0/24;\nallow 192.0.2.7;\nallow all;",
            "BLOCK           ADDED                 LABEL\nSE              2026-12-21 02:26 UTC\n203.0.113.0/24  2026-12-21 02:26 UTC  banned for abuse",
        ],
    );
    assert_refused_at(
        blocked,
        &[
            ("deny 203.0.113.0/24;\nallow 203.0.113.7;", 2),
            ("Trusted addresses\n192.0.2.7", 1),
            ("ip,expires\n203.0.113.7,2027-01-31", 2),
            ("203.0.113.7\n203.0.113", 2),
            ("192.0.2.8 OK\n192.0.2.0/24 REJECT", 1),
            ("203.0.113.7 REJECT\n192.0.2.8 FRIEND", 2),
            ("Trusted IPs,Site\n192.0.2.7,HQ", 1),
            ("RU,Russia\n203.0.113.7,scans", 1),
            ("CN China\n203.0.113.7", 1),
            ("203.0.113.0\t24", 1),
        ],
    );
}

proptest! {
    #![proptest_config(Config { cases: 3000, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn whatever_is_admitted_is_what_the_file_means(choices in proptest::collection::vec(any::<u8>(), 40)) {
        strict::check(&choices);
    }
}

#[test]
fn the_files_of_that_property_are_not_all_refused() {
    assert_eq!([strict::check(&[]), strict::check(&[1, 0, 0, 0, 0, 0, 0, 0, 0, 1])], [2, 2]);
}
