//! `frappe backup`: writes a group's backup to a file, or checks one.

use std::{
    fs::File,
    io::{self, Read, Write},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_driver::{BackupError, Download, GroupBackupClient, Survivor, Until};
use frappe_status::Phase;
use frappe_store::backup::{Part, Reader, Summary};
use indicatif::HumanBytes;

use crate::{
    interruption, print, printable_time,
    progress::{advance, bar},
    target::{self, Target},
};

/// How many members are tried when one fails in the middle.
const ATTEMPTS: usize = 3;
pub const PIECE_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Options {
    /// The file to write. It appears only once it is whole.
    file: PathBuf,
    /// Check FILE and describe it, with no group
    #[arg(long, conflicts_with_all = ["dir", "group", "overwrite", "without_quorum"])]
    verify: bool,
    /// Replace FILE if it exists
    #[arg(long)]
    overwrite: bool,
    /// Take all that the best survivor holds. It may lack the latest writes.
    #[arg(long)]
    without_quorum: bool,
    #[command(flatten)]
    target: target::Options,
}

pub async fn run(Options { file, verify, overwrite, without_quorum, target }: Options) -> Result<()> {
    let shown = file.display();
    if verify {
        let (summary, _) = check(&open(&file)?, Until::default()).with_context(|| shown.to_string())?;
        return print(&format!("{shown} is whole.\n{}", describe(&summary)));
    }
    ensure!(!file.is_dir(), "{shown} is a folder; name a file in it");
    ensure!(overwrite || !file.exists(), "{shown} exists; choose another name, or pass --overwrite");
    ensure!(file.is_file() || !file.exists(), "{shown} is not a regular file");
    let target = Target::open(&target).await?;
    let status = target.running().await?;
    ensure!(
        without_quorum || status.phase != Phase::QuorumLost,
        "the group has no quorum; with --without-quorum, the backup is what the best survivor holds"
    );
    target.check_rights(false).await?;
    let backup_client = target.backup_client(&status).await;
    let (source, summary) = tokio::select! {
        saved = save(backup_client, &file, overwrite, without_quorum) => saved?,
        () = interruption()? => bail!("interrupted; {shown} was not written"),
    };
    print(&format!("Wrote {shown}, from {source}.\n{}", describe(&summary)))
}

async fn save(
    mut backup_client: GroupBackupClient,
    file: &Path,
    overwrite: bool,
    salvage: bool,
) -> Result<(String, Summary)> {
    let folder = file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let cannot_write = || format!("cannot write {}", file.display());
    for attempt in 1.. {
        let draft = tempfile::Builder::new().prefix(".frappe-backup-").tempfile_in(folder);
        let mut draft = draft.with_context(cannot_write)?;
        let mut download = if salvage {
            let survivors = backup_client.survey().await;
            let (best, _) =
                Survivor::best(&survivors, true).context("no member that answers has a history")?;
            best.salvage(true).await?
        } else {
            backup_client.backup().await?
        };
        match copy(&mut download, draft.as_file_mut()).await.with_context(cannot_write)? {
            Ok(()) => {
                let named = if overwrite { draft.persist(file) } else { draft.persist_noclobber(file) };
                named
                    .map_err(|error| error.error)
                    .and_then(|_| File::open(folder)?.sync_all())
                    .with_context(cannot_write)?;
                return Ok((download.source.clone(), download.summary().clone()));
            }
            Err(error) if attempt == ATTEMPTS => return Err(error.into()),
            Err(error) => eprintln!("{error}; beginning again"),
        }
        backup_client.avoid(&download.source);
    }
    unreachable!("the last attempt returns")
}

/// The outer error is the file's, and the inner the member's.
async fn copy(download: &mut Download, file: &mut File) -> io::Result<Result<(), BackupError>> {
    let bar = bar(format!("reading from {}", download.source), 0);
    loop {
        match download.next().await {
            Ok(Some(data)) => {
                file.write_all(&data)?;
                advance(&bar, data.len(), download.expected_bytes);
            }
            Ok(None) => return file.sync_all().map(Ok),
            Err(error) => return Ok(Err(error)),
        }
    }
}

pub fn open(file: &Path) -> Result<File> {
    let opened = File::open(file).with_context(|| format!("cannot open {}", file.display()))?;
    ensure!(opened.metadata()?.is_file(), "{} is not a regular file", file.display());
    Ok(opened)
}

/// Reads the whole file. Returns what it holds, and the last position that `until` keeps.
pub fn check(mut file: &File, until: Until) -> Result<(Summary, u64)> {
    let bar = bar("checking the backup".into(), file.metadata()?.len());
    let (mut reader, mut piece, until) =
        (Reader::default(), vec![0; PIECE_BYTES], frappe_store::Until::from(until));
    let mut kept = 0;
    while let length @ 1.. = file.read(&mut piece)? {
        reader.feed(&piece[..length]);
        while let Some(part) = reader.next_part()? {
            match part {
                Part::Head(head) => kept = until.check(&head).map(|()| head.snapshot_position.0)?,
                Part::Snapshot(_) => {}
                Part::Commands { position, time, commands } => {
                    kept += until.keeps(position, time, commands.len()) as u64
                }
            }
        }
        bar.inc(length as u64);
    }
    Ok((reader.finish()?, kept))
}

pub fn describe(Summary { head, time, bytes }: &Summary) -> String {
    let at = |micros| humantime::format_rfc3339_micros(printable_time(Duration::from_micros(micros)));
    let snapshot = match head.snapshot_position.0 {
        0 => "none".into(),
        position => {
            format!("{} at position {position}, {}", HumanBytes(head.snapshot_bytes), at(head.snapshot_time))
        }
    };
    let commands = match head.snapshot_position + 1 {
        first if first > head.position => "none".into(),
        first => format!("{first} to {}, the last at {}", head.position, at(*time)),
    };
    format!(
        "  group     {}, epoch {}\n  taken     {}\n  snapshot  {snapshot}\n  commands  {commands}\n  size      {}\n",
        head.group.escape_debug(),
        head.epoch,
        at(head.taken_at),
        HumanBytes(*bytes),
    )
}
