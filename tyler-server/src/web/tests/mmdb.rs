//! A small MaxMind database, written from the format's description.

use std::net::IpAddr;

/// A MaxMind database of disjoint networks: a tree of 32-bit records, their data, then the metadata.
pub fn mmdb(networks: &[(impl AsRef<str>, &str)]) -> Vec<u8> {
    mmdb_with(networks, |code| map(&[("country", map(&[("iso_code", text(code))]))]))
}

pub fn text(text: &str) -> Vec<u8> {
    [&[0x40 | text.len() as u8], text.as_bytes()].concat()
}

pub fn map(pairs: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let fields = pairs.iter().flat_map(|(key, value)| [text(key), value.clone()].concat());
    std::iter::once(0xe0 | pairs.len() as u8).chain(fields).collect()
}

pub fn mmdb_with(networks: &[(impl AsRef<str>, &str)], record: impl Fn(&str) -> Vec<u8>) -> Vec<u8> {
    #[derive(Clone, Copy)]
    enum Branch {
        Empty,
        Node(usize),
        Data(usize),
    }
    let (mut nodes, mut data) = (vec![[Branch::Empty; 2]], Vec::new());
    for (network, code) in networks {
        let network: tyler_spec::Range = network.as_ref().parse().expect("a range");
        let (bits, depth) = match network.first() {
            IpAddr::V4(address) => (address.to_bits().into(), network.prefix() + 96),
            IpAddr::V6(address) => (address.to_bits(), network.prefix()),
        };
        let side = |level: u8| (bits >> (127 - level) & 1) as usize;
        let mut node = 0;
        for level in 0..depth - 1 {
            if let Branch::Node(next) = nodes[node][side(level)] {
                node = next;
            } else {
                nodes[node][side(level)] = Branch::Node(nodes.len());
                node = nodes.len();
                nodes.push([Branch::Empty; 2]);
            }
        }
        nodes[node][side(depth - 1)] = Branch::Data(data.len());
        data.extend(record(code));
    }
    let record = |branch: &Branch| match *branch {
        Branch::Empty => nodes.len(),
        Branch::Node(node) => node,
        Branch::Data(offset) => nodes.len() + 16 + offset,
    };
    let tree = nodes.iter().flatten().flat_map(|branch| (record(branch) as u32).to_be_bytes()).collect();
    let metadata = map(&[
        ("binary_format_major_version", vec![0xa1, 2]),
        ("binary_format_minor_version", vec![0xa0]),
        ("build_epoch", vec![0x01, 0x02, 1]),
        ("database_type", text("Test-Country")),
        ("description", map(&[("en", text("Test"))])),
        ("ip_version", vec![0xa1, 6]),
        ("languages", vec![0x00, 0x04]),
        ("node_count", [&[0xc4][..], &(nodes.len() as u32).to_be_bytes()].concat()),
        ("record_size", vec![0xa1, 32]),
    ]);
    [tree, vec![0; 16], data, b"\xab\xcd\xefMaxMind.com".to_vec(), metadata].concat()
}
