//! Reads a `text/event-stream` in whatever pieces it arrives.
//!
//! The crates for this lack a size limit, or cannot tell that a stream has stalled inside an event, which shows a buffer.

/// Room for a field's name beside the largest data.
const LINE_OVERHEAD: usize = "\u{feff}data: ".len();

#[derive(Debug, PartialEq, Eq)]
pub struct TooLarge;

/// Yields the data of `snapshot` events and skips everything else.
pub struct EventParser {
    max_data: usize,
    line: Vec<u8>,
    /// Each data line so far, followed by a line feed.
    data: Vec<u8>,
    is_snapshot: bool,
    after_carriage_return: bool,
    at_first_line: bool,
    last_id: Option<u64>,
}

impl EventParser {
    pub fn new(max_data: usize) -> Self {
        let (line, data) = (Vec::new(), Vec::new());
        Self {
            max_data,
            line,
            data,
            is_snapshot: false,
            after_carriage_return: false,
            at_first_line: true,
            last_id: None,
        }
    }

    /// The version that the stream last announced.
    pub fn last_id(&self) -> Option<u64> {
        self.last_id
    }

    pub fn is_inside_event(&self) -> bool {
        self.is_snapshot || !self.line.is_empty() || !self.data.is_empty()
    }

    /// Consumes `input` up to the end of the next snapshot event, or all of it.
    pub fn next(&mut self, input: &mut &[u8]) -> Result<Option<Vec<u8>>, TooLarge> {
        while let Some((&first, rest)) = input.split_first() {
            if std::mem::take(&mut self.after_carriage_return) && first == b'\n' {
                *input = rest;
                continue;
            }
            let length = input.iter().position(|byte| matches!(byte, b'\n' | b'\r')).unwrap_or(input.len());
            if self.data.len() + self.line.len() + length > self.max_data + LINE_OVERHEAD + "event: snapshot".len() {
                return Err(TooLarge);
            }
            self.line.extend_from_slice(&input[..length]);
            let Some((&ending, rest)) = input[length..].split_first() else { break };
            *input = rest;
            self.after_carriage_return = ending == b'\r';
            if let Some(data) = self.end_line() {
                return if data.len() > self.max_data { Err(TooLarge) } else { Ok(Some(data)) };
            }
        }
        *input = &[];
        Ok(None)
    }

    fn end_line(&mut self) -> Option<Vec<u8>> {
        let mut line = std::mem::take(&mut self.line);
        if std::mem::take(&mut self.at_first_line) && line.starts_with("\u{feff}".as_bytes()) {
            line.drain(.."\u{feff}".len());
        }
        if line.is_empty() {
            let mut data = std::mem::take(&mut self.data);
            return (std::mem::take(&mut self.is_snapshot) && data.pop().is_some()).then_some(data);
        }
        let colon = line.iter().position(|byte| *byte == b':').unwrap_or(line.len());
        let value_at = (colon + if line.get(colon + 1) == Some(&b' ') { 2 } else { 1 }).min(line.len());
        match &line[..colon] {
            b"event" => self.is_snapshot = &line[value_at..] == b"snapshot",
            b"id" => self.last_id = str::from_utf8(&line[value_at..]).ok().and_then(|id| id.parse().ok()),
            b"data" => {
                // A document is one line, so its buffer is handed on rather than copied.
                line.drain(..value_at);
                line.push(b'\n');
                if self.data.is_empty() { self.data = line } else { self.data.append(&mut line) }
            }
            _ => {}
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::verify::testing::seeded;

    fn parse(stream: &str, piece: usize, max_data: usize) -> Result<Vec<String>, TooLarge> {
        let (mut parser, mut documents) = (EventParser::new(max_data), Vec::new());
        for mut input in stream.as_bytes().chunks(piece) {
            while let Some(data) = parser.next(&mut input)? {
                documents.push(String::from_utf8(data).unwrap());
            }
        }
        Ok(documents)
    }

    #[test]
    fn only_complete_snapshot_events_are_yielded() {
        let stream =
            "\u{feff}event:snapshot\ndata:a\n\n: beat\n\ndata: b\n\nevent: snapshot\n\nevent: snapshot\ndata: cut\n";
        assert_eq!(parse(stream, 1, 100).unwrap(), ["a"]);
    }

    #[test]
    fn the_size_limit_is_exact_and_holds_before_a_line_ends() {
        let event = |length| format!("event: snapshot\ndata: {}\nid: 1797820000123\n\n", "x".repeat(length));
        assert_eq!(parse(&event(100), 7, 100).unwrap().len(), 1);
        assert_eq!(parse(&event(101), 7, 100), Err(TooLarge));
        assert_eq!(parse(&"x".repeat(200), 7, 100), Err(TooLarge));
        assert_eq!(parse(&"data: x\n".repeat(200), 7, 100), Err(TooLarge));
    }

    proptest! {
        #![proptest_config(seeded(256))]

        #[test]
        fn documents_survive_any_line_ending_and_any_split(
            events in proptest::collection::vec((any::<bool>(), "[ :a-zé\n]{0,30}"), 0..6),
            ending in "\n|\r|\r\n",
            piece in 1..80_usize,
        ) {
            let write = |(wanted, data): &(bool, String)| {
                let name = if *wanted { "snapshot" } else { "other" };
                format!(": beat\n\nevent: {name}\nid: 1\ndata: {}\n\n", data.replace('\n', "\ndata: "))
            };
            let stream = events.iter().map(write).collect::<String>().replace('\n', &ending);
            let expected: Vec<String> = events.into_iter().filter(|event| event.0).map(|event| event.1).collect();
            prop_assert_eq!(parse(&stream, piece, 100), Ok(expected));
        }
    }
}
