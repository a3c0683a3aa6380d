use super::*;

fn read(pairs: &[(&str, &str)]) -> Result<Settings, String> {
    let mut reader = Reader::from_pairs(&SETTINGS, pairs);
    let settings = Settings::read(&mut reader, true);
    reader.finish().map(|()| settings).map_err(|problems| problems.to_string())
}

#[test]
fn no_settings_at_all_make_a_local_server() {
    let settings = read(&[]).unwrap();
    assert_eq!(
        (settings.listen.to_string(), settings.base_url.as_str()),
        ("127.0.0.1:8080".into(), "http://localhost:8080")
    );
    assert!(settings.addresses.allow_private);
    assert_eq!((settings.policy.link_lifetime, settings.policy.standing_lifetime), (900, 90 * DAY));
}

#[test]
fn a_public_address_needs_a_mail_driver_and_refuses_private_visitors() {
    for url in ["https://Door.Example.com/", "http://203.0.113.1:8080"] {
        assert!(read(&[("BASE_URL", url)]).err().unwrap().contains("EMAIL_DRIVER"));
        assert!(read(&[("BASE_URL", url)]).err().unwrap().contains("none to invite"));
        assert!(!read(&[("BASE_URL", url), ("EMAIL_DRIVER", "none")]).unwrap().policy.has_mail);
        assert!(!read(&[("BASE_URL", url), ("EMAIL_DRIVER", "log")]).unwrap().addresses.allow_private);
    }
    for url in ["http://192.168.1.2", "http://nas:8080", "https://nas.home.arpa", "http://[fd00::1]"] {
        assert!(read(&[("BASE_URL", url)]).unwrap().addresses.allow_private);
    }
}

#[test]
fn every_bad_setting_is_named_at_once() {
    let pairs = [
        ("BASE_URL", "https://example.com/door"),
        ("ADMIN_EMAILS", "admin"),
        ("TRUSTED_PROXIES", "0.0.0.0/0"),
        ("IP_TTL_DAYS", "NaN"),
        ("LISTEN_ADDR", "8080"),
        ("SIGNING_KEY", "hush"),
        ("TLS_CERT", "/missing.pem"),
    ];
    let problems = read(&pairs).err().unwrap();
    assert!(pairs.iter().all(|(name, _)| problems.contains(name)) && !problems.contains("hush"), "{problems}");
}

#[test]
fn a_platform_brings_its_header_only_when_it_stands_alone() {
    assert_eq!(read(&[("TRUSTED_PROXIES", "Fly")]).unwrap().addresses.header, "fly-client-ip");
    assert!(read(&[("TRUSTED_PROXIES", "cloudflare, loopback")]).err().unwrap().contains("CLIENT_IP_HEADER"));
}

#[test]
fn a_password_is_never_set_to_travel_in_the_clear() {
    let smtp = [
        ("EMAIL_DRIVER", "smtp"),
        ("SMTP_HOST", "localhost"),
        ("SMTP_USER", "door@example.com"),
        ("SMTP_PASS", "hush"),
    ];
    assert!(read(&smtp).is_ok());
    assert!(read(&[&smtp[..], &[("SMTP_TLS", "none")]].concat()).err().unwrap().contains("in the clear"));
}

#[test]
fn the_manual_describes_every_setting() {
    let pages =
        ["guides", "reference", "internals"].map(|folder| format!("{}/../docs/{folder}", env!("CARGO_MANIFEST_DIR")));
    let pages = pages.iter().flat_map(|folder| std::fs::read_dir(folder).unwrap());
    let manual: String = pages.map(|page| std::fs::read_to_string(page.unwrap().path()).unwrap()).collect();
    let missing: Vec<_> =
        SETTINGS.iter().map(|setting| setting.name).filter(|name| !manual.contains(&format!("`{name}`"))).collect();
    assert!(missing.is_empty(), "{missing:?}");
}
