//! Prints a running group's log, from any member that has it. If that member fails, another goes on.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use frappe_api::v1::{
    Cursor, ReadBarrierRequest, StatusRequest, SubscribeRequest, log_client::LogClient,
    subscribe_response::Event,
};
use tokio::time::timeout;
use tonic::{Code, transport::Channel};

use super::{Line, Options, remark_clipped};
use crate::{
    remark,
    target::{Target, member},
};

/// How long a quorum gets to say where the log ends.
const BARRIER_TIMEOUT: Duration = Duration::from_secs(5);

/// How many members in a row may fail without sending anything, and the pause after each.
const ATTEMPTS: usize = 10;
const RETRY_PAUSE: Duration = Duration::from_millis(300);

struct Reader<'a> {
    options: &'a Options,
    /// The last position printed and the last to print, once the end of the log is known.
    span: Option<(Cursor, u64)>,
    /// Since a member last sent an event. In a log at rest, that it has caught up is the only one.
    failures: usize,
}

pub async fn print(options: &Options) -> Result<()> {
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

impl Reader<'_> {
    async fn read(&mut self, mut log: LogClient<Channel>) -> Result<()> {
        let (after, last) = match self.span {
            Some(ref mut span) => span,
            None => self.span.insert(span(self.options, &mut log).await?),
        };
        if after.position >= *last {
            return Ok(());
        }
        let request = SubscribeRequest { after: Some(*after), observer: true, ..SubscribeRequest::default() };
        let mut events = log.subscribe(request).await.map_err(broken)?.into_inner();
        while after.position < *last {
            let event =
                events.message().await.map_err(broken)?.ok_or(Broken("the member has stopped".into()))?;
            self.failures = 0;
            match event.event {
                Some(Event::Reset(reset)) => on_reset(self.options, after, reset.cursor.unwrap_or_default())?,
                Some(event) => {
                    let mut lines = Line::all_in(event);
                    lines.retain(|(at, _)| at.position <= *last);
                    *after = lines.last().map_or(*after, |(cursor, _)| *cursor);
                    self.options.print(lines.into_iter().map(|(_, line)| line))?;
                }
                None => {}
            }
        }
        Ok(())
    }
}

/// An observer is reset only by a new epoch, or because the log after its cursor is clipped.
fn on_reset(options: &Options, after: &mut Cursor, to: Cursor) -> Result<()> {
    if to.epoch != after.epoch {
        ensure!(options.follow, "the group was restored or recovered; run this again");
        remark(&format!("The group was restored or recovered. The log of epoch {} follows.\n", to.epoch));
    }
    *after = to;
    if to.position > 0 {
        remark_clipped(to.position);
    }
    Ok(())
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
    let after = Cursor { epoch, position: options.start_after(end)?, branch: 0 };
    Ok((after, if options.follow { u64::MAX } else { end }))
}
