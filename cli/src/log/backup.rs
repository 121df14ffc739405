//! Prints the log that a backup holds, as the file is read. What comes before any damage is still printed.

use std::io::Read;

use anyhow::{Context, Result};
use frappe_store::backup::{Part, Reader};

use super::{Kind, Line, Options, remark_clipped};
use crate::{backup::PIECE_BYTES, file::Input};

pub fn print(input: &Input, options: &Options) -> Result<()> {
    let named = || input.name.clone();
    let (mut reader, mut piece, mut after) = (Reader::default(), vec![0; PIECE_BYTES], 0);
    while let length @ 1.. = (&input.file).read(&mut piece).with_context(named)? {
        reader.feed(&piece[..length]);
        while let Some(part) = reader.next_part().with_context(named)? {
            match part {
                Part::Head(head) => {
                    after = options.start_after(head.position.0)?;
                    if after < head.snapshot_position.0 {
                        remark_clipped(head.snapshot_position.0);
                    }
                }
                Part::Snapshot(_) => {}
                Part::Commands { position, time, version, commands } => {
                    let lines = (position.0..).zip(commands).map(|(position, command)| Line {
                        position,
                        timestamp_micros: time,
                        kind: kind_of(&command),
                        app_version: version,
                        command: command.payload,
                    });
                    options.print(lines.filter(|line| line.position > after))?;
                }
            }
        }
    }
    reader.finish().map(drop).with_context(named)
}

fn kind_of(command: &frappe_core::Command) -> Kind {
    match command.kind() {
        frappe_core::Kind::Command => Kind::Command,
        frappe_core::Kind::Tick => Kind::Tick,
        frappe_core::Kind::Migration { .. } => Kind::Migration,
        frappe_core::Kind::Blank => Kind::Blank,
    }
}
