//! Prints the log that a backup holds, as the file is read. What comes before any damage is still printed.

use std::io::Read;

use anyhow::{Context, Result};
use frappe_backup::archive::Object;
use frappe_store::backup::{Part, Reader};

use super::{Kind, Line, Options, remark_clipped};
use crate::{backup::PIECE_BYTES, file::Input};

pub fn print(input: &Input, options: &Options) -> Result<()> {
    let named = || input.name.clone();
    let (mut printer, mut piece) = (Printer::of_backup(options), vec![0; PIECE_BYTES]);
    while let length @ 1.. = (&input.file).read(&mut piece).with_context(named)? {
        printer.feed(&piece[..length]).with_context(named)?;
    }
    printer.finish().with_context(named)
}

pub struct Printer<'a> {
    options: &'a Options,
    reader: Reader,
    /// The last position not to print. For a whole backup it follows from the head.
    after: Option<u64>,
}

impl<'a> Printer<'a> {
    pub fn of_backup(options: &'a Options) -> Self {
        Self { options, reader: Reader::default(), after: None }
    }

    pub fn of_archived(options: &'a Options, object: &Object, after: u64) -> Self {
        let reader = if object.is_snapshot() { Reader::default() } else { Reader::of_log() };
        Self { options, reader, after: Some(after) }
    }

    pub fn feed(&mut self, data: &[u8]) -> Result<()> {
        self.reader.feed(data);
        while let Some(part) = self.reader.next_part()? {
            match part {
                Part::Head(head) if self.after.is_none() => {
                    let after = *self.after.insert(self.options.start_after(head.position.0)?);
                    if after < head.snapshot_position.0 {
                        remark_clipped(head.snapshot_position.0);
                    }
                }
                Part::Head(_) | Part::Snapshot(_) => {}
                Part::Commands { position, time, version, commands } => {
                    let lines = (position.0..).zip(commands).map(|(position, command)| Line {
                        position,
                        timestamp_micros: time,
                        kind: kind_of(&command),
                        app_version: version,
                        command: command.payload,
                    });
                    self.options.print(lines.filter(|line| Some(line.position) > self.after))?;
                }
            }
        }
        Ok(())
    }

    pub fn finish(&self) -> Result<()> {
        self.reader.finish()?;
        Ok(())
    }
}

fn kind_of(command: &frappe_core::Command) -> Kind {
    match command.kind() {
        frappe_core::Kind::Command => Kind::Command,
        frappe_core::Kind::Tick => Kind::Tick,
        frappe_core::Kind::Migration { .. } => Kind::Migration,
        frappe_core::Kind::Blank => Kind::Blank,
    }
}
