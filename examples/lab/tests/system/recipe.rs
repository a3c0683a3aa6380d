//! The shell recipes of `spec/`, run as written.

use std::path::Path;

use anyhow::{Context, Result};
use tyler_lab::{Finished, Host, Lab, Settings, command};

use crate::scene::{Scene, grant};

const SPECIFICATION: &str = include_str!("../../../../spec/README.md");

/// Runs the page's shell block that holds `marker`.
fn run_block(host: &Host, settings: &Settings, marker: &str) -> Result<Finished> {
    let mut blocks = SPECIFICATION.split("```sh\n").skip(1).filter_map(|rest| rest.split("```").next());
    let mut shell = settings.apply_to(command("sh"));
    shell.args(["-c", blocks.find(|block| block.contains(marker)).context("the recipe is gone from the page")?]);
    host.run(shell)
}

#[test]
fn curl_jq_and_openssl_tell_a_genuine_snapshot_from_an_altered_one() -> Result<()> {
    let scene = Scene::new()?;
    let server = scene.server()?;
    grant(&server, &scene.member)?;
    let host = &scene.guarded;
    let settings = server.add_agent("by-hand")?.with("CURL_CA_BUNDLE", scene.authority.install_on(host)?);
    let published = scene.browser(&scene.stranger)?.get(&server.url("/v1/keys")?)?.json()?;
    assert_eq!(published["keys"], serde_json::json!([settings.get("SERVER_PUBLIC_KEY")?]));

    run_block(host, &settings, "curl")?.success()?;
    let verdict = run_block(host, &settings, "pkeyutl")?.success()?;
    assert!(verdict.contains(&format!("{}/32", scene.member.v4)), "{verdict}");

    let misaddressed = run_block(host, &settings.clone().with("API_KEY", "another key"), "pkeyutl")?;
    assert!(!misaddressed.status.success(), "{misaddressed:?}");

    host.sh(&format!("sed -i 's|{}/32|{}/32|' snapshot.json", scene.member.v4, scene.stranger.v4))?;
    let altered = run_block(host, &settings, "pkeyutl")?;
    assert!(!altered.status.success() && altered.stdout.contains("Verification Failure"), "{altered:?}");
    Ok(())
}

#[test]
fn the_committed_vectors_are_what_their_script_makes() -> Result<()> {
    let lab = Lab::new()?;
    let vectors = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../spec/vectors");
    let script = format!("'{0}/make' . && diff -r --exclude=make '{0}' .", vectors.display());
    lab.host("host")?.sh(&script).map(drop)
}
