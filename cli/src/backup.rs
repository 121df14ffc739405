//! `frappe backup`: writes a group's backup to a file, or checks one.

use std::{
    io::{self, Read},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_driver::{BackupError, Download, GroupBackupClient, Reach, Scan, Survivor, Until};
use frappe_status::Phase;
use frappe_store::backup::Summary;
use indicatif::HumanBytes;
use tokio::io::AsyncWriteExt;

use crate::{
    file::{Draft, Input, Output},
    interruption, print,
    progress::{advance, bar},
    target::{self, Target},
    time::show_micros,
};

/// How many members are tried when one fails in the middle.
const ATTEMPTS: usize = 3;
pub const PIECE_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Options {
    /// The file to write. It appears only once it is whole. With `-`, the backup goes to standard output.
    file: PathBuf,
    /// Check FILE and describe it, with no group. With `-`, check standard input.
    #[arg(long, conflicts_with_all = ["dir", "group", "overwrite", "without_quorum"])]
    verify: bool,
    /// Replace FILE if it exists, or the file that it links to
    #[arg(long)]
    overwrite: bool,
    /// Take all that the best survivor holds. It may lack the latest writes.
    #[arg(long)]
    without_quorum: bool,
    #[command(flatten)]
    target: target::Options,
}

pub async fn run(Options { file, verify, overwrite, without_quorum, target }: Options) -> Result<()> {
    if verify {
        let input = Input::open(&file)?;
        let (summary, _) = check(&input, Until::default()).with_context(|| input.name.clone())?;
        return print(&format!("{} is whole.\n{}", input.name, describe(&summary)));
    }
    let output = Output::new(&file, overwrite)?;
    let shown = output.name();
    let target = Target::open(&target).await?;
    let status = target.running().await?;
    ensure!(
        without_quorum || status.phase != Phase::QuorumLost,
        "the group has no quorum; with --without-quorum, the backup is what the best survivor holds"
    );
    target.check_rights(false).await?;
    let backup_client = target.backup_client(&status).await;
    let is_stream = matches!(output, Output::Stream);
    let (source, summary) = tokio::select! {
        saved = save(backup_client, &output, without_quorum) => saved?,
        () = interruption()? => match is_stream {
            true => bail!("interrupted; the backup on {shown} is not whole"),
            false => bail!("interrupted; {shown} was not written"),
        },
    };
    let report = format!("Wrote {shown}, from {source}.\n{}", describe(&summary));
    if is_stream {
        eprint!("{report}");
        return Ok(());
    }
    print(&report)
}

async fn save(
    mut backup_client: GroupBackupClient,
    output: &Output,
    salvage: bool,
) -> Result<(String, Summary)> {
    let cannot_write = || format!("cannot write {}", output.name());
    for attempt in 1.. {
        let draft = output.begin().with_context(cannot_write)?;
        let mut download = if salvage {
            let survivors = backup_client.survey().await;
            let (best, _) =
                Survivor::best(&survivors, true).context("no member that answers has a history")?;
            best.salvage(true).await?
        } else {
            backup_client.backup().await?
        };
        let mut written = 0;
        match copy(&mut download, &draft, &mut written).await.with_context(cannot_write)? {
            Ok(()) => {
                draft.finish().with_context(cannot_write)?;
                return Ok((download.source.clone(), download.summary().clone()));
            }
            // What has gone down a pipe cannot be taken back, and another member's backup would differ.
            Err(error) if written > 0 && matches!(output, Output::Stream) => {
                bail!("{error}; the backup on standard output is not whole, so run this again")
            }
            Err(error) if attempt == ATTEMPTS => return Err(error.into()),
            Err(error) => eprintln!("{error}; beginning again"),
        }
        backup_client.avoid(&download.source);
    }
    unreachable!("the last attempt returns")
}

/// The outer error is the file's, and the inner the member's.
async fn copy(
    download: &mut Download,
    draft: &Draft<'_>,
    written: &mut usize,
) -> io::Result<Result<(), BackupError>> {
    let bar = bar(format!("reading from {}", download.source), 0);
    // Another thread writes, so that a pipe that nobody reads cannot keep Ctrl-C from being noticed.
    let mut file = tokio::fs::File::from_std(draft.file().try_clone()?);
    loop {
        match download.next().await {
            Ok(Some(data)) => {
                file.write_all(&data).await?;
                *written += data.len();
                advance(&bar, data.len(), download.expected_bytes);
            }
            Ok(None) => return file.flush().await.map(Ok),
            Err(error) => return Ok(Err(error)),
        }
    }
}

/// Reads the whole backup. Returns what it holds, and how far a restore that stops at `until` reaches.
pub fn check(input: &Input, until: Until) -> Result<(Summary, Reach), BackupError> {
    let expected = input.bytes.unwrap_or(0);
    let bar = bar("checking the backup".into(), expected);
    let mut scan = Scan::new(until);
    let mut piece = vec![0; PIECE_BYTES];
    while let length @ 1.. = (&input.file).read(&mut piece)? {
        scan.feed(&piece[..length])?;
        advance(&bar, length, expected);
    }
    scan.finish()
}

pub fn describe(Summary { head, time, bytes }: &Summary) -> String {
    let snapshot = match head.snapshot_position.0 {
        0 => "none".into(),
        position => {
            format!(
                "{} at position {position}, {}",
                HumanBytes(head.snapshot_bytes),
                show_micros(head.snapshot_time)
            )
        }
    };
    let commands = match head.snapshot_position + 1 {
        first if first > head.position => "none".into(),
        first => format!("{first} to {}, the last at {}", head.position, show_micros(*time)),
    };
    format!(
        "  group     {}, epoch {}\n  taken     {}\n  snapshot  {snapshot}\n  commands  {commands}\n  size      {}\n",
        head.group.escape_debug(),
        head.epoch,
        show_micros(head.taken_at),
        HumanBytes(*bytes),
    )
}
