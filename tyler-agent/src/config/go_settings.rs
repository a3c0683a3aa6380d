//! What the Go agent assumed about its settings. Nothing is guessed here: each case names the line to write.

use std::net::IpAddr;

use tyler_settings::{Reader, Setting};
use tyler_spec::Range;

pub const PLAIN_GRPC: Setting =
    Setting::new("DEV_ALLOW_INSECURE_GRPC", "The Go agent's switch, which SERVER_URL replaces");

pub fn ports_remedy(reader: &Reader) -> Option<&'static str> {
    reader.is_set("GRPC_SERVER").then_some("the Go agent then guarded port 8920; to do the same, write NFT_PORTS=8920")
}

/// A new agent's key would lack the ranges that belong to the old one.
pub fn public_key_remedy(reader: &Reader) -> Option<&'static str> {
    reader.is_set("GRPC_SERVER").then_some("keep API_KEY, and add the key that `tyler-server key show` prints")
}

/// The Go agent read `10.0.0.5/24` as its whole network.
pub fn note_host_bits(reader: &mut Reader, name: &str) {
    let value = reader.text(name).unwrap_or_default();
    let items: Vec<&str> = value.split([',', ';', ' ', '\t']).filter(|item| !item.is_empty()).collect();
    let network = |item: &str| {
        let (address, prefix) = item.split_once('/').filter(|_| item.parse::<Range>().is_err())?;
        let (address, prefix): (IpAddr, u8) = (address.parse().ok()?, prefix.parse().ok()?);
        Some(Range::around(address, prefix)).filter(|range| prefix > 0 && range.prefix() == prefix)
    };
    if reader.is_set("GRPC_SERVER") && items.iter().any(|item| network(item).is_some()) {
        let whole: Vec<String> =
            items.iter().map(|it| network(it).map_or(it.to_string(), |it| it.to_string())).collect();
        reader.problem(name, format!("to allow what the Go agent did, write {name}={}", whole.join(",")));
    }
}

/// Why `GRPC_SERVER` will not do for HTTPS, if the Go agent spoke to it in the clear.
pub fn plain_grpc_problem(reader: &Reader) -> Option<String> {
    reader.text(PLAIN_GRPC.name).filter(|value| value.eq_ignore_ascii_case("true") && !reader.is_set("SERVER_URL"))?;
    let server = reader.text("GRPC_SERVER").filter(|server| !server.contains("://"))?;
    let (host, _) = server.rsplit_once(':').filter(|(_, port)| *port != "443")?;
    let remedy = if ["localhost", "127.0.0.1", "[::1]"].contains(&host) {
        format!("write SERVER_URL=http://{host}:8080, or the server's HTTP_PORT if that is another")
    } else {
        format!(
            "write SERVER_URL= and the server's BASE_URL, or on a network that you trust, \
             SERVER_URL=http://{host}:8080 and ALLOW_HTTP=true"
        )
    };
    Some(format!("not set, and GRPC_SERVER names a port for plain gRPC, which this agent does not speak; {remedy}"))
}
