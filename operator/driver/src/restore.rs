//! Prepares a restore: it stages one backup on several members at once, and keeps those calls open. A
//! member reports the prepared restore to the operator only while its call is open.

use std::{
    io,
    pin::pin,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use bytes::Bytes;
use frappe_api::{
    admin,
    backup::{
        Fetched, Location, Selection, StageRequest, StageResponse,
        stage_request::{Begin, End, Fetch, Part},
    },
};
use frappe_backup::time::{from_micros, to_micros};
use frappe_core::MemberId;
use frappe_planner::{Member, Policy, first_voters};
use frappe_store::backup::{self, Reader, Summary};
use futures::{
    Stream, StreamExt, TryStreamExt,
    future::{select_all, try_join_all},
    stream,
};
use prost::Message;
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;

use crate::{
    BackupError, GroupBackupClient, Reach, Scan, Until,
    backup_client::{STALL_TIMEOUT, Survivor, call},
    buckets::refusal,
};

/// This many members are given the history, and are the first voters. The others fetch it from them.
const COPIES: usize = 3;
const PIECE_BYTES: usize = 256 << 10;

/// Keeps a restore prepared. Its epoch can begin for as long as this value lives and the members that
/// hold the history keep running.
pub struct RestoreHandle {
    pub epoch: u64,
    /// The backup that it was prepared from.
    pub backup: Summary,
    /// Where its history ends.
    pub reach: Reach,
    /// A task that ends when the call to any member ends.
    calls: AbortOnDropHandle<()>,
}

impl RestoreHandle {
    pub fn is_open(&self) -> bool {
        !self.calls.is_finished()
    }

    pub(crate) async fn prepare(
        backup_client: &GroupBackupClient,
        content: impl Stream<Item = io::Result<Bytes>>,
        until: Until,
        only_without_quorum: bool,
    ) -> Result<Self, BackupError> {
        let mut content = pin!(content);
        let (start, head) = read_head(&mut content).await?;
        let bounds = until.bounds(&head)?;
        let (offer, Calls { senders, mut answers }) = Calls::open(backup_client, head.epoch).await?;
        let epoch = offer.birth.as_ref().map_or(0, |birth| birth.epoch);
        let begin = Begin {
            offer: Some(admin::Offer { only_without_quorum, ..offer }),
            until_position: bounds.position.map(|position| position.0),
            until_time: bounds.time,
            fetch: None,
        };
        let content = stream::iter(start.into_iter().map(Ok)).chain(content);
        let (backup, reach) = {
            let mut staged =
                pin!(try_join_all(answers.iter_mut().map(|(name, answer)| position(name, answer))));
            tokio::select! {
                biased;
                // An answer that comes before the whole backup is sent can only be a refusal.
                refused = &mut staged => {
                    refused?;
                    return Err(BackupError::Group("the members answered before the backup's end".into()));
                }
                sent = send(&senders, begin, content, until) => {
                    let (backup, reach) = sent?;
                    let late = |_| BackupError::Group("the members did not finish writing the history".into());
                    let positions = timeout(STALL_TIMEOUT, staged).await.map_err(late)??;
                    (backup, Reach { position: positions[0], ..reach })
                }
            }
        };
        Ok(Self { epoch, backup, reach, calls: Calls { senders, answers }.keep_open() })
    }

    /// Each member fetches the selection for itself.
    pub(crate) async fn prepare_by_fetch(
        backup_client: &GroupBackupClient,
        location: &Location,
        selection: &Selection,
        until: Until,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Self, BackupError> {
        let (offer, mut calls) = Calls::open(backup_client, selection.epoch).await?;
        let epoch = offer.birth.as_ref().map_or(0, |birth| birth.epoch);
        let begin = Begin {
            offer: Some(offer),
            until_position: until.position.map(|position| position.min(selection.position)),
            until_time: until.time.map(to_micros),
            fetch: Some(Box::new(Fetch {
                location: Some(location.clone()),
                selection: Some(selection.clone()),
                until: Some(until.into()),
            })),
        };
        send_to_all(&calls.senders, Part::Begin(begin)).await?;
        let counts: Vec<_> = calls.answers.iter().map(|_| AtomicU64::new(0)).collect();
        let tell = || progress(counts.iter().map(|count| count.load(Relaxed)).min().unwrap_or(0));
        let mut fetching = Vec::new();
        for ((name, answers), count) in calls.answers.iter_mut().zip(&counts) {
            fetching.push(fetched(name, answers, count, &tell));
        }
        let staged = try_join_all(fetching).await?;
        // Members that began an epoch with different logs would diverge.
        if staged.iter().any(|other| *other != staged[0]) {
            return Err(BackupError::Group("the members have read different objects; try again".into()));
        }
        let (position, Fetched { head, last_time, bytes, reached_time, is_short, .. }) = staged[0].clone();
        let head = backup::Head::decode(head).map_err(|error| BackupError::Group(error.to_string()))?;
        Ok(Self {
            epoch,
            backup: Summary { head, time: last_time, bytes },
            reach: Reach { position, time: from_micros(reached_time), is_short },
            calls: calls.keep_open(),
        })
    }
}

/// A call of `Stage` to each voter of a new epoch, by the voter's name.
struct Calls {
    senders: Vec<(String, mpsc::Sender<StageRequest>)>,
    answers: Vec<(String, Streaming<StageResponse>)>,
}

impl Calls {
    /// The new epoch is later than the group's, and than `after`.
    async fn open(
        backup_client: &GroupBackupClient,
        after: u64,
    ) -> Result<(admin::Offer, Self), BackupError> {
        let (voters, bootstrap) = choose_voters(
            backup_client.survey().await,
            backup_client.epoch.max(after),
            backup_client.lineage,
            &*backup_client.policy,
        )?;
        let offer = admin::Offer {
            birth: Some(bootstrap),
            replaces: backup_client.epoch,
            only_without_quorum: false,
            given_up: backup_client.given_up.clone(),
        };
        let mut calls = Self { senders: Vec::new(), answers: Vec::new() };
        for Survivor { status, mut client, .. } in voters {
            let (sender, mut parts) = mpsc::channel(2);
            let requests = stream::poll_fn(move |context| parts.poll_recv(context));
            let answer = call(&status.name, STALL_TIMEOUT, Box::pin(client.stage(requests))).await?;
            calls.senders.push((status.name.clone(), sender));
            calls.answers.push((status.name, answer.into_inner()));
        }
        Ok((offer, calls))
    }

    /// The task ends when the call to any member does.
    fn keep_open(mut self) -> AbortOnDropHandle<()> {
        AbortOnDropHandle::new(tokio::spawn(async move {
            let _open = self.senders;
            let _ = select_all(self.answers.iter_mut().map(|(_, answer)| Box::pin(answer.message()))).await;
        }))
    }
}

/// Waits until a member has staged what it fetched. Returns the last position that it has kept.
async fn fetched(
    member: &str,
    answers: &mut Streaming<StageResponse>,
    count: &AtomicU64,
    tell_progress: &(dyn Fn() + Sync),
) -> Result<(u64, Fetched), BackupError> {
    let failed = |why: &str| BackupError::Member { member: member.into(), why: why.into() };
    loop {
        let answer =
            timeout(STALL_TIMEOUT, answers.message()).await.map_err(|_| failed("no answer in time"))?;
        match answer.map_err(|status| refusal(member, &status))?.ok_or_else(|| failed("it has stopped"))? {
            StageResponse { position, fetched: Some(fetched), .. } => {
                count.store(fetched.bytes, Relaxed);
                return Ok((position, fetched));
            }
            StageResponse { fetched_bytes, .. } => {
                count.store(fetched_bytes.unwrap_or(0), Relaxed);
                tell_progress();
            }
        }
    }
}

/// Reads the backup's head. It also returns the pieces that it has consumed, which must still be sent.
async fn read_head(
    content: &mut (impl Stream<Item = io::Result<Bytes>> + Unpin),
) -> Result<(Vec<Bytes>, backup::Head), BackupError> {
    let mut reader = Reader::default();
    let mut pieces = Vec::new();
    while let Some(piece) = content.try_next().await? {
        reader.feed(&piece);
        pieces.push(piece);
        if let Some(backup::Part::Head(head)) = reader.next_part()? {
            return Ok((pieces, head));
        }
    }
    Ok((pieces, reader.finish()?.head))
}

fn choose_voters(
    mut members: Vec<Survivor>,
    after: u64,
    lineage: u64,
    policy: &dyn Policy,
) -> Result<(Vec<Survivor>, admin::Birth), BackupError> {
    let epoch = members.iter().map(|member| member.survey.fresh_epoch).fold(after + 1, u64::max);
    let lineage = members.iter().map(|member| member.survey.lineage).fold(lineage, u64::max);
    let heir_of = if lineage == 0 { epoch } else { lineage };
    members.retain(Survivor::is_usable);
    if members.iter().any(|member| !member.status.leaving) {
        members.retain(|member| !member.status.leaving);
    }
    let describe = |survivor: &Survivor| Member {
        name: survivor.status.name.clone(),
        id: Some(MemberId(survivor.survey.id)),
        zone: survivor.status.zone.clone(),
        ..Member::default()
    };
    let candidates: Vec<Member> = members.iter().map(describe).collect();
    let chosen = first_voters(policy, &candidates, COPIES);
    let members: Vec<Survivor> = chosen.into_iter().map(|index| members[index].clone()).collect();
    let none = "no member with an intact volume answers; `frappe status` shows whether one is on its way";
    let leader = &members.first().ok_or(BackupError::Group(none.into()))?.survey;
    let voters = members.iter().map(|member| member.survey.id).collect();
    let bootstrap = admin::Birth { epoch, voters, leader: leader.id, leader_run: leader.run, heir_of };
    Ok((members, bootstrap))
}

async fn position(member: &str, answer: &mut Streaming<StageResponse>) -> Result<u64, BackupError> {
    let why = match answer.message().await {
        Ok(Some(staged)) => return Ok(staged.position),
        Ok(None) => "it has stopped".into(),
        Err(status) => status.message().to_owned(),
    };
    Err(BackupError::Member { member: member.into(), why })
}

/// A member stages nothing without the last message, so that is sent only if the backup reaches `until`.
async fn send(
    senders: &[(String, mpsc::Sender<StageRequest>)],
    begin: Begin,
    content: impl Stream<Item = io::Result<Bytes>>,
    until: Until,
) -> Result<(Summary, Reach), BackupError> {
    let mut content = pin!(content);
    let mut scan = Scan::new(until);
    send_to_all(senders, Part::Begin(begin)).await?;
    while let Some(mut data) = content.try_next().await? {
        scan.feed(&data)?;
        while !data.is_empty() {
            send_to_all(senders, Part::Data(data.split_to(data.len().min(PIECE_BYTES)))).await?;
        }
    }
    let scanned = scan.finish()?;
    send_to_all(senders, Part::End(End {})).await?;
    Ok(scanned)
}

async fn send_to_all(
    senders: &[(String, mpsc::Sender<StageRequest>)],
    part: Part,
) -> Result<(), BackupError> {
    for (name, sender) in senders {
        let request = StageRequest { part: Some(part.clone()) };
        // If the call has ended, its answer says why.
        call(name, STALL_TIMEOUT, async { Ok(sender.send(request).await.is_ok()) }).await?;
    }
    Ok(())
}
