//! `frappe restore URL` of an archive that grows from a quarter of its size to all of it. It fails if a process
//! passes 128 MiB.
//!
//! The archive is written directly, with the code that a member uses, since a group would take far longer.

use std::{ops::Range, process::Command};

use anyhow::{Context, ensure};
use bytes::Bytes;
use frappe_api::v1::subscribe_response::Event;
use frappe_backup::{
    Bucket, Url,
    archive::{Kind, Object, TimelineId},
};
use frappe_core::{Annotations, ArchiveEnd, Cursor, Delivery, Position};
use frappe_process_tests::{App, SeaweedFs, Usage, frappe_binary, noise};
use frappe_store::{
    LogPieceWriter,
    backup::{Head, Writer},
};
use futures::{StreamExt, TryStreamExt, stream};

use super::APP;
use crate::{
    dev::{self, Dev},
    disk,
    state::MEGABYTE,
    table::{Table, mebibytes},
};

const TIMELINE: TimelineId = TimelineId { epoch: 1_700_000_000_000, heir_of: 0, owner: 1 };
/// An object has 200 kB: five entries of ten commands each.
const COMMAND_BYTES: usize = 4000;
const COMMANDS_PER_ENTRY: u64 = 10;
const COMMANDS_PER_OBJECT: u64 = 50;
const BOUND_MIB: f64 = 128.0;

const SECONDS: &str = "seconds";
const PACE: &str = "seconds per GB";
const COMMAND: &str = "command's peak MiB";
const SIDECARS: &str = "sidecars' peaks, MiB";

#[derive(clap::Args)]
pub struct Options {
    /// The objects in the whole archive, of 200 kB each.
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u64).range(4..))]
    objects: u64,
}

pub async fn run(Options { objects }: Options) -> anyhow::Result<()> {
    let store = SeaweedFs::start().await;
    let url: Url = store.url("group/").parse()?;
    let bucket = Bucket::open(&url, &store.settings())?;
    let mut table = Table::new(&[SECONDS, PACE, COMMAND, SIDECARS]);
    let (mut written, mut highest) = (0, 0.0);
    for count in [objects / 4, objects / 2, objects] {
        write(&bucket, &url, written..count).await?;
        written = count;
        disk::settle().await?;
        let dev = Dev::start(APP).await?;
        let peak = measure(&dev, &store, &url, count, &mut table).await;
        highest = dev.finish(peak).await?.max(highest);
    }
    table.print(false);
    println!("\nEvery member has every command, and on the one that was read every byte is right.");
    ensure!(highest < BOUND_MIB, "a process used {highest:.0} MiB, and the bound is {BOUND_MIB}");
    Ok(())
}

/// Returns the highest peak of the command and the sidecars, in MiB.
async fn measure(
    dev: &Dev,
    store: &SeaweedFs,
    url: &Url,
    objects: u64,
    table: &mut Table,
) -> anyhow::Result<f64> {
    let mut command = Command::new(frappe_binary());
    command.args(["restore", &url.to_string(), "--yes", "--dir"]).arg(&dev.dir).envs(store.environment());
    let (seconds, own) = dev::watch(&mut command, &dev.dir.with_extension("restore")).await?;
    let peaks: Vec<_> =
        dev.old.iter().map(|member| mebibytes(Usage::of(member.pid).peak_resident_bytes)).collect();

    let commands = objects * COMMANDS_PER_OBJECT;
    let megabytes = (commands * COMMAND_BYTES as u64) as f64 / MEGABYTE as f64;
    let row = format!("{megabytes:.0} MB in {objects} objects");
    table.add(&row, SECONDS, seconds);
    table.add(&row, PACE, seconds * 1000.0 / megabytes);
    table.add(&row, COMMAND, own);
    peaks.iter().for_each(|&peak| table.add(&row, SIDECARS, peak));

    for member in &dev.old {
        let last = member.app.barrier().await.position;
        ensure!(last == commands, "{} has {last} of the {commands} commands", member.name);
    }
    check_log(&dev.old[0].app, commands).await?;
    Ok(peaks.into_iter().fold(own, f64::max))
}

/// Writes the pieces of log with these numbers. Before the first, it writes a snapshot of the empty state.
async fn write(bucket: &Bucket, url: &Url, numbers: Range<u64>) -> anyhow::Result<()> {
    let put = async |object: Object, content| {
        bucket.put(&TIMELINE.within(&url.path).join(object.name()), content).await
    };
    if numbers.start == 0 {
        let end = ArchiveEnd { cursor: cursor(0), until: time_of(0) };
        let mut writer = Writer::new(&Head { epoch: TIMELINE.epoch, taken_at: end.until, ..Head::default() });
        writer.end();
        put(Object { end, kind: Kind::Snapshot { position: Position::ZERO, time: 0 } }, writer.output.into())
            .await?;
    }
    let write_piece = async |number| {
        let (object, content) = piece(number).context("a piece is empty")?;
        put(object, content).await
    };
    stream::iter(numbers).map(&write_piece).buffer_unordered(8).try_collect().await
}

fn cursor(position: u64) -> Cursor {
    Cursor { position: Position(position), line: 1 }
}

fn time_of(position: u64) -> u64 {
    (TIMELINE.epoch + position) * 1000
}

fn piece(number: u64) -> Option<(Object, Bytes)> {
    let after = number * COMMANDS_PER_OBJECT;
    let mut writer = LogPieceWriter::new(cursor(after), &Annotations::default());
    for first in (after + 1..=after + COMMANDS_PER_OBJECT).step_by(COMMANDS_PER_ENTRY as usize) {
        let command =
            |position| frappe_core::Command { payload: noise(position, COMMAND_BYTES), ..Default::default() };
        let commands = (first..first + COMMANDS_PER_ENTRY).map(command).collect();
        writer.push(&Delivery { first: cursor(first), time: time_of(first), commands });
    }
    let piece = writer.finish("benchmark", TIMELINE.epoch, ArchiveEnd::default())?;
    let kind = Kind::Log { after: piece.after, first_time: piece.first_time, voids_from: None };
    Some((Object { end: piece.end, kind }, piece.content))
}

async fn check_log(app: &App, commands: u64) -> anyhow::Result<()> {
    let (mut subscription, mut checked) = (app.subscribe(None).await, 0);
    while checked < commands {
        let Event::Entries(batch) = subscription.event().await else { continue };
        for entry in batch.entries {
            checked += 1;
            ensure!(entry.command == noise(checked, COMMAND_BYTES), "command {checked} has changed");
        }
    }
    Ok(())
}
