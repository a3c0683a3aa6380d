//! The `ses` driver against moto, which checks signatures and senders as Amazon does.

use anyhow::{Context, Result};
use tyler_lab::{Outcome, Server};

use crate::outside;
use crate::scene::{MEMBER, Scene};

const MOTO_PORT: u16 = 5000;
const SENDER: &str = "door@example.com";

/// Verifies the sender, and prints a key that may do nothing but send.
const SET_UP: &str = r#"
import boto3, json, sys
session = boto3.Session("unchecked", "unchecked", region_name="eu-west-1")
iam, ses = (session.client(name, endpoint_url=sys.argv[1]) for name in ("iam", "sesv2"))
ses.create_email_identity(EmailIdentity=sys.argv[2])
iam.create_user(UserName="tyler")
policy = {"Version": "2012-10-17", "Statement": [{"Effect": "Allow", "Action": "ses:SendEmail", "Resource": "*"}]}
iam.put_user_policy(UserName="tyler", PolicyName="send", PolicyDocument=json.dumps(policy))
key = iam.create_access_key(UserName="tyler")["AccessKey"]
print(key["AccessKeyId"], key["SecretAccessKey"])
"#;
/// moto checks every call after these.
const SET_UP_CALLS: &str = "4";

#[test]
fn moto_takes_mail_only_with_the_right_secret_and_a_verified_sender() -> Result<()> {
    let scene = Scene::new()?;
    let (host, url) = (&scene.server_host, format!("http://127.0.0.1:{MOTO_PORT}"));
    let mut moto = outside::program("moto_server")?;
    moto.args(["-H", "127.0.0.1", "-p", &MOTO_PORT.to_string()]);
    moto.env("INITIAL_NO_AUTH_ACTION_COUNT", SET_UP_CALLS).env("AWS_EC2_METADATA_DISABLED", "true");
    let _moto = host.spawn(moto)?;
    host.wait_for_tcp(([127, 0, 0, 1], MOTO_PORT), Outcome::Answered)?;
    let mut python = outside::program("python")?;
    python.args(["-c", SET_UP, &url, SENDER]).env("AWS_EC2_METADATA_DISABLED", "true");
    let key = host.run(python)?.success()?;
    let (key_id, secret) = key.trim().split_once(' ').context("no key was printed")?;

    for (secret, sender, is_sent, words) in [
        (secret, SENDER, true, "was accepted"),
        ("wrong-secret", SENDER, false, "signature"),
        (secret, "other@example.org", false, "not verified"),
    ] {
        let settings = Server::http_settings(host).with_all(&[
            ("EMAIL_DRIVER", "ses"),
            ("EMAIL_API_URL", &url),
            ("EMAIL_FROM", sender),
            ("AWS_REGION", "eu-west-1"),
            ("AWS_ACCESS_KEY_ID", key_id),
            ("AWS_SECRET_ACCESS_KEY", secret),
        ]);
        let server = Server::start(host, settings)?;
        let outcome = server.try_command(&format!("test-mail {MEMBER}"))?;
        assert_eq!(outcome.status.success(), is_sent, "{outcome:?}");
        assert!(outcome.stdout.contains(words) || outcome.stderr.contains(words), "{outcome:?}");
        server.process.stop(libc::SIGTERM)?;
    }
    Ok(())
}
