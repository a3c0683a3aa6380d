//! What `examples/fuzz` checks of the agent's parsers. Each function panics on a wrong answer.

#[path = "fetch/events.rs"]
mod events;

use self::events::{EventParser, TooLarge};
use crate::enforce::nftables::guard::Guard;

/// A stream reads alike however it is cut, and as a reader that holds all of it would read it.
///
/// The first three bytes are the size limit and two lengths of piece.
pub fn events(input: &[u8]) {
    let [limit, one, other, stream @ ..] = input else { return };
    let limit = usize::from(*limit);
    let lengths = [one, other].map(|length| usize::from(length % 32) + 1);
    let whole = read_in_pieces(stream, limit, [stream.len(); 2]);
    assert_eq!(read_in_pieces(stream, limit, lengths), whole);

    let expected = read_at_once(stream);
    assert_eq!(read_in_pieces(stream, stream.len(), lengths).0, expected);
    let (documents, end) = whole;
    assert!(documents.iter().all(|document| document.len() <= limit));
    assert!(expected.starts_with(&documents) && (end.is_err() || documents == expected));
}

/// The last id, and whether the stream stopped inside an event.
type End = Result<(Option<u64>, bool), TooLarge>;

fn read_in_pieces(mut stream: &[u8], limit: usize, mut lengths: [usize; 2]) -> (Vec<Vec<u8>>, End) {
    let (mut parser, mut documents) = (EventParser::new(limit), Vec::new());
    while !stream.is_empty() {
        let (mut piece, rest) = stream.split_at(lengths[0].min(stream.len()));
        stream = rest;
        lengths.reverse();
        while let Some(document) = parser.next(&mut piece).transpose() {
            match document {
                Ok(document) => documents.push(document),
                Err(error) => return (documents, Err(error)),
            }
        }
    }
    (documents, Ok((parser.last_id(), parser.is_inside_event())))
}

fn read_at_once(stream: &[u8]) -> Vec<Vec<u8>> {
    // One character for each byte, since documents need not be UTF-8.
    let stream = stream.strip_prefix("\u{feff}".as_bytes()).unwrap_or(stream);
    let text = stream.iter().copied().map(char::from).collect::<String>().replace("\r\n", "\n").replace('\r', "\n");
    let (mut documents, mut name, mut data) = (Vec::new(), "", Vec::new());
    for line in text.split_inclusive('\n').filter_map(|line| line.strip_suffix('\n')) {
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value);
        match field {
            "event" => name = value,
            "data" => data.push(value),
            _ if line.is_empty() => {
                if name == "snapshot" && !data.is_empty() {
                    documents.push(data.join("\n").chars().map(|character| character as u8).collect());
                }
                (name, data) = ("", Vec::new());
            }
            _ => {}
        }
    }
    documents
}

/// A guard has the ports, protocols and list that its text names, and reads back as it is written.
pub fn guards(text: &str) {
    let guard = match text.parse::<Guard>() {
        Ok(guard) => guard,
        Err(problem) => return assert!(!problem.contains(char::is_control), "{problem:?} would break a log line"),
    };
    assert_eq!(guard.to_string().parse().as_ref(), Ok(&guard));

    let text = text.to_ascii_lowercase();
    let (rest, list) = text.split_once('@').unwrap_or((&text, "default"));
    assert_eq!(guard.list.as_str(), list.trim());
    let numbers: Vec<u64> = rest.split(['-', '/']).filter_map(|digits| digits.parse().ok()).collect();
    let (first, last) = (u64::from(guard.ports.first), u64::from(guard.ports.last));
    assert!(0 < first && first <= last);
    assert!(numbers == [first, last] || (numbers == [first] && first == last));
    let protocols: Vec<&str> = guard.protocols().map(|protocol| protocol.word()).collect();
    assert_eq!(protocols.join(" "), rest.split_once('/').map_or("tcp udp", |(_, word)| word));
}
