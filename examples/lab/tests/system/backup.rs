//! Backups, restores, and the files that commands leave behind.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown};

use anyhow::{Result, ensure};
use tyler_lab::{Finished, Host, Lab, Server, Settings};

use crate::scene::{MEMBER, Scene, expect_page, grant, granted, login_link};

const FORMAT_1: &[u8] = include_bytes!("../../../../tyler-server/tests/fixtures/format-1.backup");

pub fn run(host: &Host, settings: &[(&str, &str)], line: &str) -> Result<Finished> {
    host.run(Settings::default().with_all(settings).command("tyler-server", &line.split(' ').collect::<Vec<_>>())?)
}

pub fn expect_refusal(finished: Finished, words: &str) -> Result<()> {
    ensure!(!finished.status.success() && finished.stderr.contains(words), "wanted {words:?}, got {finished:?}");
    Ok(())
}

#[test]
fn after_a_restore_into_an_empty_folder_the_agent_carries_on_and_links_still_work() -> Result<()> {
    let scene = Scene::new()?;
    let mut server = scene.server()?;
    let settings = scene.agent_settings(&server)?;
    let agent = scene.agent_with(&settings)?;
    let link = login_link(&server)?;
    server.command("backup saved")?;
    let folder = scene.server_host.folder();
    assert_eq!(folder.join("saved").metadata()?.mode() & 0o777, 0o600);

    // The agent moves on to a version, and a grant, that the backup does not know.
    grant(&server, &scene.stranger)?;
    scene.wait_until_open(&scene.stranger)?;
    expect_refusal(server.try_command("restore saved")?, "stop it first")?;
    server.process.stop(libc::SIGKILL)?;
    fs::remove_dir_all(folder.join("data"))?;
    assert!(server.command("restore saved")?.contains(settings.get("SERVER_PUBLIC_KEY")?));
    server.start_again()?;

    scene.wait_until_closed(&scene.stranger)?;
    expect_page(&scene.browser(&scene.member)?.authorize(&link)?, 200, "has been authorized")?;
    scene.wait_until_open(&scene.member)?;
    assert!(agent.logged("rejected").is_empty());
    Ok(())
}

#[test]
fn a_backup_replaces_only_an_earlier_backup() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    let server = Server::start(&host, Server::http_settings(&host))?;
    server.command("backup saved")?;
    server.command(&format!("member add {MEMBER}"))?;
    server.command("backup saved")?;

    let notes = host.write("notes", "mine")?;
    for name in ["notes", "data", "data/tyler.db", "data/tyler.db-shm", "data/signing.key"] {
        expect_refusal(server.try_command(&format!("backup {name}"))?, "is not a backup")?;
    }
    expect_refusal(server.try_command("backup missing/saved")?, "choose a folder that exists")?;
    assert_eq!(fs::read_to_string(notes)?, "mine");
    assert!(!host.sh("ls -A . data")?.contains(".tyler-backup"));

    run(&host, &[("DATA_DIR", "new")], "restore saved")?.success()?;
    assert!(run(&host, &[("DATA_DIR", "new")], "member list")?.success()?.contains(MEMBER));
    Ok(())
}

#[test]
fn a_restore_replaces_no_data_and_no_secret_and_takes_no_damaged_file() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    host.write("saved", FORMAT_1)?;
    run(&host, &[], "member add other@example.com")?.success()?;
    let files = || host.sh("sha256sum data/*");
    let before = files()?;
    expect_refusal(run(&host, &[], "restore saved")?, "already holds data")?;
    expect_refusal(run(&host, &[("DATABASE_URL", "data/new.db")], "restore saved")?, "signing.key is not the one")?;
    assert_eq!(files()?, before);

    let new = ("DATA_DIR", "new");
    host.write("cut", &FORMAT_1[..FORMAT_1.len() / 2])?;
    expect_refusal(run(&host, &[new], "restore cut")?, "cannot restore cut")?;
    expect_refusal(run(&host, &[new], "restore data/tyler.db")?, "not a backup")?;
    let other_secret = "x".repeat(32);
    expect_refusal(run(&host, &[new, ("MAGIC_LINK_SECRET", &other_secret)], "restore saved")?, "MAGIC_LINK_SECRET")?;
    assert_eq!(fs::read_dir(host.folder().join("new"))?.count(), 0);
    Ok(())
}

#[test]
fn the_first_backup_format_restores_with_its_retired_key() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    host.write("saved", FORMAT_1)?;
    run(&host, &[], "restore saved")?.success()?;
    let keys = fs::read_to_string(host.folder().join("data/signing.key"))?;
    assert_eq!(keys, include_str!("../../../../tyler-server/tests/fixtures/signing.key"));

    let server = Server::start(&host, Server::http_settings(&host))?;
    assert!(server.command("member list")?.contains(MEMBER) && server.command("agent list")?.contains("media"));
    let mut ranges = granted(&server, "--all")?;
    ranges.sort();
    assert_eq!(ranges, ["127.0.0.1/32", "192.0.2.1/32", "198.51.100.0/24"]);
    Ok(())
}

#[test]
fn a_backup_never_replaces_another_installs_and_a_released_one_is_matched_by_its_keys() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    host.write("saved", FORMAT_1)?;
    let (own, other) = ([("DATA_DIR", "own")], [("DATA_DIR", "other")]);
    run(&host, &own, "restore saved")?.success()?;
    run(&host, &other, "member add other@example.com")?.success()?;
    let (key, secret) = (host.sh("cat own/signing.key")?, host.sh("cat own/link.secret")?);
    let with_its_keys = [("DATA_DIR", "twin"), ("SIGNING_KEY", key.trim()), ("MAGIC_LINK_SECRET", secret.trim())];
    run(&host, &with_its_keys, "member add other@example.com")?.success()?;
    for line in ["key rotate", "key retire"] {
        let before = host.sh("sha256sum saved")?;
        expect_refusal(run(&host, &[], "backup saved")?, "there are no data")?;
        expect_refusal(run(&host, &other, "backup saved")?, "another install")?;
        expect_refusal(run(&host, &with_its_keys, "backup saved")?, "another install")?;
        assert_eq!(host.sh("sha256sum saved; test ! -e data")?, before);
        run(&host, &own, line)?.success()?;
        run(&host, &own, "backup saved")?.success()?;
    }
    Ok(())
}

#[test]
fn a_killed_backup_leaves_no_secret_and_nothing_that_restores_or_stays() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    host.write("many", (0..3000).map(|n| format!("m{n}@example.com\n")).collect::<String>())?;
    run(&host, &[], "member import many")?.success()?;
    // The limit on a file's size kills the process in the midst of the copy.
    let server = tyler_lab::binary("tyler-server")?;
    host.sh(&format!("! prlimit --core=0 --fsize=200000 {} backup saved; cp .tyler-backup-* cut", server.display()))?;
    host.sh("test -s cut; ! grep -qF \"$(cat data/signing.key)\" cut")?;
    expect_refusal(run(&host, &[("DATA_DIR", "new")], "restore cut")?, "not a backup")?;
    host.write(".tyler-backup-0123456789abcdef", FORMAT_1)?;
    expect_refusal(run(&host, &[("DATA_DIR", "new")], "restore .tyler-backup-0123456789abcdef")?, "never finished")?;
    run(&host, &[], "backup saved")?.success()?;
    assert_eq!(host.sh("ls -A")?, "cut\ndata\nmany\nsaved\n");
    Ok(())
}

#[test]
fn a_restore_gives_the_date_and_names_a_key_that_signs_again() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    run(&host, &[], "member add other@example.com")?.success()?;
    let old_key = run(&host, &[], "key show")?.success()?;
    for line in ["key rotate", "backup saved", "key retire"] {
        run(&host, &[], line)?.success()?;
    }
    for line in ["restore saved --dry-run", "restore saved"] {
        host.sh("test ! -e new")?;
        let said = run(&host, &[("DATA_DIR", "new")], line)?.success()?;
        assert!(
            [" UTC", "Repeat each removal", old_key.trim(), "key retire"].iter().all(|it| said.contains(it)),
            "{said}"
        );
    }
    Ok(())
}

#[test]
fn what_root_makes_in_another_users_data_folder_is_that_users() -> Result<()> {
    const USER: u32 = 4242;
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    host.write("saved", FORMAT_1)?;
    for (name, lines) in [("used", &["key rotate", "backup used/saved"][..]), ("restored", &["restore saved"])] {
        let folder = host.folder().join(name);
        fs::create_dir(&folder)?;
        if let Err(error) = chown(&folder, Some(USER), Some(USER)) {
            ensure!(std::env::var_os("CI").is_none(), "this test needs root: {error}");
            eprintln!("skipped: this test needs root: {error}");
            return Ok(());
        }
        for line in lines {
            run(&host, &[("DATA_DIR", name)], line)?.success()?;
        }
        assert!(folder.join("tyler.db").exists() && folder.join("signing.key").exists());
        assert_eq!(host.sh(&format!("find {name} ! -uid {USER}"))?, "");
    }
    Ok(())
}

#[test]
fn a_dry_run_of_rotating_or_retiring_a_key_names_keys_and_agents_and_changes_nothing() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    run(&host, &[], "key rotate --dry-run")?.success()?;
    host.sh("test ! -e data")?;
    run(&host, &[], "agent add attic")?.success()?;
    run(&host, &[], "key rotate")?.success()?;
    let (files, shown) = (host.sh("sha256sum data/*.key data/*.db")?, run(&host, &[], "key show")?.success()?);
    let keys: Vec<_> = shown.lines().take(2).collect();
    let rotation = run(&host, &[], "key rotate --dry-run")?.success()?;
    assert!(rotation.starts_with("Dry run") && rotation.contains("3 keys sign"), "{rotation}");
    let retirement = run(&host, &[], "key retire --dry-run")?.success()?;
    assert!(retirement.contains(&format!("Only {} signs, in place of {}.", keys[1], keys[0])), "{retirement}");
    assert!(retirement.contains("until they connect: attic."), "{retirement}");
    assert_eq!(host.sh("sha256sum data/*.key data/*.db")?, files);
    let key = host.sh("cat data/signing.key")?.trim().replace('\n', ",");
    expect_refusal(run(&host, &[("SIGNING_KEY", &key)], "key retire --dry-run")?, "comes from SIGNING_KEY")
}

#[test]
fn roots_backup_through_another_users_server_fills_its_temporary_file_or_says_that_it_has_not() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("server")?;
    if host.sh("setpriv --reuid 1234 true").is_err() {
        ensure!(std::env::var_os("CI").is_none(), "changing users needs real root");
        eprintln!("not run: changing users needs real root");
        return Ok(());
    }
    // The checkout may be closed to other users.
    fs::copy(tyler_lab::binary("tyler-server")?, host.folder().join("tyler-server"))?;
    host.sh("chmod a+rx .. . tyler-server; install -d -o 1234 data; mkdir -m 1777 shared private")?;
    let settings = [("BASE_URL", "http://localhost:8080"), ("ADMIN_EMAILS", MEMBER), ("MAIL_DRIVER", "log")];
    let mut server = Settings::default().with_all(&settings).apply_to(tyler_lab::command("unshare"));
    let script =
        "mount -t tmpfs none private; exec setpriv --reuid 1234 --regid 1234 --clear-groups ./tyler-server serve";
    server.args(["--mount", "sh", "-ec", script]);
    let server = host.spawn(server)?;
    server.wait_for("its socket", || Ok(host.folder().join("data/tyler.sock").exists().then_some(())))?;
    host.sh("touch shared/made private/made")?;
    run(&host, &[], "backup shared/made")?.success()?;
    run(&host, &[("DATA_DIR", "new")], "restore shared/made")?.success()?;
    for file in ["private/made", "private/new"] {
        expect_refusal(run(&host, &[], &format!("backup {file}"))?, "NO new backup")?;
    }
    assert_eq!(host.sh("stat -c '%u %s' private/*")?, "0 0\n");
    Ok(())
}
