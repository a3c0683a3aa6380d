//! The lab's own instruments, on which every other verdict rests.

use std::path::Path;

use anyhow::Result;
use tyler_lab::{Lab, Outcome, SmtpServer, command, wait_for};

use crate::scene::{PORT, Scene, expect_silence, wait_until_answered};

#[test]
fn probes_tell_an_answer_from_a_refusal_and_a_drop() -> Result<()> {
    let Scene { guarded, member, .. } = &Scene::new()?;
    for address in guarded.addresses() {
        wait_until_answered(member, address)?;
        assert!(expect_silence(member, &[address]).is_err());
        assert_eq!([member.tcp((address, 9))?, member.udp((address, 9))?], [Outcome::Refused; 2]);
    }
    guarded.sh(&format!(
        "nft 'add table inet t; add chain inet t c {{ type filter hook input priority 0; }}; \
         add rule inet t c meta l4proto {{ tcp, udp }} th dport {PORT} drop'"
    ))?;
    expect_silence(member, &guarded.addresses())
}

#[test]
fn a_host_behind_a_gateway_is_reached_through_dnat() -> Result<()> {
    let lab = Lab::new()?;
    let (gateway, visitor) = (lab.host("gateway")?, lab.host("visitor")?);
    let container = lab.host_behind(&gateway, "container")?;
    let _echo = container.echo(80)?;
    assert_eq!(visitor.tcp((gateway.v4, PORT))?, Outcome::Refused);
    gateway.sh(&format!(
        "nft 'add table inet t; add chain inet t c {{ type nat hook prerouting priority dstnat; }}; \
         add rule inet t c th dport {PORT} meta l4proto {{ tcp, udp }} dnat ip to {}:80; \
         add rule inet t c th dport {PORT} meta l4proto {{ tcp, udp }} dnat ip6 to [{}]:80'",
        container.v4, container.v6
    ))?;
    gateway.addresses().into_iter().try_for_each(|address| wait_until_answered(&visitor, address))
}

#[test]
fn a_dropped_lab_leaves_no_process_and_no_file() -> Result<()> {
    let lab = Lab::new()?;
    let host = lab.host("host")?;
    let mut shell = command("sh");
    shell.args(["-c", "echo $$; exec sleep 600"]);
    let process = host.spawn(shell)?;
    let id = wait_for("the process id", || Ok(process.stdout().trim().parse::<u32>().ok()))?;
    let traces = [Path::new("/proc").join(id.to_string()), host.folder().to_owned()];
    assert!(traces.iter().all(|trace| trace.exists()));
    // The host lingers, as it does on a service's thread.
    drop((process, lab));
    assert!(!traces.iter().any(|trace| trace.exists()));
    Ok(())
}

#[test]
fn the_smtp_server_notices_a_password_sent_in_the_clear() -> Result<()> {
    let scene = Scene::new()?;
    let smtp = SmtpServer::start(&scene.server_host, "none", &scene.authority)?;
    scene.member.sh(&format!(
        "printf 'Subject: test\\r\\n\\r\\nhello\\r\\n' | curl -sS smtp://{}:{} --user 'careless:{}' \
         --mail-from a@example.com --mail-rcpt b@example.com --upload-file -",
        scene.server_host.v4,
        SmtpServer::PORT,
        SmtpServer::PASSWORD
    ))?;
    assert_eq!(smtp.wait_for("login")?["encrypted"], false);
    assert_eq!(smtp.wait_for("mail")?["authenticated"], true);
    Ok(())
}
