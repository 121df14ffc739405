//! Prepares a restore: it stages one backup on several members at once, and keeps those calls open. A
//! member reports the prepared restore to the operator only while its call is open.

use std::{io, pin::pin};

use bytes::Bytes;
use frappe_api::{
    admin,
    backup::{
        StageRequest, StageResponse,
        stage_request::{Begin, End, Part},
    },
};
use frappe_core::MemberId;
use frappe_planner::{Member, Policy, first_voters};
use frappe_store::backup::{self, Reader, Summary};
use futures::{
    Stream, StreamExt, TryStreamExt,
    future::{select_all, try_join_all},
    stream,
};
use tokio::{sync::mpsc, time::timeout};
use tokio_util::task::AbortOnDropHandle;
use tonic::Streaming;

use crate::{
    BackupError, GroupBackupClient, Reach, Scan, Until,
    backup_client::{STALL_TIMEOUT, Survivor, call},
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
        let (voters, bootstrap) = choose_voters(
            backup_client.survey().await,
            backup_client.epoch.max(head.epoch),
            backup_client.lineage,
            &*backup_client.policy,
        )?;
        let epoch = bootstrap.epoch;
        let offer = admin::Offer {
            birth: Some(bootstrap),
            replaces: backup_client.epoch,
            only_without_quorum,
            given_up: backup_client.given_up.clone(),
        };
        let begin = Begin {
            offer: Some(offer),
            until_position: bounds.position.map(|position| position.0),
            until_time: bounds.time,
        };

        let mut senders = Vec::new();
        let mut answers = Vec::new();
        for Survivor { status, mut client, .. } in voters {
            let (sender, mut parts) = mpsc::channel(2);
            let requests = stream::poll_fn(move |context| parts.poll_recv(context));
            let answer = call(&status.name, STALL_TIMEOUT, Box::pin(client.stage(requests))).await?;
            senders.push((status.name.clone(), sender));
            answers.push((status.name, answer.into_inner()));
        }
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
        let calls = tokio::spawn(async move {
            let _open = senders;
            let _ = select_all(answers.iter_mut().map(|(_, answer)| Box::pin(answer.message()))).await;
        });
        Ok(Self { epoch, backup, reach, calls: AbortOnDropHandle::new(calls) })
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
