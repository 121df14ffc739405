//! `frappe backup`. This file owns its flags, and writes and checks backups that are files.

mod list;
mod now;
mod upload;
mod verify;

use std::{
    io::{self, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_backup::Url;
use frappe_driver::{BackupError, Download, GroupBackupClient, Reach, Scan, Until};
use frappe_status::{Phase, Status};
use frappe_store::backup::{Salvaged, Summary};
use indicatif::HumanBytes;
use tokio::io::AsyncWriteExt;

use self::upload::Destination;
pub use self::verify::LacksLog;
use crate::{
    bucket,
    file::{Draft, Input, Output},
    interruption, print,
    progress::{advance, bar},
    remark,
    salvage::{self, Members},
    target::{self, Target},
    time::show_micros,
};

pub const PIECE_BYTES: usize = 256 << 10;

/// How long `--now` waits unless it is told otherwise.
const NOW_TIMEOUT: Duration = Duration::from_secs(3600);

#[derive(clap::Args)]
pub struct Options {
    /// The file or the object to write. It appears only once it is whole. With `-`, the backup goes to
    /// standard output.
    #[arg(value_name = "FILE|URL", required_unless_present_any = ["list", "now"])]
    file: Option<PathBuf>,
    /// Check a backup and describe it, with no group. For the URL of a folder, check all that is in it.
    #[arg(long, conflicts_with_all = ["dir", "group", "overwrite", "without_quorum", "member"])]
    verify: bool,
    /// List the archive's windows and the scheduled backups in the folder at URL, or in the group's own
    #[arg(long, conflicts_with_all = ["verify", "overwrite", "without_quorum", "member"])]
    list: bool,
    /// How to print the list [default: text]
    #[arg(short, long)]
    output: Option<list::Format>,
    /// Make a backup in the group's own folder, as its schedule would, and wait for it
    #[arg(long, conflicts_with_all = ["file", "verify", "list", "overwrite", "without_quorum", "member"])]
    now: bool,
    /// With --now, stop waiting after this long [default: 1h]
    #[arg(long, value_name = "DURATION", conflicts_with_all = ["file", "list"])]
    #[arg(value_parser = humantime::parse_duration)]
    timeout: Option<Duration>,
    /// Replace the object or the file if it exists, or the file that it links to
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

/// Where a backup is to go.
enum Place {
    Here(Output),
    Bucket(Destination),
}

pub async fn run(options: Options) -> Result<()> {
    let url = options.file.as_deref().map(bucket::url_in).transpose()?.flatten();
    ensure!(
        options.list || options.output.is_none(),
        "--output is only for --list; name the file without it"
    );
    if options.list {
        ensure!(
            url.is_some() == options.file.is_some(),
            "--list takes a URL, such as file:///var/backups/kv/"
        );
        return list::run(url, &options.target, options.output.unwrap_or_default()).await;
    }
    let Some(file) = &options.file else {
        return now::run(&Target::open(&options.target).await?, options.timeout.unwrap_or(NOW_TIMEOUT)).await;
    };
    match url {
        Some(url) if options.verify => verify::run(&url).await,
        None if options.verify => {
            let input = Input::open(file)?;
            let (summary, _) = check(&input, Until::default()).with_context(|| input.name.clone())?;
            print(&format!("{} is whole.\n{}", input.name, describe(&summary)))
        }
        url => write(Place::open(file, url, options.overwrite).await?, &options).await,
    }
}

impl Place {
    async fn open(file: &Path, url: Option<Url>, overwrite: bool) -> Result<Self> {
        match url {
            None => Output::new(file, overwrite).map(Self::Here),
            Some(url) if url.is_folder => {
                bail!("{url} is a folder; name an object in it, or use --now for the group's own folder")
            }
            Some(url) if url.is_local() => Output::new(&upload::file_for(&url)?, overwrite).map(Self::Here),
            Some(url) => Destination::object(&url, overwrite).await.map(Self::Bucket),
        }
    }

    fn name(&self) -> String {
        match self {
            Self::Here(output) => output.name(),
            Self::Bucket(Destination::Object(bucket, path)) => bucket.url(path),
            Self::Bucket(Destination::Scheduled(_)) => "the backup".into(),
        }
    }
}

async fn write(place: Place, Options { without_quorum, members, target, .. }: &Options) -> Result<()> {
    let shown = place.name();
    let target = Target::open(target).await?;
    let status = target.running().await?;
    members.check_exist(&status)?;
    ensure!(
        *without_quorum || status.phase != Phase::QuorumLost,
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
    let salvage = without_quorum.then_some((&status, members));
    let is_stream = matches!(place, Place::Here(Output::Stream));
    let saving = async {
        match place {
            Place::Here(output) => save(backup_client, &output, salvage).await,
            Place::Bucket(destination) => upload::save(backup_client, destination, salvage).await,
        }
    };
    let report = tokio::select! {
        saved = saving => saved?,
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
        let (mut download, caveats) = begin_download(&backup_client, salvage).await?;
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
            Err(error) => check_may_begin_again(&mut backup_client, &download, error, salvage.is_some())?,
        }
    }
}

/// It also returns what the report must say about a backup without a quorum.
async fn begin_download(
    backup_client: &GroupBackupClient,
    salvage: Option<(&Status, &Members)>,
) -> Result<(Download, String)> {
    let Some((status, members)) = salvage else { return Ok((backup_client.backup().await?, String::new())) };
    let plan = members.plan(status, &backup_client.survey().await, true).await?;
    let caveats = salvage::describe_faults(&plan.account) + &salvage::describe_end(&plan.account, status);
    Ok((plan.download().await?, caveats))
}

/// Fails unless a download that has broken off is worth another attempt.
fn check_may_begin_again(
    backup_client: &mut GroupBackupClient,
    download: &Download,
    error: BackupError,
    is_salvage: bool,
) -> Result<()> {
    if backup_client.begins_again(download) {
        remark(&format!("{error}; beginning again\n"));
        return Ok(());
    }
    ensure!(is_salvage, "{error}; with --without-quorum, the backup is what can be read from the members");
    Err(error.into())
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
    Ok(scan.finish()?)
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
