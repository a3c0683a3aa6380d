//! Text files as editors and spreadsheets save them.

use std::io::Read;
use std::path::Path;

/// Reads a text file of at most `limit` bytes, or standard input for `-`. Errors name the file.
pub fn read(path: &Path, limit: u64) -> Result<String, String> {
    let mut bytes = Vec::new();
    let outcome = if path == Path::new("-") {
        std::io::stdin().take(limit + 1).read_to_end(&mut bytes)
    } else {
        std::fs::File::open(path).and_then(|file| file.take(limit + 1).read_to_end(&mut bytes))
    };
    outcome.map_err(|error| format!("cannot read {}: {error}; check the path and its permissions", path.display()))?;
    if bytes.len() as u64 > limit {
        return Err(format!("{} is larger than the limit of {} KiB", path.display(), limit >> 10));
    }
    decode(&bytes).map_err(|problem| format!("{}: {problem}", path.display()))
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
///
/// A legacy code page cannot be told from the bytes, so each byte that is not UTF-8 becomes U+FFFD. That is harmless
/// in comments and names; a caller must refuse it in a value that matters.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let zeros_at = |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ if zeros_at(1) > bytes.len() / 4 => utf16(bytes, u16::from_le_bytes),
        _ if zeros_at(0) > bytes.len() / 4 => utf16(bytes, u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    if text.contains('\0') {
        return Err("this is not a text file; save it as CSV or plain text in UTF-8".into());
    }
    // Joined files carry marks in the middle too, and old editors end a file with Ctrl-Z.
    Ok(text.replace(['\u{feff}', '\u{200b}', '\u{1a}'], ""))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::from_utf16_lossy(&pairs.iter().copied().map(unit).collect::<Vec<u16>>());
    // Tools append a lone line ending or Ctrl-Z. Half a character, if dropped, could leave another valid address.
    if !matches!(odd_byte, [] | [b'\n' | b'\r' | 0x1a]) {
        text.push(char::REPLACEMENT_CHARACTER);
    }
    text
}

/// Trimmed lines with their numbers, whatever ends them, less blank lines and `#` comments.
pub fn lines(text: &str) -> impl Iterator<Item = (usize, &str)> {
    let lines = text.split('\n').flat_map(|line| line.trim_end_matches('\r').split('\r'));
    (1..).zip(lines.map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_unicode_encoding_gives_the_same_text() {
        let text = "A=caf\u{e9}\r\n";
        for marked in [text.to_owned(), format!("\u{feff}{text}")] {
            let little: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = marked.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [marked.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), text);
            }
        }
    }

    #[test]
    fn half_a_character_at_the_end_is_not_dropped() {
        let bytes: Vec<u8> = "203.0.113.47".encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(decode(&bytes[..bytes.len() - 1]).unwrap(), "203.0.113.4\u{fffd}");
        assert_eq!(decode(&[&bytes[..], b"\n"].concat()).unwrap(), "203.0.113.47");
    }

    #[test]
    fn a_code_page_is_not_guessed_and_binary_is_refused() {
        assert_eq!(decode(b"caf\xe9").unwrap(), "caf\u{fffd}");
        assert!(decode(b"PK\x03\x04\x14\x00\x06\x01\x08\x01").is_err());
    }
}
