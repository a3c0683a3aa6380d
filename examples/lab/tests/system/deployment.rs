//! The files in `examples/` that put the server somewhere, and the links in the manual.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::Value;
use tyler_lab::{Browser, Host, Identity, Lab, Outcome, Proxy, Server, Settings, binary, command, wait_until};

use crate::scene::{MEMBER, PORT, Scene, expect_page, grant, granted, login_link};

const EXAMPLE_HOST: &str = "door.example.com";
const IMAGE_USER: u32 = 10001;

fn repository() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).ancestors().nth(2).expect("the lab is two folders down")
}

fn read(path: &str) -> Result<String> {
    fs::read_to_string(repository().join(path)).with_context(|| path.to_owned())
}

fn fronts_the_server(start_proxy: impl FnOnce(&Host, &Identity) -> Result<Proxy>) -> Result<()> {
    let scene = Scene::new()?;
    let host = &scene.server_host;
    let url = format!("https://{}", host.v4);
    let behind = [("BASE_URL", url.as_str()), ("LISTEN_ADDR", "127.0.0.1:8080"), ("TRUSTED_PROXIES", "loopback")];
    let server = Server::start(host, Server::http_settings(host).with_all(&behind))?;
    server.command(&format!("member add {MEMBER}"))?;
    let proxy = start_proxy(host, &scene.authority.certify(host)?)?;
    // This agent cannot fall back to polling, so a buffered stream would leave the port shut.
    let _agent = scene.agent_with(&scene.agent_settings(&server)?.with("TRANSPORT", "sse"))?;

    let claims = ["X-Forwarded-For", "X-Real-IP"].map(|header| format!("{header}: {}", scene.stranger.v4));
    let forger = claims.iter().map(String::as_str).fold(scene.browser(&scene.member)?, Browser::with_header);
    forger.ask_for_link(&url, MEMBER)?;
    let spent = server.wait_for_link(1)?;
    expect_page(&forger.authorize(&spent)?, 200, "has been authorized")?;
    assert_eq!(granted(&server, "")?, [format!("{}/32", scene.member.v4)]);
    scene.wait_until_open(&scene.member)?;
    scene.expect_member_only()?;

    let empty_message = scene.member.write("message", [0; 5])?;
    let grpc = scene.browser(&scene.member)?.with_header("Content-Type: application/grpc").with_header("TE: trailers");
    let health = grpc.with("--data-binary", &format!("@{empty_message}"));
    let serving = b"\0\0\0\0\x02\x08\x01";
    assert_eq!(health.get(&format!("{url}/grpc.health.v1.Health/Check"))?.body.as_bytes(), serving);

    // A link opened while the server is down stays good, and is what an error log would quote.
    let unspent = login_link(&server)?;
    server.process.stop(libc::SIGTERM)?;
    assert_eq!(forger.get(&unspent)?.status, 502);
    let logs = || proxy.process.stderr() + &fs::read_to_string(host.folder().join("access.log")).unwrap_or_default();
    wait_until("both visits to be logged", || Ok(logs().matches("/verify").count() >= 2))?;
    for link in [spent, unspent] {
        let (_, token) = link.split_once("token=").context("no token")?;
        assert!(!logs().contains(token), "{}", logs());
    }
    Ok(())
}

#[test]
fn the_caddyfile_carries_sign_ins_streams_and_grpc_and_logs_no_token() -> Result<()> {
    fronts_the_server(|host, Identity { certificate, key }| {
        let file = read("examples/Caddyfile")?
            .replacen("\n{\n", "\n{\nadmin off\nauto_https off\n", 1)
            .replace(&format!("{{$DOMAIN:{EXAMPLE_HOST}}} {{"), &format!(":443 {{\ntls {certificate} {key}"));
        Proxy::caddy(host, 443, &file)
    })
}

#[test]
fn the_nginx_site_carries_sign_ins_streams_and_grpc_and_logs_no_token() -> Result<()> {
    fronts_the_server(|host, Identity { certificate, key }| {
        let site = read("examples/nginx.conf")?
            .replace(&format!("/etc/ssl/{EXAMPLE_HOST}.pem"), certificate)
            .replace(&format!("/etc/ssl/{EXAMPLE_HOST}.key"), key)
            .replace("/var/log/nginx/tyler.log", "access.log");
        Proxy::nginx(host, 443, &site)
    })
}

#[test]
fn the_baseline_firewall_admits_members_and_survives_a_reload() -> Result<()> {
    let scene = Scene::new()?;
    let host = &scene.guarded;
    let _services = [host.echo(22)?, host.echo(443)?, host.echo(9000)?];
    let load = format!("nft -f {}", host.write("nftables.conf", read("examples/nftables.conf")?)?);
    host.sh(&load)?;
    for address in host.addresses() {
        scene.stranger.wait_for_tcp((address, 22), Outcome::Answered)?;
        assert_eq!(scene.stranger.tcp((address, 443))?, Outcome::Answered);
        assert_eq!(scene.stranger.tcp((address, 9000))?, Outcome::Dropped);
    }

    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let settings = scene.agent_settings(&server)?.with("NFT_PORTS", format!("{PORT},22/tcp"));
    let agent = scene.agent_with(&settings)?;
    let expect_guarded = || {
        scene.wait_until_open(&scene.member)?;
        assert_eq!(scene.member.tcp((host.v4, 22))?, Outcome::Answered);
        assert_eq!(scene.stranger.tcp((host.v4, 22))?, Outcome::Dropped);
        assert_eq!(scene.member.tcp((host.v4, 9000))?, Outcome::Dropped);
        scene.expect_member_only()
    };
    expect_guarded()?;
    host.sh(&load)?;
    expect_guarded()?;

    agent.stop(libc::SIGTERM)?;
    host.sh(&load)?;
    assert_eq!(scene.member.tcp((host.v4, 22))?, Outcome::Answered);
    assert_eq!(scene.stranger.tcp((host.v4, 22))?, Outcome::Dropped);
    let settings = settings.with("STATE_DIR", host.folder().join("state").display());
    host.run(settings.command("tyler-agent", &["restore"])?)?.success()?;
    expect_guarded()
}

/// The arguments of each `instruction` in the Dockerfile.
fn dockerfile(instruction: &str) -> Result<Vec<String>> {
    let (text, prefix) = (read("examples/Dockerfile")?.replace("\\\n", ""), format!("{instruction} "));
    Ok(text.lines().filter_map(|line| line.strip_prefix(&prefix)).map(str::to_owned).collect())
}

fn with_lines(settings: Settings, lines: &str) -> Settings {
    let pairs = lines.lines().filter(|line| !line.starts_with('#')).filter_map(|line| line.split_once('='));
    pairs.fold(settings, |settings, (name, value)| settings.with(name, value.trim_matches('\'')))
}

fn image_settings() -> Result<Settings> {
    Ok(with_lines(Settings::default(), &dockerfile("ENV")?.join(" ").replace(' ', "\n")))
}

#[test]
fn the_dockerfile_copies_a_whole_workspace_with_every_source_of_the_server() -> Result<()> {
    let (stage, ignore_file) = (tempfile::tempdir()?, read(".dockerignore")?);
    for copy in dockerfile("COPY")?.iter().filter(|copy| !copy.starts_with("--from")) {
        let (sources, folder) = copy.rsplit_once(' ').context("a COPY with no destination")?;
        let folder = stage.path().join(folder);
        fs::create_dir_all(&folder)?;
        for source in sources.split(' ') {
            assert!(ignore_file.lines().any(|line| line == format!("!{source}")), ".dockerignore hides {source}");
            let path = repository().join(source);
            let contents = if path.is_dir() { path.join(".") } else { path };
            ensure!(command("cp").arg("-r").arg(contents).arg(&folder).status()?.success(), "cannot copy {source}");
        }
    }
    let mut cargo = command(env!("CARGO"));
    let loaded =
        cargo.args(["metadata", "--no-deps", "--offline", "--format-version=1"]).current_dir(&stage).output()?;
    assert!(loaded.status.success(), "{}", String::from_utf8_lossy(&loaded.stderr));

    // Cargo lists there every file that went into the program, templates and included files too.
    let program = binary("tyler-server")?;
    let inputs = fs::read_to_string(program.with_extension("d"))?.replace("\\ ", "\0");
    let built = program.parent().context("no folder")?;
    let inputs = inputs.split_whitespace().skip(1).map(|input| PathBuf::from(input.replace('\0', " ")));
    let sources: Vec<_> = inputs.filter(|input| !input.starts_with(built)).collect();
    assert!(!sources.is_empty());
    for source in sources {
        assert!(stage.path().join(source.strip_prefix(repository())?).exists(), "{source:?} is not copied");
    }
    Ok(())
}

#[test]
fn the_images_entry_point_takes_over_roots_volume_and_serves_as_its_own_user() -> Result<()> {
    assert_eq!(dockerfile("USER")?, [format!("{IMAGE_USER}:{IMAGE_USER}")]);
    let lab = Lab::new()?;
    let host = lab.host("container")?;
    if host.sh(&format!("setpriv --reuid {IMAGE_USER} true")).is_err() {
        ensure!(std::env::var_os("CI").is_none(), "changing users needs real root");
        eprintln!("not run: changing users needs real root");
        return Ok(());
    }
    // The checkout may be closed to other users.
    fs::copy(binary("tyler-server")?, host.folder().join("tyler-server"))?;
    host.sh("chmod a+rx .. . tyler-server; mkdir -p volume/lost+found")?;
    let volume = host.folder().join("volume");
    let path = format!("{}:/usr/bin:/bin", host.folder().display());
    let settings = image_settings()?.with("DATA_DIR", volume.display()).with("PATH", path);
    let mut entry: Vec<String> = serde_json::from_str(&dockerfile("ENTRYPOINT")?.concat())?;
    entry.extend(serde_json::from_str::<Vec<String>>(&dockerfile("CMD")?.concat())?);

    for user in [0, IMAGE_USER] {
        let mut container = settings.apply_to(command("setpriv"));
        container.args([format!("--reuid={user}"), format!("--regid={user}")]).arg("--clear-groups").args(&entry);
        let server = host.spawn(container)?;
        server
            .wait_for("an open port", || Ok((host.tcp((host.v4, Server::PORT))? == Outcome::Answered).then_some(())))?;
        assert_eq!(Browser::new(&host)?.get(&format!("http://{}:{}/readyz", host.v4, Server::PORT))?.status, 200);
        let status = fs::read_to_string(format!("/proc/{}/status", server.id()))?;
        assert!(status.contains(&format!("Uid:\t{IMAGE_USER}\t{IMAGE_USER}\t")), "{status}");
        assert_eq!(volume.join("signing.key").metadata()?.uid(), IMAGE_USER);
        // The platforms' consoles are root's.
        host.run(settings.command("tyler-server", &["agent", "add", &format!("agent{user}")])?)?.success()?;
        server.stop(libc::SIGTERM)?.success()?;
    }
    Ok(())
}

/// Reads a file with one of Python's parsers.
fn parse(module: &str, function: &str, path: &str) -> Result<Value> {
    let script = format!("import json, sys, {module}; print(json.dumps({module}.{function}(sys.argv[1])))");
    let output = command("/usr/bin/python3").args(["-c", &script, &read(path)?]).output()?;
    ensure!(output.status.success(), "{path}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn with_table(settings: Settings, table: &Value) -> Result<Settings> {
    table.as_object().context("no settings")?.iter().try_fold(settings, |settings, (name, value)| {
        Ok(settings.with(name, value.as_str().with_context(|| format!("{name} is not text"))?))
    })
}

/// Checks that the server accepts `settings`, and that they name a proxy, since each of these hosts has one.
fn expect_accepted(settings: Settings) -> Result<()> {
    settings.get("TRUSTED_PROXIES")?;
    let lab = Lab::new()?;
    let host = lab.host("container")?;
    let settings = settings.with("DATA_DIR", host.folder().join("data").display());
    let checked = host.run(settings.command("tyler-server", &["check"])?)?;
    ensure!(checked.status.success() && !checked.stderr.contains("WARN"), "{checked:?}");
    Ok(())
}

#[test]
fn the_compose_file_fits_the_image_and_the_caddyfile() -> Result<()> {
    let services = &parse("yaml", "safe_load", "examples/docker-compose.yml")?["services"];
    let (server, image) = (&services["server"], image_settings()?);
    let build = |key: &str| server["build"][key].as_str().context("no build");
    assert!(repository().join("examples").join(build("context")?).join(build("dockerfile")?).is_file());
    assert_eq!(server["volumes"][0], format!("data:{}", image.get("DATA_DIR")?));
    assert!(["server", "caddy"].iter().all(|name| services[name]["network_mode"] == "host"));

    let manual = read("docs/guides/docker.md")?;
    let env_file = manual.split("END").nth(1).context("the manual writes no .env")?;
    let settings = with_table(with_lines(image, env_file), &server["environment"])?;
    assert!(read("examples/Caddyfile")?.contains(&format!("://{}\n", settings.get("LISTEN_ADDR")?)));
    let url = settings.get("BASE_URL")?.replace("${DOMAIN:?set DOMAIN in .env}", settings.get("DOMAIN")?);
    expect_accepted(settings.with("BASE_URL", url))
}

#[test]
fn the_fly_settings_fit_the_image() -> Result<()> {
    let (fly, image) = (parse("tomllib", "loads", "examples/fly.toml")?, image_settings()?);
    assert!(repository().join(fly["build"]["dockerfile"].as_str().context("no Dockerfile")?).is_file());
    assert_eq!(fly["mounts"]["destination"], image.get("DATA_DIR")?);
    assert_eq!(fly["http_service"]["internal_port"].to_string(), image.get("PORT")?);
    expect_accepted(with_table(image, &fly["env"])?.with("RESEND_API_KEY", "your-key"))
}

#[test]
fn the_railway_settings_fit_the_image() -> Result<()> {
    let variables = read("examples/railway.env")?.replace("${{RAILWAY_PUBLIC_DOMAIN}}", EXAMPLE_HOST);
    let settings = with_lines(image_settings()?, &variables);
    assert!(repository().join(settings.get("RAILWAY_DOCKERFILE_PATH")?).is_file());
    assert_eq!(settings.get("RAILWAY_RUN_UID")?, "0");
    expect_accepted(settings)
}

fn markdown_files(folder: &Path) -> Result<Vec<PathBuf>> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = entry.path();
        let is_generated = ["target", "dist", "data", "node_modules", ".git"].iter().any(|name| path.ends_with(name));
        if entry.file_type()?.is_dir() && !is_generated {
            found.extend(markdown_files(&path)?);
        } else if path.extension().is_some_and(|extension| extension == "md") {
            found.push(path);
        }
    }
    Ok(found)
}

/// The parts of `text` that no pair of `mark` encloses.
fn outside(text: &str, mark: &str) -> String {
    text.split(mark).step_by(2).collect()
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &str) -> Vec<String> {
    let prose = outside(page, "```").to_lowercase();
    let headings = prose.lines().filter(|line| line.starts_with('#')).map(|line| line.trim_start_matches('#').trim());
    let is_dropped = |letter: char| !letter.is_alphanumeric() && !" -_".contains(letter);
    headings.map(|heading| heading.replace(is_dropped, "").replace(' ', "-")).collect()
}

#[test]
fn every_relative_link_and_anchor_in_the_markdown_files_resolves() -> Result<()> {
    let (mut followed, mut broken) = (0, Vec::new());
    for file in markdown_files(repository())? {
        let prose = outside(&outside(&fs::read_to_string(&file)?, "```"), "`");
        let links = ["](", "src=\"", "href=\""].into_iter().flat_map(|opening| prose.split(opening).skip(1));
        for link in links.filter_map(|rest| rest.split([')', '"', ' ']).next()).filter(|link| !link.contains(':')) {
            let (path, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if path.is_empty() { file.clone() } else { file.with_file_name(path) };
            let has_anchor = || fs::read_to_string(&target).is_ok_and(|page| anchors(&page).contains(&anchor.into()));
            followed += 1;
            if !target.exists() || !(anchor.is_empty() || has_anchor()) {
                broken.push(format!("{}: {link}", file.strip_prefix(repository())?.display()));
            }
        }
    }
    assert!(followed > 100 && broken.is_empty(), "of {followed} links, these are broken: {broken:#?}");
    Ok(())
}
