//! A file that a person saved, read as members, as ranges and as an env file.
#![no_main]

#[path = "../../../spec/settings/src/env_file.rs"]
mod env_file;

use tyler_settings::text;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(decoded) = text::decode(bytes) else { return };
    for unit in [u16::to_le_bytes, u16::to_be_bytes] {
        let saved: Vec<u8> = "\u{feff}".encode_utf16().chain(decoded.encode_utf16()).flat_map(unit).collect();
        assert_eq!(text::decode(&saved).as_ref(), Ok(&decoded));
    }
    // Text that is pasted into a page is not decoded.
    tyler_server::fuzz::imports(str::from_utf8(bytes).unwrap_or(&decoded));
    env_files_read_back_and_keep_their_secrets(&decoded);
});

fn env_files_read_back_and_keep_their_secrets(file: &str) {
    let quoted = |value: &str| format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""));
    if let Ok(values) = parse(file) {
        let written: String = values.iter().map(|(name, value)| format!("{name}={}\n", quoted(value))).collect();
        assert_eq!(parse(&written), Ok(values));
    }
    let secret = file.replace(['\r', '\n'], "");
    assert_eq!(parse(&format!("KEY={}", quoted(&secret))), Ok([("KEY".into(), secret.clone())].into()));
    if let Err(problem) = parse(&format!("KEY={secret}")) {
        let without_a_secret = ["KEY='", "KEY=''x"].map(parse);
        assert!(without_a_secret.contains(&Err(problem)), "the message depends on the value");
    }
}

fn parse(text: &str) -> Result<std::collections::BTreeMap<String, String>, String> {
    env_file::assignments(text).map(|(_, assignment)| assignment).collect()
}
