//! Replicated SQLite at real sizes. It fails if `frappe sqlite` passes 128 MiB, if a restart replays more
//! than the tail of the log, or if a byte is wrong.
//!
//! One member imports a large file, commits a large transaction and is killed. Then a second member joins,
//! and both export the database. Two members are the fewest that show a join, and each takes much disk.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Seek, SeekFrom},
    path::Path,
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, bail, ensure};
use frappe_api::v1::{Cursor, SubscribeRequest, subscribe_response::Event};
use frappe_process_tests::{Usage, eventually, frappe_binary};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::Command,
    time::{Instant, timeout},
};

use super::workload::{ROWS_PER_MEGABYTE, Workload};
use crate::{
    dev::{self, Dev, Member},
    state::MEGABYTE,
    table::mebibytes,
};

const MEMORY_ALLOWED_MEBIBYTES: f64 = 128.0;
/// The server begins a checkpoint after 64 MiB of log, and goes on applying while that is written.
const TAIL_ALLOWED_MEBIBYTES: f64 = 256.0;
/// Each of two members may hold the pages, two snapshots and a log as long as one. The file comes on top.
const COPIES_ON_DISK: u64 = 2 * 4 + 1;
/// SQLite's header, which has counters that an import and an export may change.
const HEADER_BYTES: u64 = 100;
const SAMPLE_PERIOD: Duration = Duration::from_millis(10);

const LARGE: &str = "large.db";
/// It takes the writes before the kill. They are random, so the plain file could not repeat them.
const SMALL: &str = "small.db";
const SMALL_ROWS: u64 = 1000;

#[derive(clap::Args)]
pub struct Options {
    /// The size of the database. TMPDIR needs nine times as much room.
    #[arg(long, default_value_t = 5000, value_parser = clap::value_parser!(u64).range(1..=16_000))]
    megabytes: u64,
    /// How much of it one transaction overwrites.
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u64).range(1..))]
    transaction_megabytes: u64,
}

struct Run<'a> {
    dev: &'a Dev,
    workload: Workload,
    /// The highest peak of any process of `frappe sqlite` so far, in MiB.
    peak: f64,
}

pub async fn run(options: Options) -> anyhow::Result<()> {
    let Options { megabytes, transaction_megabytes } = options;
    ensure!(transaction_megabytes <= megabytes, "--transaction-megabytes must not be over --megabytes");
    let scratch = tempfile::tempdir()?;
    let space = rustix::fs::statvfs(scratch.path())?;
    let (free, needed) = (space.f_bavail * space.f_frsize / MEGABYTE as u64, COPIES_ON_DISK * megabytes);
    ensure!(free >= needed, "TMPDIR has {free} MB free, and needs {needed} MB; use fewer --megabytes");

    let workload = Workload::build().await?;
    let dev = Dev::start_with(1, &["--sqlite"]).await?;
    let result = Run { dev: &dev, workload, peak: 0.0 }.measure(&options, &scratch.path().join(LARGE)).await;
    dev.finish(result).await
}

impl Run<'_> {
    async fn measure(mut self, options: &Options, file: &Path) -> anyhow::Result<()> {
        let rows = options.megabytes * ROWS_PER_MEGABYTE;
        let first = &self.dev.old[0];
        self.workload.plain(file).fill(rows, rows).await?;
        self.import(file, first).await?;
        self.overwrite(options.transaction_megabytes, file, first).await?;
        let expected = fingerprint(file)?;
        fs::remove_file(file)?;

        let first = self.kill_and_restart(first).await?;
        let second = self.join(rows).await?;
        for member in [&first, &second] {
            self.export(file, member).await?;
            ensure!(fingerprint(file)? == expected, "the export of {} is not the plain file", member.name);
            fs::remove_file(file)?;
        }
        println!("Both exports have the same pages as a plain file after the same transaction.");
        println!("Peak memory of any process of frappe sqlite: {:.0} MiB.", self.peak);
        let allowed = MEMORY_ALLOWED_MEBIBYTES;
        ensure!(self.peak < allowed, "frappe sqlite must stay under {allowed} MiB");
        Ok(())
    }

    async fn import(&mut self, file: &Path, member: &Member) -> anyhow::Result<()> {
        let (seconds, peak) = watch(self.command("import", member).arg(file).arg(LARGE)).await?;
        let megabytes = file.metadata()?.len() / MEGABYTE as u64;
        println!("Imported {megabytes} MB in {seconds:.1} s. The command used {peak:.0} MiB.");
        self.peak = self.peak.max(peak);
        self.note_memory(member)
    }

    /// Changes the first rows in one transaction, in the group and in the plain file alike.
    async fn overwrite(&mut self, megabytes: u64, file: &Path, member: &Member) -> anyhow::Result<()> {
        let sql = format!(
            "UPDATE items SET payload = CAST(substr(payload, 2) || substr(payload, 1, 1) AS BLOB) \
             WHERE id <= {}",
            megabytes * ROWS_PER_MEGABYTE
        );
        let replicated = self.workload.replicated(member, LARGE)?;
        let (seconds, peak) = watch(&mut replicated.command(&sql, Duration::ZERO, 1)).await?;
        let (plain, _) = watch(&mut self.workload.plain(file).command(&sql, Duration::ZERO, 1)).await?;
        println!(
            "A transaction of {megabytes} MB took {seconds:.1} s, and {plain:.1} s in the plain file. \
             The app used {peak:.0} MiB."
        );
        self.note_memory(member)
    }

    /// Kills the server just after some small writes. Returns the member with its new server.
    async fn kill_and_restart(&mut self, member: &Member) -> anyhow::Result<Member> {
        let small = self.workload.replicated(member, SMALL)?;
        small.fill(SMALL_ROWS, SMALL_ROWS).await?;
        let acknowledged = small.write(SMALL_ROWS, Duration::from_secs(1)).await?.transactions;
        let (old, end) = (server_pid(member)?, position(member).await?);
        let log = self.dev.dir.join("members").join(&member.name).join("sqlite.log");
        let logged = log.metadata()?.len();
        self.peak = self.peak.max(mebibytes(Usage::of(old).peak_resident_bytes));

        let began = Instant::now();
        kill_process(Pid::from_raw(old.try_into()?).context("the server has no process id")?, Signal::KILL)?;
        let stored = small.count_writes().await?;
        let seconds = began.elapsed().as_secs_f64();
        ensure!(stored == acknowledged, "{acknowledged} writes were acknowledged, but {stored} are stored");

        let resumed = resumed_after(&log, logged)?;
        let restarted = async || {
            let member = self.dev.members().into_iter().find(|other| other.name == member.name)?;
            member.sqlite_pid.is_some_and(|pid| pid != old).then_some(member)
        };
        let member = eventually("the status has the new server", restarted).await;
        let tail = mebibytes(log_bytes(&member, resumed, end).await?);
        println!(
            "After kill -9 the server answered in {seconds:.2} s. It replayed {} of {end} commands, \
             with {tail:.0} MiB.",
            end.saturating_sub(resumed)
        );
        ensure!(tail < TAIL_ALLOWED_MEBIBYTES, "a restart must replay under {TAIL_ALLOWED_MEBIBYTES} MiB");
        self.note_memory(&member)?;
        Ok(member)
    }

    /// Returns the new member, once an app on it has read every row.
    async fn join(&mut self, rows: u64) -> anyhow::Result<Member> {
        let began = Instant::now();
        dev::frappe(&self.dev.dir, "scale 2").await?;
        let member = self.dev.newcomers().pop().context("there is no new member")?;
        let large = self.workload.replicated(&member, LARGE)?;
        large.read(rows, Duration::ZERO).await?;
        let seconds = began.elapsed().as_secs_f64();
        let scan = large.scan(rows, Duration::ZERO).await?.seconds;
        println!("{} joined and answered in {seconds:.1} s. A scan on it took {scan:.1} s.", member.name);
        self.note_memory(&member)?;
        Ok(member)
    }

    async fn export(&mut self, file: &Path, member: &Member) -> anyhow::Result<()> {
        let (seconds, peak) = watch(self.command("export", member).arg(LARGE).arg(file)).await?;
        println!("Exported from {} in {seconds:.1} s. The command used {peak:.0} MiB.", member.name);
        self.peak = self.peak.max(peak);
        self.note_memory(member)
    }

    fn command(&self, verb: &str, member: &Member) -> Command {
        let mut command = Command::new(frappe_binary());
        command.args(["sqlite", verb, "--member", &member.name, "--dir"]).arg(&self.dev.dir);
        command
    }

    /// The kernel keeps each process's peak, so this misses nothing, as long as the server is the same one.
    fn note_memory(&mut self, member: &Member) -> anyhow::Result<()> {
        let [server, sidecar] =
            [server_pid(member)?, member.pid].map(|pid| mebibytes(Usage::of(pid).peak_resident_bytes));
        ensure!(server > 0.0, "the server of {} has ended", member.name);
        println!("  Peak memory so far: {server:.0} MiB for the server, {sidecar:.0} MiB for the sidecar.");
        self.peak = self.peak.max(server);
        Ok(())
    }
}

fn server_pid(member: &Member) -> anyhow::Result<u32> {
    member.sqlite_pid.with_context(|| format!("the server of {} does not run", member.name))
}

async fn position(member: &Member) -> anyhow::Result<u64> {
    let committed = member.status().await.and_then(|status| status.committed);
    Ok(committed.with_context(|| format!("{} gives no status", member.name))?.position)
}

/// The size of the commands after one position, up to another.
async fn log_bytes(member: &Member, after: u64, end: u64) -> anyhow::Result<u64> {
    let cursor = Cursor { position: after, ..Default::default() };
    let request = SubscribeRequest { after: Some(cursor), observer: true, ..Default::default() };
    let (mut subscription, mut reached, mut bytes) = (member.app.try_subscribe(request).await?, after, 0);
    while reached < end {
        let Event::Entries(batch) = subscription.event().await else {
            bail!("the log does not reach back to position {after}, so the server has loaded a snapshot");
        };
        reached += batch.entries.len() as u64;
        bytes += batch.entries.iter().map(|entry| entry.command.len() as u64).sum::<u64>();
    }
    Ok(bytes)
}

/// The position from which the server says that it goes on, in its log after `offset`.
fn resumed_after(log: &Path, offset: u64) -> anyhow::Result<u64> {
    let bytes = fs::read(log)?;
    let text = String::from_utf8_lossy(bytes.get(offset.try_into()?..).unwrap_or_default());
    let found = text.split_once("resuming after position ");
    let (_, rest) = found.with_context(|| format!("the server did not resume from its files:\n{text}"))?;
    Ok(rest.split(|char: char| !char.is_ascii_digit()).next().unwrap_or_default().parse()?)
}

/// Runs a command. Returns the seconds that it took, and its peak memory in MiB.
async fn watch(command: &mut Command) -> anyhow::Result<(f64, f64)> {
    let (began, mut peak) = (Instant::now(), 0);
    let mut child = command.stdin(Stdio::null()).stdout(Stdio::null()).kill_on_drop(true).spawn()?;
    let pid = child.id().context("the command has ended at once")?;
    let status = loop {
        peak = Usage::of(pid).peak_resident_bytes.max(peak);
        if let Ok(status) = timeout(SAMPLE_PERIOD, child.wait()).await {
            break status?;
        }
    };
    ensure!(status.success(), "{:?} ended with {status}", command.as_std());
    Ok((began.elapsed().as_secs_f64(), mebibytes(peak)))
}

/// The length of a database's file, and the checksum of all that follows its header.
fn fingerprint(path: &Path) -> anyhow::Result<(u64, u32)> {
    let (mut file, mut checksum) = (BufReader::with_capacity(MEGABYTE, File::open(path)?), 0);
    file.seek(SeekFrom::Start(HEADER_BYTES))?;
    while let bytes @ [_, ..] = file.fill_buf()? {
        checksum = crc32c::crc32c_append(checksum, bytes);
        let length = bytes.len();
        file.consume(length);
    }
    Ok((path.metadata()?.len(), checksum))
}
