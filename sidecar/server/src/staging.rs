//! `Stage`: taking in the history of a new epoch, and offering that epoch while its caller waits.
//!
//! The offer ends with the call, so an interrupted command leaves nothing that could act later. The
//! files stay a while longer, since the operator may have taken the offer at the last moment.

use std::{sync::Arc, time::Duration};

use frappe_api::{
    admin::Offer,
    backup::{StageRequest, StageResponse, stage_request::Part},
};
use frappe_store::Until;
use parking_lot::Mutex;
use tokio::{sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use crate::{
    admin::read_birth,
    backup::{STALL, blocking, store_status},
    sidecar::{Phase, Sidecar},
};

/// How long a staged history is kept after its offer has ended.
const KEPT: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct Staging {
    /// Held for the length of a call.
    busy: Arc<tokio::sync::Mutex<()>>,
    /// With the last position that it keeps.
    offer: Mutex<Option<(Offer, u64)>>,
}

type Answers = mpsc::Sender<Result<StageResponse, Status>>;

pub fn stream(
    sidecar: Arc<Sidecar>,
    mut parts: Streaming<StageRequest>,
) -> Result<ReceiverStream<Result<StageResponse, Status>>, Status> {
    let busy = sidecar.staging.busy.clone().try_lock_owned();
    let busy = busy.map_err(|_| Status::aborted("another restore or recovery is under way"))?;
    let (answers, stream) = mpsc::channel(1);
    tokio::spawn(async move {
        match take_in(&sidecar, &mut parts).await {
            Ok((offer, position)) => hold(&sidecar, (offer, position), &mut parts, &answers).await,
            Err(status) => {
                // What was staged before stays if the import never began.
                let _ = sidecar
                    .with_volume(|volume| if volume.staged().is_none() { volume.unstage() } else { Ok(()) })
                    .await;
                let _ = answers.send(Err(status)).await;
            }
        }
        drop((busy, answers, parts));
        sidecar.expire_staged().await;
    });
    Ok(ReceiverStream::new(stream))
}

async fn take_in(sidecar: &Sidecar, parts: &mut Streaming<StageRequest>) -> Result<(Offer, u64), Status> {
    let mut next = async || {
        let message = timeout(STALL, parts.message()).await;
        let message = message.map_err(|_| Status::deadline_exceeded("the backup has stopped coming"))??;
        message
            .and_then(|message| message.part)
            .ok_or(Status::aborted("the call ended before the backup did"))
    };
    let out_of_order = || Status::invalid_argument("only the first message may, and must, be `begin`");
    let Part::Begin(begin) = next().await? else { return Err(out_of_order()) };
    let offer = begin.offer.unwrap_or_default();
    let birth = read_birth(offer.birth.clone())?;
    if !birth.inherits() || !birth.voters.contains(&sidecar.id) {
        return Err(Status::invalid_argument("the birth must inherit a history, and name this member"));
    }
    if let Phase::Damaged(why) = sidecar.phase() {
        return Err(Status::failed_precondition(format!("this member is damaged: {why}")));
    }
    let (until, run) = (Until { position: begin.until_position, time: begin.until_time }, sidecar.run);
    let mut import =
        sidecar.with_volume(move |volume| volume.import(birth, until, run)).await.map_err(store_status)?;
    loop {
        match next().await? {
            Part::Data(data) => {
                import = blocking(move || import.feed(&data).map(|()| import)).await.map_err(store_status)?;
            }
            Part::End(_) => break,
            Part::Begin(_) => return Err(out_of_order()),
        }
    }
    let position = sidecar.with_volume(move |volume| volume.stage(import)).await.map_err(store_status)?;
    tracing::info!(epoch = sidecar.staged_epoch(), position, "holds the history of a new epoch");
    Ok((offer, position))
}

async fn hold(
    sidecar: &Sidecar,
    offer: (Offer, u64),
    parts: &mut Streaming<StageRequest>,
    answers: &Answers,
) {
    let _ = answers.send(Ok(StageResponse { position: offer.1 })).await;
    *sidecar.staging.offer.lock() = Some(offer);
    tokio::select! {
        _ = parts.message() => {}
        () = answers.closed() => {}
        () = sidecar.stopped.cancelled() => {}
    }
    *sidecar.staging.offer.lock() = None;
}

impl Sidecar {
    pub fn offer(&self) -> Option<Offer> {
        let (offer, kept) = self.staging.offer.lock().clone()?;
        // The quorum was back for a while, and a recovery would drop what it committed.
        let overtaken = offer.only_without_quorum
            && matches!(self.phase(), Phase::Active(node)
                if node.epoch == offer.replaces && node.lock().feed.committed.position > kept);
        (!overtaken && offer.birth.as_ref()?.epoch == self.staged_epoch()).then_some(offer)
    }

    /// Frees the room of what is staged now, unless its epoch begins in time.
    pub async fn expire_staged(&self) {
        let epoch = self.staged_epoch();
        if epoch != 0 {
            tokio::time::sleep(KEPT).await;
            let is_it = move |birth: &frappe_core::Birth| birth.epoch == epoch;
            let expired =
                self.with_volume(
                    move |volume| if volume.staged().is_some_and(is_it) { volume.unstage() } else { Ok(()) },
                );
            if let Err(error) = expired.await {
                tracing::warn!("cannot remove the history of an epoch that never began: {error}");
            }
        }
    }
}
