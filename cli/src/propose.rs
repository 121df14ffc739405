//! `frappe propose`: commits one command, and prints its position.
//!
//! The command is the first of a session of its own. So it can be sent again, through any member, until one
//! answers, and it still commits only once.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use frappe_api::{
    MAX_COMMAND_BYTES,
    v1::{
        CloseSessionRequest, Failure, OpenSessionRequest, Outcome, ProposeRequest, Reason,
        log_client::LogClient,
    },
};
use tokio::time::{sleep, timeout};
use tonic::transport::Channel;

use crate::{
    interruption, print,
    target::{self, Target},
};

/// How long the first member gets before another is tried. It allows for an election. Each member that runs
/// out of time doubles it, so that a large command also gets through a slow connection.
const FIRST_ATTEMPT_TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(300);
/// Closing the session only tidies up.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// The session outlasts the timeout by this much, up to the sidecar's limit.
const SESSION_MARGIN_SECONDS: u64 = 60;
const MAX_SESSION_IDLE_SECONDS: u64 = 86_400;

const WAYS_IN: &str = "name a file, pipe the command in, or pass --text";

#[derive(clap::Args)]
pub struct Options {
    /// The file whose bytes are the command, with any final newline. With `-`, standard input.
    #[arg(default_value = "-")]
    file: PathBuf,
    /// The command itself, instead of a file
    #[arg(long, conflicts_with = "file", allow_hyphen_values = true)]
    text: Option<String>,
    /// Give up after this long
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    #[command(flatten)]
    target: target::Options,
}

pub async fn run(options: Options) -> Result<()> {
    let command = options.text.map_or_else(|| read(&options.file), |text| Ok(text.into_bytes()))?;
    ensure!(
        command.len() <= MAX_COMMAND_BYTES,
        "the command is too large: it may have {MAX_COMMAND_BYTES} bytes (2 MiB)"
    );
    let target = Target::open(&options.target).await?;
    target.running().await?;
    target.check_rights(false).await?;
    let idle_seconds = options.timeout.as_secs().saturating_add(SESSION_MARGIN_SECONDS);
    let mut proposal = Proposal {
        target,
        command: command.into(),
        idle_seconds: idle_seconds.min(MAX_SESSION_IDLE_SECONDS) as u32,
        session: None,
        may_have_committed: false,
        last_failure: None,
    };
    let ending = tokio::select! {
        ending = proposal.commit() => ending,
        () = interruption()? => Err(anyhow!("interrupted")),
        () = sleep(options.timeout) => {
            let cause = proposal.last_failure.take().unwrap_or_else(|| anyhow!("no member has answered"));
            Err(cause.context(format!("gave up after {}", humantime::format_duration(options.timeout))))
        }
    };
    match ending {
        Ok((position, mut log)) => {
            let printed = print(&format!("{position}\n"));
            let session = proposal.session.unwrap_or_default();
            drop(timeout(CLOSE_TIMEOUT, log.close_session(CloseSessionRequest { session })).await);
            printed
        }
        Err(error) if proposal.may_have_committed => Err(error.context(
            "the command may have committed, or may yet; look at `frappe log` before you repeat it",
        )),
        Err(error) => Err(error.context("the command was not committed; see `frappe status`")),
    }
}

/// Reads at most one byte more than a command may have.
fn read(file: &Path) -> Result<Vec<u8>> {
    let (name, input): (String, Box<dyn Read>) = if file.as_os_str() == "-" {
        ensure!(!io::stdin().is_terminal(), "standard input is a terminal; {WAYS_IN}");
        ("standard input".into(), Box::new(io::stdin()))
    } else {
        let name = file.display().to_string();
        let input = File::open(file).with_context(|| format!("cannot open {name}; {WAYS_IN}"))?;
        (name, Box::new(input))
    };
    let mut command = Vec::new();
    let mut input = input.take(MAX_COMMAND_BYTES as u64 + 1);
    input.read_to_end(&mut command).with_context(|| format!("cannot read {name}"))?;
    // An empty pipe most likely means that the program before it has failed.
    ensure!(!command.is_empty(), "{name} is empty; to commit an empty command, pass --text ''");
    Ok(command)
}

struct Proposal {
    target: Target,
    command: Bytes,
    idle_seconds: u32,
    session: Option<u64>,
    /// The command has been sent, and that attempt is not known to have failed.
    may_have_committed: bool,
    last_failure: Option<anyhow::Error>,
}

impl Proposal {
    /// Tries one member after another. Returns the position, and the connection that it came on.
    async fn commit(&mut self) -> Result<(u64, LogClient<Channel>)> {
        let (mut turn, mut patience) = (0, FIRST_ATTEMPT_TIMEOUT);
        loop {
            self.last_failure = Some(match timeout(patience, self.attempt(turn)).await {
                Ok(Ok(committed)) => return Ok(committed),
                Ok(Err(error)) => match error.downcast_ref().map(Failure::reason) {
                    Some(Reason::SessionExpired) if self.may_have_committed => {
                        bail!("a restore, a recovery or the loss of its session cut it off")
                    }
                    Some(Reason::SessionExpired) => {
                        self.session = None;
                        error
                    }
                    Some(Reason::TooLarge | Reason::InvalidRequest) => return Err(error),
                    _ => error,
                },
                Err(_) => {
                    patience *= 2;
                    anyhow!("no answer in time: the member is down, or the group has no quorum")
                }
            });
            turn += 1;
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn attempt(&mut self, turn: usize) -> Result<(u64, LogClient<Channel>)> {
        let mut members = self.target.status().await?.members;
        members.sort_by_key(|member| (!member.ready, member.leaving));
        let member = members.iter().cycle().nth(turn).context("the group has no members")?;
        let mut log = LogClient::new(self.target.connect(member).await?);
        let session = match self.session {
            Some(session) => session,
            None => {
                let request = OpenSessionRequest { idle_seconds: self.idle_seconds, early_answer: false };
                let opened = log.open_session(request).await.map_err(Failure::from)?;
                *self.session.insert(opened.into_inner().session)
            }
        };
        // This future may be dropped while it waits, so the doubt is noted first.
        let was_in_doubt = std::mem::replace(&mut self.may_have_committed, true);
        let command = self.command.clone();
        let request = ProposeRequest { command, session, sequence: 1, ..ProposeRequest::default() };
        match log.propose(request).await.map_err(Failure::from) {
            Ok(response) => Ok((response.into_inner().cursor.unwrap_or_default().position, log)),
            Err(failure) => {
                self.may_have_committed = was_in_doubt || failure.outcome() != Outcome::NotCommitted;
                Err(failure.into())
            }
        }
    }
}
