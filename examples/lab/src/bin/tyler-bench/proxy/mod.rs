//! `tyler-agent proxy` on a guarded route, against nginx's stream module with `ssl_preread`.

mod load;

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Result;
use load::{Load, Tally};
use tyler_lab::{Process, Proxy};

use crate::machine::{cores, cpu_time};
use crate::rounds::interleave;
use crate::stage::Stage;
use crate::table::{Better, Row};

const NAME: &str = "media.example.com";
const TYLER_PORT: u16 = 8443;
const NGINX_PORT: u16 = 8444;
const BACKEND_PORT: u16 = 8920;
const ROUNDS: usize = 15;
const TARGET: f64 = 0.9;

struct Contender {
    port: u16,
    processes: Vec<Process>,
}

struct Trial {
    tally: Tally,
    cpu: Duration,
}

pub fn measure() -> Result<Vec<Row>> {
    let stage = Stage::new()?;
    let no_proxy = Contender { port: BACKEND_PORT, processes: Vec::new() };
    let contenders = [tyler(&stage)?, nginx(&stage)?, no_proxy];
    let hello = load::client_hello(NAME)?;
    let compare = |load: Load| {
        let _backend = load.serve(&stage.guarded, BACKEND_PORT, &hello)?;
        interleave(ROUNDS, &contenders, |contender| {
            let before = contender.cpu_time()?;
            let tally = load.run(&stage.member, SocketAddr::new(stage.guarded.v4, contender.port), &hello)?;
            Ok(Trial { tally, cpu: contender.cpu_time()?.saturating_sub(before) })
        })
    };
    let (bulk, short) = (compare(Load::BULK)?, compare(Load::SHORT)?);

    let gigabits = |trial: &Trial| trial.tally.bytes as f64 * 8e-9 / trial.tally.elapsed.as_secs_f64();
    let cpu_per_gigabyte = |trial: &Trial| trial.cpu.as_secs_f64() * 1e3 / (trial.tally.bytes as f64 * 1e-9);
    let rate = |trial: &Trial| trial.tally.lifetimes.len() as f64 / trial.tally.elapsed.as_secs_f64();
    let cpu_per_connection = |trial: &Trial| trial.cpu.as_secs_f64() * 1e6 / trial.tally.lifetimes.len() as f64;
    let [tyler_lifetimes, nginx_lifetimes, _] = short.each_ref().map(|trials| {
        trials.iter().flat_map(|trial| &trial.tally.lifetimes).map(|lifetime| lifetime.as_secs_f64() * 1e3)
    });
    Ok(vec![
        against_nginx("proxy: throughput, Gbit/s", Better::Higher, &bulk, gigabits).target(TARGET..),
        against_no_proxy("proxy: throughput, Gbit/s", &bulk, gigabits),
        against_nginx("proxy: CPU ms a GB", Better::Lower, &bulk, cpu_per_gigabyte),
        against_nginx("proxy: connections a second", Better::Higher, &short, rate).target(TARGET..),
        against_no_proxy("proxy: connections a second", &short, rate),
        against_nginx("proxy: CPU µs a connection", Better::Lower, &short, cpu_per_connection),
        Row::new("proxy: connect to close, ms", Better::Lower, tyler_lifetimes).against("nginx", nginx_lifetimes),
    ])
}

fn against_nginx(name: &str, better: Better, [tyler, nginx, _]: &[Vec<Trial>; 3], figure: fn(&Trial) -> f64) -> Row {
    Row::new(name, better, tyler.iter().map(figure)).against("nginx", nginx.iter().map(figure))
}

/// Shows how far the client and the backend could go by themselves.
fn against_no_proxy(name: &str, [tyler, _, direct]: &[Vec<Trial>; 3], figure: fn(&Trial) -> f64) -> Row {
    Row::new(name, Better::Higher, tyler.iter().map(figure)).against("no proxy", direct.iter().map(figure))
}

impl Contender {
    fn cpu_time(&self) -> Result<Duration> {
        self.processes.iter().map(cpu_time).sum()
    }
}

fn tyler(stage: &Stage) -> Result<Contender> {
    let config = format!(
        r#"[[listeners]]
        addr = ":{TYLER_PORT}"
        [[listeners.routes]]
        hostname = "{NAME}"
        backend = "127.0.0.1:{BACKEND_PORT}"
        list = "default""#
    );
    let config = stage.guarded.write("proxy.toml", config)?;
    stage.server.command(&format!("grant add {}", stage.member.v4))?;
    let agent =
        stage.guarded.spawn(stage.add_agent("proxy")?.command("tyler-agent", &["proxy", "--config", &config])?)?;
    agent.wait_for_log("applied snapshot", 1)?;
    Ok(Contender { port: TYLER_PORT, processes: vec![agent] })
}

/// One worker for each core, as Tyler has threads. They share the port and have no master, which they could outlive.
fn nginx(stage: &Stage) -> Result<Contender> {
    let member = stage.member.v4;
    let config = format!(
        "upstream media {{ server 127.0.0.1:{BACKEND_PORT}; }}
        map $ssl_preread_server_name $backend {{ {NAME} media; }}
        server {{
            listen {NGINX_PORT} reuseport;
            allow {member}; deny all;
            ssl_preread on;
            proxy_half_close on;
            proxy_buffer_size 64k;
            proxy_pass $backend;
        }}"
    );
    let workers = (0..cores()?).map(|_| Ok(Proxy::nginx_stream(&stage.guarded, NGINX_PORT, &config)?.process));
    Ok(Contender { port: NGINX_PORT, processes: workers.collect::<Result<_>>()? })
}
