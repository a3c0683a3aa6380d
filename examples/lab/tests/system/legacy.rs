//! Moving from the Go version, with its database and its env files.

use std::fs;

use anyhow::Result;
use tyler_lab::{Finished, Host, Lab, Server, Settings, command};

use crate::scene::{PORT, Scene};

const OLD_DATABASE: &str = concat!(
    include_str!("../../../../tyler-server/tests/fixtures/go-first.sql"),
    include_str!("../../../../tyler-server/tests/fixtures/go-last.sql"),
);
const OLD_KEY: &str = "wwYwyPk-eldl-EErKDjwy0OdzdIG3_FSBcJYwhjgHvQ=";

const OLD_SERVER_SETTINGS: &str = "\
# Admin
ADMIN_EMAILS=admin@example.com,other@example.com
MAGIC_LINK_SECRET=ZXhhbXBsZSBzZWNyZXQgb2YgdGhpcnR5LXR3byBieXQ=   # for links
API_KEY_SALT=old-salt                  # for keys
EMAIL_DRIVER=resend
RESEND_API_KEY=re_example
RESEND_FROM=door@example.com
BASE_URL=https://door.example.com
HTTP_PORT=8080
GRPC_PORT=9090
TRUST_PROXY=true
TOKEN_EXPIRY_MINUTES=15
IP_TTL_DAYS=30
DATABASE_DRIVER=sqlite
DATABASE_URL=./data/app.db
";

/// Leaves `data/app.db` and `server.env` in the host's folder, and returns the database's bytes.
fn old_installation(host: &Host, more_sql: &str) -> Result<Vec<u8>> {
    fs::create_dir(host.folder().join("data"))?;
    host.write("server.env", OLD_SERVER_SETTINGS)?;
    let mut python = command("python3");
    let script = "import sqlite3, sys; db = sqlite3.connect('data/app.db'); db.executescript(sys.argv[1]); db.close()";
    python.args(["-c", script, &format!("PRAGMA journal_mode = WAL; {OLD_DATABASE} {more_sql}")]);
    host.run(python)?.success()?;
    Ok(fs::read(host.folder().join("data/app.db"))?)
}

fn run_server(host: &Host, settings: &Settings, line: &str) -> Result<Finished> {
    let arguments: Vec<&str> = ["--env-file", "server.env"].into_iter().chain(line.split(' ')).collect();
    host.run(settings.command("tyler-server", &arguments)?)
}

#[test]
fn the_old_database_env_files_and_key_admit_the_same_people() -> Result<()> {
    let scene = Scene::new()?;
    let host = &scene.server_host;
    let record =
        format!("INSERT INTO ip_records VALUES (9, 'old@example.com', '{}', datetime(), NULL)", scene.member.v4);
    let original = old_installation(host, &record)?;
    host.write("server.env", OLD_SERVER_SETTINGS.replace("DATABASE_URL=./data/app.db\n", ""))?;

    let summary = run_server(host, &Settings::default(), "import-legacy data/app.db")?.success()?;
    assert!(summary.contains("1 member, 4 live grants and 2 agents") && summary.contains("30 days"), "{summary}");

    let identity = scene.authority.certify(host)?;
    let tls = Settings::default().with("TLS_CERT", identity.certificate).with("TLS_KEY", identity.key);
    let server = host.spawn(tls.command("tyler-server", &["--env-file", "server.env"])?)?;
    host.wait_for_tcp(([127, 0, 0, 1], Server::PORT), tyler_lab::Outcome::Answered)?;

    let keys = run_server(host, &tls, "key show --json")?.success()?;
    let public_key = keys.split('"').find(|word| word.parse::<tyler_spec::PublicKey>().is_ok()).expect("a public key");
    let old_agent_settings = format!(
        "GRPC_SERVER={}:{}\nAPI_KEY={OLD_KEY}\nENSURE_INTERVAL_SECONDS=300\nNFT_TABLE=inet filter\n\
         NFT_CHAIN=allowlist_{PORT}\nNFT_SET=allowed_ips\nNFT_PORT={PORT}\nALWAYS_ALLOW_IPS=10.77.0.0/24\n",
        host.v4,
        Server::PORT
    );
    let file = scene.guarded.write("agent.env", old_agent_settings)?;
    let added = Settings::default()
        .with("SERVER_PUBLIC_KEY", public_key)
        .with("CA_FILE", scene.authority.install_on(&scene.guarded)?)
        .with("STATE_DIR", scene.guarded.folder().join("state").display());
    let agent = scene.guarded.spawn(added.command("tyler-agent", &["--env-file", &file])?)?;
    agent.wait_for_log("applied snapshot", 1)?;
    scene.expect_member_only()?;

    assert!(run_server(host, &tls, "import-legacy data/app.db")?.success()?.contains("Nothing new"));
    assert!(fs::read(host.folder().join("data/app.db"))? == original);
    assert!(!server.stderr().contains(OLD_KEY) && !server.stderr().contains("old-salt"));
    Ok(())
}

#[test]
fn without_grpc_port_the_import_check_and_status_say_that_go_agents_would_hear_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    old_installation(&host, "")?;
    host.write("server.env", OLD_SERVER_SETTINGS.replace("DATABASE_URL=", "#").replace("GRPC_PORT=", "#"))?;
    for line in ["import-legacy data/app.db", "check", "status"] {
        for (port, warns) in [("", true), ("9090", false)] {
            let said = run_server(&host, &Settings::default().with("GRPC_PORT", port), line)?;
            assert_eq!(format!("{said:?}").contains("write GRPC_PORT=9090"), warns, "{said:?}");
        }
    }
    Ok(())
}

#[test]
fn an_env_file_for_plain_grpc_changes_no_rule_until_it_names_the_server() -> Result<()> {
    let scene = Scene::new()?;
    let settings = scene.agent_settings(&scene.server()?)?.with("SERVER_URL", "");
    let settings = settings.with("GRPC_SERVER", "localhost:9090").with("DEV_ALLOW_INSECURE_GRPC", true);
    for line in ["run", "restore"] {
        let refusal = scene.guarded.run(settings.command("tyler-agent", &[line])?)?;
        assert!(refusal.stderr.contains("write SERVER_URL=http://localhost:8080"), "{refusal:?}");
        assert_eq!((refusal.status.code(), scene.guarded.sh("nft list ruleset")?.as_str()), (Some(2), ""));
    }
    Ok(())
}

#[test]
fn database_url_at_the_old_database_names_the_command_and_leaves_the_file_alone() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    let original = old_installation(&host, "")?;
    for line in ["serve", "check", "import-legacy data/app.db"] {
        let refusal = run_server(&host, &Settings::default(), line)?;
        assert!(!refusal.status.success() && refusal.stderr.contains("import-legacy"), "{refusal:?}");
        assert!(fs::read(host.folder().join("data/app.db"))? == original, "{line} changed the file");
    }
    Ok(())
}
