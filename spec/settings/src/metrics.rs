//! Prometheus's text format. Both programs read their few values when asked, and so need no registry.
//!
//! Not `prometheus-client`, which writes only OpenMetrics, nor `prometheus`, which adds 120 KB to the agent.

use std::fmt::Display;

#[derive(Default)]
pub struct Exposition(String);

impl Exposition {
    pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

    pub fn gauge(&mut self, name: &str, help: &str, value: impl Display) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} gauge\n{name} {value}\n");
    }

    pub fn counter(&mut self, name: &str, help: &str, value: impl Display) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} counter\n{name} {value}\n");
    }

    /// One counter for each value of a label.
    pub fn counters<'a>(
        &mut self,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, u64)>,
    ) {
        self.0 += &format!("# HELP {name} {help}\n# TYPE {name} counter\n");
        for (text, value) in values {
            let text = text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            self.0 += &format!("{name}{{{label}=\"{text}\"}} {value}\n");
        }
    }

    pub fn finish(self) -> String {
        self.0
    }
}
