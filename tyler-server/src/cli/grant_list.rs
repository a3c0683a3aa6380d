//! The `grant list` command, which prints each grant as it arrives.

use std::fmt;
use std::fs::File;
use std::io::{self, BufReader, BufWriter, ErrorKind, Read, Seek, Write};

use anyhow::{Context, Result};
use futures_util::TryStreamExt;
use serde::de::{Error, SeqAccess, Visitor};
use serde::{Deserializer, Serialize};
use serde_json::json;
use tokio_util::io::{StreamReader, SyncIoBridge};

use super::arguments::Format;
use super::client::Client;
use super::output::{Columns, tell};
use super::route::OTHER_RELEASE;
use crate::access::time::date_and_time;
use crate::service::names::NameView;
use crate::service::views::GrantView;

/// So many rows are held back to find the widths of the columns.
const MEASURED_ROWS: usize = 1000;
const HEADER: [&str; 6] = ["RANGE", "LIST", "OWNER", "STATE", "ENDS", "LABEL"];

pub async fn run(mut client: Client, all: bool, format: Format) -> Result<()> {
    let names: Vec<NameView> = match client.get("names").await {
        // A server that has not been restarted since an upgrade has none.
        Err(error) if error.to_string() == OTHER_RELEASE => Vec::new(),
        names => names?,
    };
    names.iter().filter_map(NameView::warning_in_words).for_each(|warning| tell(format_args!("warning: {warning}")));
    let mut input = fetch(&mut client, all).await?;
    // An open pager must not keep a server from starting.
    if client.holds_the_data() {
        match tokio::task::spawn_blocking(|| spooled(input)).await? {
            Ok(file) => input = Box::new(file),
            Err(_) => input = fetch(&mut client, all).await?,
        }
        drop(client);
    }
    let input = BufReader::new(input);
    let print = move || {
        let out = BufWriter::new(io::stdout().lock());
        let mut printer = Printer {
            out,
            format,
            rows: vec![HEADER.map(str::to_owned)],
            has_use_column: false,
            printed: 0,
            widths: Columns::default(),
            failure: None,
        };
        let read = serde_json::Deserializer::from_reader(input).deserialize_seq(&mut printer);
        match printer
            .failure
            .take()
            .map_or(Ok(()), Err)
            .and_then(|()| if read.is_ok() { printer.finish(names) } else { Ok(()) })
        {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
            written => written.context("cannot write to standard output").and(read.context("the list was cut short")),
        }
    };
    tokio::task::spawn_blocking(print).await?
}

async fn fetch(client: &mut Client, all: bool) -> Result<Box<dyn Read + Send>> {
    let body = client.stream(&format!("grants?all={all}")).await?.into_data_stream().map_err(io::Error::other);
    Ok(Box::new(SyncIoBridge::new(StreamReader::new(body))))
}

fn spooled(mut input: impl Read) -> io::Result<File> {
    let mut file = tempfile::tempfile()?;
    io::copy(&mut input, &mut file)?;
    file.rewind().map(|()| file)
}

fn use_cell(text: &str) -> String {
    format!("{text:20}  ")
}

struct Printer<W> {
    out: W,
    format: Format,
    /// Not printed yet.
    rows: Vec<[String; 6]>,
    /// Only once a grant has been seen in use. It has a fixed width, and shares the last cell.
    has_use_column: bool,
    widths: Columns<6>,
    printed: usize,
    failure: Option<io::Error>,
}

impl<W: Write> Printer<W> {
    fn take(&mut self, grant: GrantView) -> io::Result<()> {
        self.printed += 1;
        if self.format.json {
            return self.print_json(&grant);
        }
        if grant.last_used.is_some() && !self.has_use_column {
            self.add_use_column();
        }
        let last_used = self.has_use_column.then(|| grant.last_used.map_or("-".into(), date_and_time));
        let lists = grant.lists_in_words();
        self.rows.push([
            // The name comes first, so that importing this table never makes a lasting grant of a passing address.
            grant.name.map_or(grant.cidr.to_string(), |name| format!("{name} ({})", grant.cidr)),
            grant.agent.map(|agent| format!("{lists} ({agent} only)")).unwrap_or(lists),
            grant.owner.map_or("-".into(), |owner| owner.to_string()),
            grant.state.word().into(),
            grant.ends_at.map_or("-".into(), date_and_time),
            last_used.map(|when| use_cell(&when)).unwrap_or_default() + &grant.label,
        ]);
        if self.rows.len() < MEASURED_ROWS { Ok(()) } else { self.print_rows() }
    }

    /// A name that has no address has no grant to be listed by.
    fn take_name(&mut self, name: NameView) -> io::Result<()> {
        let NameView { id, name, list, agent, label, created_at, ends_at, .. } = name;
        self.printed += 1;
        if self.format.json {
            return self.print_json(&json!({
                "id": id, "cidr": null, "name": name, "list": list, "owner": null, "agent": agent, "label": label,
                "reason": name, "decided_by": null, "state": "active", "time_boxed": ends_at.is_some(),
                "created_at": created_at, "ends_at": ends_at, "last_used": null,
            }));
        }
        let list = agent.map_or(list.to_string(), |agent| format!("{list} ({agent} only)"));
        let ends = ends_at.map_or("-".into(), date_and_time);
        let label = if self.has_use_column { use_cell("-") + &label } else { label };
        self.rows.push([format!("{name} (no address)"), list, "-".into(), "active".into(), ends, label]);
        Ok(())
    }

    fn print_json(&mut self, item: &impl Serialize) -> io::Result<()> {
        let json = serde_json::to_string_pretty(item)?.replace('\n', "\n  ");
        write!(self.out, "{}\n  {json}", if self.printed == 1 { "[" } else { "," })
    }

    /// If rows were printed without it, the header comes again.
    fn add_use_column(&mut self) {
        self.has_use_column = true;
        if self.printed >= MEASURED_ROWS {
            self.rows.insert(0, HEADER.map(str::to_owned));
        }
        for (index, row) in self.rows.iter_mut().enumerate() {
            row[5].insert_str(0, &use_cell(if index == 0 { "LAST USED" } else { "-" }));
        }
    }

    fn print_rows(&mut self) -> io::Result<()> {
        self.out.write_all(self.widths.lay_out(&std::mem::take(&mut self.rows)).as_bytes())
    }

    fn finish(&mut self, names: Vec<NameView>) -> io::Result<()> {
        names.into_iter().filter(|name| name.ranges.is_empty()).try_for_each(|name| self.take_name(name))?;
        match (self.format.json, self.printed) {
            (true, 0) => writeln!(self.out, "[]")?,
            (true, _) => writeln!(self.out, "\n]")?,
            (false, _) => self.print_rows()?,
        }
        self.out.flush()
    }
}

impl<'de, W: Write> Visitor<'de> for &mut Printer<W> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an array of grants")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut grants: A) -> Result<(), A::Error> {
        while let Some(grant) = grants.next_element()? {
            self.failure = self.take(grant).err();
            self.failure.as_ref().map_or(Ok(()), |error| Err(A::Error::custom(error)))?;
        }
        Ok(())
    }
}
