//! `tyler-server init` with no systemd. The guest of `make hosts` runs it with systemd and a certificate authority.

use std::fs;
use std::process::Command;

use anyhow::{Context, Result};
use tyler_lab::{Authority, Browser, Finished, Host, Lab, Process, Proxy, binary, command, links_in};

const DOOR: &str = "door.example.com";
const ARGUMENTS: &str = "init --domain door.example.com --admin owner@example.com --output server.env";

struct Machine {
    host: Host,
    lab: Lab,
}

impl Machine {
    /// The name has an A record, and may have an AAAA record.
    fn new(has_aaaa: bool) -> Result<Self> {
        let lab = Lab::new()?;
        let host = lab.host("vps")?;
        let records = host.addresses().into_iter().filter(|address| has_aaaa || address.is_ipv4());
        host.write("hosts", records.map(|address| format!("{address} {DOOR}\n")).collect::<String>())?;
        host.write("nsswitch.conf", "hosts: files\n")?;
        host.write("host.conf", "multi on\n")?;
        Ok(Self { host, lab })
    }

    fn shell(&self, script: &str) -> Result<Command> {
        let names = "for file in hosts nsswitch.conf host.conf; do mount --bind $file /etc/$file; done";
        let mut unshare = command("unshare");
        unshare.args(["--mount", "sh", "-ec", &format!("{names}; {script}")]).arg(binary("tyler-server")?);
        Ok(unshare)
    }

    fn run(&self, arguments: &str) -> Result<Finished> {
        self.host.run(self.shell(&format!("exec \"$0\" {arguments}"))?)
    }

    fn refusal(&self, arguments: &str) -> Result<String> {
        let (before, finished) = (self.settings(), self.run(arguments)?);
        assert!(!finished.status.success() && finished.stdout.is_empty(), "{finished:?}");
        assert_eq!(self.settings(), before);
        Ok(finished.stderr)
    }

    fn settings(&self) -> String {
        fs::read_to_string(self.host.folder().join("server.env")).unwrap_or_default()
    }

    fn serve(&self) -> Result<Process> {
        let server = self.host.spawn(self.shell("exec \"$0\" --env-file server.env")?)?;
        server.wait_for_log("listening on", 1)?;
        Ok(server)
    }
}

#[test]
fn it_writes_settings_that_check_accepts_and_prints_every_way_in() -> Result<()> {
    let machine = Machine::new(true)?;
    let Finished { stdout, stderr, .. } = machine.run(ARGUMENTS)?;
    assert!(stderr.contains("points at this machine") && stderr.contains("--ipv4-host v4.door"), "{stderr}");
    for words in ["tyler-server --env-file", "https://door.example.com/verify?token=", "recovery codes", "join tyler1_"]
    {
        assert!(stdout.contains(words), "{words} is not in {stdout}");
    }
    for line in ["\nACME=true\n", "\nEMAIL_DRIVER=none\n", "\nADMIN_EMAILS=owner@example.com\n", "\nDATA_DIR=/"] {
        assert!(machine.settings().contains(line), "{line} is not in {}", machine.settings());
    }
    assert_eq!(machine.host.sh("stat -c %a server.env")?.trim(), "600");
    machine.run("check --env-file server.env")?.success()?;

    // The codes that the admin has put away stay good.
    let again = machine.run("init --output server.env --admin Owner@example.com")?.success()?;
    assert!(again.contains("join tyler1_") && again.contains("still has"), "{again}");
    Ok(())
}

#[test]
fn it_changes_nothing_while_something_is_in_the_way() -> Result<()> {
    let machine = Machine::new(false)?;
    assert!(machine.refusal("init --output server.env")?.contains("--domain door.example.com --admin"));
    assert!(machine.refusal(&ARGUMENTS.replace("door.", "dor."))?.contains("dor.example.com does not resolve"));
    assert!(machine.refusal(&format!("{ARGUMENTS} --ip-ttl-days never"))?.contains("IP_TTL_DAYS"));
    let squatter = machine.host.serve(443, |_| Ok(()))?;
    assert!(machine.refusal(ARGUMENTS)?.contains("listens on port 443"));
    drop(squatter);
    assert!(!machine.host.folder().join("data").exists());

    assert!(!machine.run(ARGUMENTS)?.stderr.contains("AAAA"));
    machine.run("agent add media --env-file server.env")?.success()?;
    assert!(machine.refusal(&ARGUMENTS.replace("door.", "gate."))?.contains("would lose it"));

    assert!(machine.refusal(&ARGUMENTS.replace("owner@", "onwer@"))?.contains("lose their recovery codes"));

    machine.host.write("server.env", machine.settings() + "IP_TTL_DAYS=7\n")?;
    assert!(machine.refusal(&ARGUMENTS.replace("owner@", "other@"))?.contains("Set ADMIN_EMAILS there"));
    machine.run(ARGUMENTS)?.success()?;
    assert!(machine.settings().ends_with("IP_TTL_DAYS=7\n"));
    let _squatter = machine.host.serve(443, |_| Ok(()))?;
    assert!(machine.refusal(ARGUMENTS)?.contains("listens on port 443"));
    Ok(())
}

#[test]
fn running_it_again_mends_a_slip_and_leaves_the_rest() -> Result<()> {
    let machine = Machine::new(false)?;
    assert!(machine.refusal(&format!("{ARGUMENTS} --ipv6-host {DOOR}"))?.contains("has an A record"));
    assert!(machine.refusal(&format!("{ARGUMENTS} --trusted-proxies private"))?.contains("--listen-addr"));
    assert!(machine.refusal(&ARGUMENTS.replace("server.env", "no/x.env"))?.contains("make its folder"));
    let slip = format!("{} --ipv4-host {DOOR} --trusted-proxies loopback", ARGUMENTS.replace("owner@", "onwer@"));
    assert!(!machine.run(&slip)?.stderr.contains("NEW install"));
    machine.run("agent add nas --join --env-file server.env")?.success()?;
    let agents = || machine.run("agent list --json --env-file server.env")?.success();
    let nas = || anyhow::Ok(serde_json::from_str::<serde_json::Value>(&agents()?)?[1]["fingerprint"].clone());
    let code_of_nas = nas()?;

    let server = machine.serve()?;
    assert!(machine.refusal(ARGUMENTS)?.contains("stop it, and run this again"));
    server.stop(libc::SIGTERM)?;
    assert!(machine.run(&format!("{ARGUMENTS} --ipv4-host="))?.success()?.contains("Keep these recovery codes"));
    let members = machine.run("member list --env-file server.env")?.success()?;
    assert!(members.contains("owner@") && !members.contains("onwer@"), "{members}");
    assert!(code_of_nas.is_string() && code_of_nas == nas()?);
    // The proxy may only be stopped for a moment.
    let has = |names: [&str; 3]| names.map(|name| machine.settings().contains(name));
    assert_eq!(has(["IPV4_HOST", "TRUSTED_PROXIES", "ACME"]), [false, true, false]);
    machine.run(&format!("{ARGUMENTS} --acme"))?.success()?;
    assert_eq!(has(["LISTEN_ADDR", "TRUSTED_PROXIES", "ACME"]), [false, false, true]);
    assert!(machine.refusal(&format!("{ARGUMENTS} --acme=false"))?.contains("nothing would serve"));

    fs::remove_file(machine.host.folder().join("server.env"))?;
    let anew = machine.run(&ARGUMENTS.replace("owner@", "other@"))?.success()?;
    assert!(anew.contains("may let themselves in: owner@example.com"), "{anew}");
    Ok(())
}

#[test]
fn on_a_terminal_it_asks_until_the_answers_will_do() -> Result<()> {
    let machine = Machine::new(false)?;
    let typed = r"printf 'door\nDoor.Example.com\nowner\nowner@example.com\n'";
    let script = format!("{typed} | script -qec \"$0 init --output server.env\" /dev/null");
    let shown = machine.host.run(machine.shell(&script)?)?.success()?;
    assert!(shown.contains("give a name like door.example.com") && shown.contains('\u{2588}'), "{shown}");
    assert!(machine.settings().contains("BASE_URL=https://door.example.com\n"));
    Ok(())
}

/// `start` runs the proxy with some more lines, which it is given with the paths of a certificate and its key.
fn works_behind(program: &str, start: impl Fn(&Host, &str, [&str; 2]) -> Result<Proxy>) -> Result<()> {
    let (machine, authority) = (Machine::new(false)?, Authority::new()?);
    let (host, identity) = (&machine.host, authority.certify_as(&machine.host, [DOOR.to_owned()])?);
    let files = [identity.certificate.as_str(), &identity.key];
    let (proxy, _other) = (start(host, "", files)?, host.serve(8080, |_| Ok(()))?);
    machine.run(&format!("{ARGUMENTS} --ca-file {}", authority.install_on(host)?))?.success()?;
    assert!(!machine.settings().contains("ACME"));

    let _server = machine.serve()?;
    let said = machine.refusal(ARGUMENTS)?;
    let (_, lines) = said.split_once(&format!("reload {program}`:\n")).with_context(|| said.clone())?;
    proxy.process.stop(libc::SIGTERM)?;
    let _proxy = start(host, lines.split("Then run").next().unwrap_or_default(), files)?;
    let done = machine.run(ARGUMENTS)?;
    assert!(done.stderr.contains("https://door.example.com works"), "{done:?}");

    let member = machine.lab.host("member")?;
    let browser = Browser::new(&member)?.trusting(&authority)?.with_header("X-Forwarded-For: 192.0.2.66");
    browser.with("--resolve", &format!("{DOOR}:443:{}", host.v4)).authorize(&links_in(&done.stdout)[0])?;
    let grants = machine.run("grant list --env-file server.env")?.success()?;
    assert!(grants.contains(&format!("{}/32", member.v4)), "{grants}");
    Ok(())
}

#[test]
fn the_lines_for_nginx_work() -> Result<()> {
    works_behind("nginx", |host, lines, [certificate, key]| {
        let lines = lines.replace("/etc/letsencrypt/live/door.example.com/fullchain.pem", certificate);
        let lines = lines.replace("/etc/letsencrypt/live/door.example.com/privkey.pem", key);
        let tls = format!("ssl_certificate {certificate}; ssl_certificate_key {key};");
        Proxy::nginx(host, 443, &format!("server {{ listen 443 ssl; {tls} return 200 other; }} {lines}"))
    })
}

#[test]
fn the_lines_for_caddy_work() -> Result<()> {
    works_behind("caddy", |host, lines, [certificate, key]| {
        let tls = format!("tls {certificate} {key}");
        let lines = lines.replace("\treverse_proxy", &format!("\t{tls}\n\treverse_proxy"));
        Proxy::caddy(host, 443, &format!(":443 {{\n{tls}\nrespond other\n}}\n{lines}"))
    })
}

#[test]
fn what_it_writes_works_from_another_folder_and_it_says_that_a_secret_is_copied() -> Result<()> {
    let machine = Machine::new(true)?;
    machine.host.write("secret", "0123456789abcdef".repeat(4))?;
    let finished = machine.run(&format!("{ARGUMENTS} --database-url sqlite:own.db --magic-link-secret-file secret"))?;
    assert!(finished.stderr.contains("holds the secret MAGIC_LINK_SECRET itself"), "{finished:?}");
    let check =
        machine.shell("rm secret; mkdir elsewhere; cd elsewhere; exec \"$0\" check --env-file ../server.env")?;
    machine.host.run(check)?.success().map(drop)
}
