//! `frappe backup`: writes a group's backup to a file, or checks one.

use std::{
    io::{self, Read},
    path::PathBuf,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_driver::{BackupError, Download, GroupBackupClient, Reach, Scan, Until};
use frappe_status::{Phase, Status};
use frappe_store::backup::{Salvaged, Summary};
use indicatif::HumanBytes;
use tokio::io::AsyncWriteExt;

use crate::{
    file::{Draft, Input, Output},
    interruption, print,
    progress::{advance, bar},
    remark,
    salvage::{self, Members},
    target::{self, Target},
    time::show_micros,
};

pub const PIECE_BYTES: usize = 256 << 10;

#[derive(clap::Args)]
pub struct Options {
    /// The file to write. It appears only once it is whole. With `-`, the backup goes to standard output.
    file: PathBuf,
    /// Check FILE and describe it, with no group. With `-`, check standard input.
    #[arg(long, conflicts_with_all = ["dir", "group", "overwrite", "without_quorum", "member"])]
    verify: bool,
    /// Replace FILE if it exists, or the file that it links to
    #[arg(long)]
    overwrite: bool,
    /// Take all that can be read from the members, damaged ones too. It may lack the latest writes.
    #[arg(long)]
    without_quorum: bool,
    #[command(flatten)]
    members: Members,
    #[command(flatten)]
    target: target::Options,
}

pub async fn run(
    Options { file, verify, overwrite, without_quorum, members, target }: Options,
) -> Result<()> {
    if verify {
        let input = Input::open(&file)?;
        let (summary, _) = check(&input, Until::default()).with_context(|| input.name.clone())?;
        return print(&format!("{} is whole.\n{}", input.name, describe(&summary)));
    }
    let output = Output::new(&file, overwrite)?;
    let shown = output.name();
    let target = Target::open(&target).await?;
    let status = target.running().await?;
    members.check_exist(&status)?;
    ensure!(
        without_quorum || status.phase != Phase::QuorumLost,
        "the group has no quorum; with --without-quorum, the backup is what can be read from the members"
    );
    target.check_rights(false).await?;
    let mut backup_client = target.backup_client(&status).await;
    if !members.names.is_empty() {
        members.check_hold_something(&backup_client.survey().await)?;
    }
    if !without_quorum {
        backup_client.keep_only(&members.names);
    }
    let salvage = without_quorum.then_some((&status, &members));
    let is_stream = matches!(output, Output::Stream);
    let report = tokio::select! {
        saved = save(backup_client, &output, salvage) => saved?,
        () = interruption()? => match is_stream {
            true => bail!("interrupted; the backup on {shown} is not whole"),
            false => bail!("interrupted; {shown} was not written"),
        },
    };
    if is_stream {
        remark(&report);
        return Ok(());
    }
    print(&report)
}

/// Returns the report. `salvage` is given for a backup without a quorum.
pub async fn save(
    mut backup_client: GroupBackupClient,
    output: &Output,
    salvage: Option<(&Status, &Members)>,
) -> Result<String> {
    let cannot_write = || format!("cannot write {}", output.name());
    loop {
        let draft = output.begin().with_context(cannot_write)?;
        let (mut download, caveats) = match salvage {
            Some((status, members)) => {
                let plan = members.plan(status, &backup_client.survey().await, true).await?;
                let caveats =
                    salvage::describe_faults(&plan.account) + &salvage::describe_end(&plan.account, status);
                (plan.download().await?, caveats)
            }
            None => (backup_client.backup().await?, String::new()),
        };
        let mut written = 0;
        match copy(&mut download, &draft, &mut written).await.with_context(cannot_write)? {
            Ok(()) => {
                draft.finish().with_context(cannot_write)?;
                let (sources, summary) = (download.sources.join(", "), describe(download.summary()));
                return Ok(format!("Wrote {}, from {sources}.\n{summary}{caveats}", output.name()));
            }
            // What has gone down a pipe cannot be taken back, and no other member could continue it.
            Err(error) if written > 0 && matches!(output, Output::Stream) => {
                bail!("{error}; the backup on standard output is not whole, so run this again")
            }
            Err(error) if backup_client.begins_again(&download) => {
                remark(&format!("{error}; beginning again\n"))
            }
            Err(error) if salvage.is_some() => return Err(error.into()),
            Err(error) => {
                bail!("{error}; with --without-quorum, the backup is what can be read from the members")
            }
        }
    }
}

/// The outer error is the file's, and the inner the member's.
async fn copy(
    download: &mut Download,
    draft: &Draft<'_>,
    written: &mut usize,
) -> io::Result<Result<(), BackupError>> {
    let bar = bar(format!("reading from {}", download.sources.join(", ")), 0);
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
    let taken = match head.salvaged {
        None => show_micros(head.taken_at),
        Some(Salvaged { committed, lacks_commits }) => format!(
            "without a quorum; known to be committed through position {committed}; {}",
            if lacks_commits {
                "later commits are known to be missing"
            } else {
                "nothing that was read shows a later commit"
            }
        ),
    };
    format!(
        "  group     {}, epoch {}\n  taken     {taken}\n  snapshot  {snapshot}\n  commands  {commands}\n  size      {}\n",
        head.group.escape_debug(),
        head.epoch,
        HumanBytes(*bytes),
    )
}
