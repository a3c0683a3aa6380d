//! `/v1/check` against nginx returning a fixed 204, both asked by wrk.

use anyhow::{Context, Result, ensure};
use tyler_lab::{Host, Lab, Proxy, Server, command};

use crate::machine::cores;
use crate::rounds::interleave;
use crate::table::{Better, Row};

const NGINX_PORT: u16 = 8081;
const GRANTS: usize = 100;
const ROUNDS: usize = 7;

pub fn measure() -> Result<Vec<Row>> {
    let lab = Lab::quiet()?;
    let (host, proxy) = (lab.host("server")?, lab.host("proxy")?);
    let server = Server::start(&host, Server::http_settings(&host).with("TRUSTED_PROXIES", proxy.v4))?;
    for number in 0..GRANTS {
        server.command(&format!("grant add 198.51.100.{}", number * 2))?;
    }
    // One worker for each core, as Tyler has threads.
    let config =
        format!("server {{ listen {NGINX_PORT} reuseport; access_log off; keepalive_requests 1000000; return 204; }}");
    let _workers = (0..cores()?).map(|_| Proxy::nginx(&host, NGINX_PORT, &config)).collect::<Result<Vec<_>>>()?;

    let urls = [Server::PORT, NGINX_PORT].map(|port| format!("http://{}:{port}/v1/check/default", host.v4));
    let [tyler, nginx] = interleave(ROUNDS, &urls, |url| requests_a_second(&proxy, url))?;
    Ok(vec![Row::new("check: requests a second", Better::Higher, tyler).against("nginx", nginx).target(0.5..)])
}

fn requests_a_second(host: &Host, url: &str) -> Result<f64> {
    let mut wrk = command("wrk");
    wrk.args(["--threads=1", "--connections=64", "--duration=1s", "--header=X-Forwarded-For: 198.51.100.100", url]);
    let summary = host.run(wrk)?.success()?;
    ensure!(!summary.contains("Non-2xx") && !summary.contains("Socket errors"), "requests failed: {summary}");
    let rate = summary.lines().find_map(|line| line.strip_prefix("Requests/sec:"));
    Ok(rate.with_context(|| format!("wrk gave no rate: {summary}"))?.trim().parse()?)
}
