//! `frappe log`: prints the committed commands, from any member that has them.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::v1::{
    Cursor, Entry, ReadBarrierRequest, StatusRequest, SubscribeRequest, log_client::LogClient,
    subscribe_response::Event,
};
use tokio::time::timeout;
use tonic::{Code, transport::Channel};

use crate::{
    print, remark,
    target::{self, Target, member},
    time,
};

/// How long a quorum gets to say where the log ends.
const BARRIER_TIMEOUT: Duration = Duration::from_secs(5);

/// How many members in a row may fail without sending anything, and the pause after each.
const ATTEMPTS: usize = 10;
const RETRY_PAUSE: Duration = Duration::from_millis(300);

#[derive(clap::Args)]
pub struct Options {
    /// Go on printing commands as they commit
    #[arg(short, long)]
    follow: bool,
    /// Begin at this position
    #[arg(long, value_name = "POSITION", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    from: u64,
    /// Begin with the last N commands
    #[arg(long, value_name = "N", conflicts_with = "from")]
    tail: Option<u64>,
    /// Read this member's copy [default: any that is ready]
    #[arg(long)]
    member: Option<String>,
    #[command(flatten)]
    target: target::Options,
}

struct Reader {
    options: Options,
    /// The last position printed and the last to print, once the end of the log is known.
    span: Option<(Cursor, u64)>,
    /// Since a member last sent an event. In a log at rest, that it has caught up is the only one.
    failures: usize,
}

pub async fn run(options: Options) -> Result<()> {
    let target = Target::open(&options.target).await?;
    let mut reader = Reader { options, span: None, failures: 0 };
    loop {
        let status = target.status().await?;
        let mut members: Vec<_> = match &reader.options.member {
            Some(name) => vec![member(&status, name)?],
            None => status.members.iter().collect(),
        };
        members.sort_by_key(|member| (!member.ready, member.leaving));
        let member = members.iter().cycle().nth(reader.failures).context("the group has no members")?;
        let error = match target.connect(member).await {
            Ok(channel) => match reader.read(LogClient::new(channel)).await {
                Err(error) if error.is::<Broken>() => error,
                outcome => return outcome,
            },
            Err(error) => error,
        };
        reader.failures += 1;
        if reader.failures == ATTEMPTS {
            return Err(error.context("cannot read the log; see `frappe status`"));
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

/// A failure that another member may not have.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Broken(String);

fn broken(status: tonic::Status) -> anyhow::Error {
    match status.code() {
        Code::OutOfRange => anyhow::anyhow!("{}", status.message()),
        _ => Broken(status.message().to_owned()).into(),
    }
}

impl Reader {
    async fn read(&mut self, mut log: LogClient<Channel>) -> Result<()> {
        let (after, last) = match self.span {
            Some(ref mut span) => span,
            None => self.span.insert(span(&self.options, &mut log).await?),
        };
        if after.position >= *last {
            return Ok(());
        }
        let request = SubscribeRequest { after: Some(*after), ..SubscribeRequest::default() };
        let mut events = log.subscribe(request).await.map_err(broken)?.into_inner();
        while after.position < *last {
            let event =
                events.message().await.map_err(broken)?.ok_or(Broken("the member has stopped".into()))?;
            self.failures = 0;
            match event.event {
                Some(Event::Entries(batch)) => {
                    let wanted = batch.entries.iter().filter(|entry| position(entry) <= *last);
                    print(&wanted.map(line).collect::<String>())?;
                    *after = batch.entries.last().and_then(|entry| entry.cursor).unwrap_or(*after);
                }
                Some(Event::Tick(tick)) => {
                    *after = tick.cursor.unwrap_or(*after);
                    // A command's line has three columns, and a command cannot hold a tab.
                    print(&format!(
                        "{}\t{}\t\ttick\n",
                        after.position,
                        time::show_micros(tick.timestamp_micros)
                    ))?;
                }
                Some(Event::Reset(reset)) => {
                    let before = std::mem::replace(after, reset.cursor.unwrap_or_default());
                    if before.epoch != after.epoch {
                        ensure!(self.options.follow, "the group was restored or recovered; run this again");
                        let epoch = after.epoch;
                        remark(&format!(
                            "The group was restored or recovered. The log of epoch {epoch} follows.\n"
                        ));
                    }
                    if after.position > 0 {
                        remark(&format!(
                            "The commands through {} are only in a snapshot now.\n",
                            after.position
                        ));
                    }
                }
                _ => {}
            }
        }
        Ok(())
    }
}

async fn span(options: &Options, log: &mut LogClient<Channel>) -> Result<(Cursor, u64)> {
    let end = match timeout(BARRIER_TIMEOUT, log.read_barrier(ReadBarrierRequest {})).await {
        Ok(answer) => answer.map_err(broken)?.into_inner().cursor,
        Err(_) => {
            let status = timeout(BARRIER_TIMEOUT, log.status(StatusRequest {})).await;
            let status = status.map_err(|_| Broken("the member does not answer".into()))?.map_err(broken)?;
            remark("No quorum answers, so this member's log may lack the latest commands.\n");
            status.into_inner().committed
        }
    };
    let Cursor { epoch, position: end, .. } = end.unwrap_or_default();
    let after = options.tail.map_or(options.from - 1, |count| end.saturating_sub(count));
    if after > end {
        bail!("the log ends at position {end}; give --from at most {}", end + 1);
    }
    Ok((Cursor { epoch, position: after, branch: 0 }, if options.follow { u64::MAX } else { end }))
}

fn position(entry: &Entry) -> u64 {
    entry.cursor.map_or(0, |cursor| cursor.position)
}

/// A command is bytes from anyone, and must not be able to drive the terminal or forge a line.
fn line(entry: &Entry) -> String {
    let stamp = entry.timestamp.and_then(|timestamp| SystemTime::try_from(timestamp).ok());
    let stamp = stamp.and_then(|stamp| stamp.duration_since(SystemTime::UNIX_EPOCH).ok()).unwrap_or_default();
    let stamp = time::show_micros(stamp.as_micros().try_into().unwrap_or(u64::MAX));
    let mut line = format!("{}\t{stamp}\t", position(entry));
    for &byte in &entry.command {
        match byte {
            b'"' | b'\'' => line.push(byte.into()),
            _ => line.extend(byte.escape_ascii().map(char::from)),
        }
    }
    line + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn unprintable_bytes_are_escaped() {
        let entry = Entry {
            cursor: Some(Cursor { position: 7, ..Cursor::default() }),
            command: b"say \"hi\"\\\r\n\x1b[2J\xff"[..].into(),
            timestamp: Some((SystemTime::UNIX_EPOCH + Duration::from_micros(1_500_001)).into()),
            ..Entry::default()
        };
        assert_eq!(line(&entry), "7\t1970-01-01T00:00:01.500001Z\tsay \"hi\"\\\\\\r\\n\\x1b[2J\\xff\n");
    }
}
