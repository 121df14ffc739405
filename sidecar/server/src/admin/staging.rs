//! `Stage`: taking in the history of a new epoch, and offering that epoch while its caller waits.
//!
//! The offer ends with the call, so an interrupted command leaves nothing that could act later. The
//! files stay a while longer, since the operator may have taken the offer at the last moment.

use std::{pin::pin, sync::Arc, time::Duration};

use frappe_api::{
    admin::Offer,
    backup::{
        Fetched, StageRequest, StageResponse,
        stage_request::{Fetch, Part},
    },
};
use frappe_core::Position;
use frappe_member::Lifecycle;
use frappe_store::{Import, Until};
use parking_lot::Mutex;
use tokio::{
    sync::{mpsc, watch},
    time::{sleep, timeout},
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::{buckets, requests::read_bootstrap};
use crate::{
    disk::{blocking, store_status},
    sidecar::Sidecar,
};

/// A caller that neither reads nor sends for this long is given up.
pub const STALL: Duration = Duration::from_secs(60);
/// How long a staged history is kept after its offer has ended.
const KEPT: Duration = Duration::from_secs(600);

pub struct Staging {
    sidecar: Arc<Sidecar>,
    /// Held for the length of a call.
    busy: Arc<tokio::sync::Mutex<()>>,
    offer: Mutex<Option<OpenOffer>>,
    /// The epoch that the operator has on record. It says so each time that it observes the member.
    recorded_epoch: watch::Sender<u64>,
}

#[derive(Clone)]
struct OpenOffer {
    offer: Offer,
    /// The last position that the staged history keeps.
    position: u64,
    /// Where the member's trunk was when the call began.
    committed_before: u64,
}

type Answers = mpsc::Sender<Result<StageResponse, Status>>;

impl Staging {
    pub fn new(sidecar: Arc<Sidecar>) -> Arc<Self> {
        Arc::new(Self {
            sidecar,
            busy: Arc::default(),
            offer: Mutex::default(),
            recorded_epoch: Default::default(),
        })
    }

    pub fn stage(
        self: Arc<Self>,
        mut parts: Streaming<StageRequest>,
        is_operator: bool,
    ) -> Result<ReceiverStream<Result<StageResponse, Status>>, Status> {
        let busy = self.busy.clone().try_lock_owned();
        let busy = busy.map_err(|_| Status::aborted("another restore or recovery is under way"))?;
        let (answers, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            match import(&self.sidecar, &mut parts, &answers, is_operator).await {
                Ok((offer, fetched)) => {
                    let staged = StageResponse { position: offer.position, fetched_bytes: None, fetched };
                    let _ = answers.send(Ok(staged)).await;
                    self.keep_open(offer, &mut parts, &answers).await;
                }
                Err(status) => {
                    // What was staged before stays if the import never began.
                    let clean_up = self.sidecar.with_volume(|volume| {
                        if volume.staged().is_none() { volume.unstage() } else { Ok(()) }
                    });
                    let _ = clean_up.await;
                    let _ = answers.send(Err(status)).await;
                }
            }
            drop((busy, answers, parts));
            self.expire_staged().await;
        });
        Ok(ReceiverStream::new(stream))
    }

    /// Shows the offer to the operator until the call ends.
    async fn keep_open(&self, offer: OpenOffer, parts: &mut Streaming<StageRequest>, answers: &Answers) {
        *self.offer.lock() = Some(offer);
        tokio::select! {
            _ = parts.message() => {}
            () = answers.closed() => {}
            () = self.sidecar.process.stopped.cancelled() => {}
        }
        *self.offer.lock() = None;
    }

    pub fn offer(&self) -> Option<Offer> {
        let OpenOffer { offer, position, committed_before } = self.offer.lock().clone()?;
        // If the quorum was back for a while, a recovery would drop what it committed.
        let overtaken =
            offer.only_without_quorum && committed(&self.sidecar) > position.max(committed_before);
        (!overtaken && offer.birth.as_ref()?.epoch == self.sidecar.staged_epoch()).then_some(offer)
    }

    pub fn note_recorded_epoch(&self, epoch: u64) {
        self.recorded_epoch.send_replace(epoch);
    }

    /// Frees the room of what is staged now, once it is plain that its epoch will not begin.
    pub async fn expire_staged(self: Arc<Self>) {
        let epoch = self.sidecar.staged_epoch();
        if epoch != 0 {
            sleep(KEPT).await;
            self.unstage_unless_recorded(epoch).await;
        }
    }

    /// Waits to hear from the operator first. It may have taken the offer, and been away ever since.
    async fn unstage_unless_recorded(&self, epoch: u64) {
        let mut recorded = self.recorded_epoch.subscribe();
        if recorded.changed().await.is_err() || *recorded.borrow() == epoch {
            return;
        }
        let unstaged = self.sidecar.with_volume(move |volume| match volume.staged() {
            Some(bootstrap) if bootstrap.epoch == epoch => volume.unstage(),
            _ => Ok(()),
        });
        if let Err(error) = unstaged.await {
            tracing::warn!("cannot remove the history of an epoch that never began: {error}");
        }
    }
}

fn committed(sidecar: &Sidecar) -> u64 {
    sidecar.state().running().map_or(0, |active| active.member().committed().position.0)
}

async fn next_part(parts: &mut Streaming<StageRequest>) -> Result<Part, Status> {
    let message = timeout(STALL, parts.message()).await;
    let message = message.map_err(|_| Status::deadline_exceeded("the backup has stopped coming"))??;
    message.and_then(|message| message.part).ok_or(Status::aborted("the call ended before the backup did"))
}

fn out_of_order() -> Status {
    Status::invalid_argument("only the first message may, and must, be `begin`")
}

async fn import(
    sidecar: &Sidecar,
    parts: &mut Streaming<StageRequest>,
    answers: &Answers,
    is_operator: bool,
) -> Result<(OpenOffer, Option<Fetched>), Status> {
    let committed_before = committed(sidecar);
    let Part::Begin(begin) = next_part(parts).await? else { return Err(out_of_order()) };
    let offer = begin.offer.unwrap_or_default();
    let bootstrap = read_bootstrap(offer.birth.clone())?;
    if !bootstrap.inherits() || !bootstrap.voters.contains(&sidecar.process.id) {
        return Err(Status::invalid_argument("the birth must inherit a history, and name this member"));
    }
    if let Lifecycle::Damaged { why } = sidecar.state() {
        return Err(Status::failed_precondition(format!("this member is damaged: {why}")));
    }
    let (until, incarnation) = (
        Until { position: begin.until_position.map(Position), time: begin.until_time },
        sidecar.process.incarnation,
    );
    let import = sidecar.with_volume(move |volume| volume.import(bootstrap, until, incarnation));
    let import = import.await.map_err(store_status)?;
    let (import, fetched) = match begin.fetch {
        Some(wanted) => fetch(sidecar, *wanted, is_operator, import, answers)
            .await
            .map(|(import, fetched)| (import, Some(fetched)))?,
        None => (receive(import, parts).await?, None),
    };
    let position = sidecar.with_volume(move |volume| volume.stage(import)).await.map_err(store_status)?;
    tracing::info!(epoch = sidecar.staged_epoch(), position = position.0, "holds the history of a new epoch");
    Ok((OpenOffer { offer, position: position.0, committed_before }, fetched))
}

async fn receive(mut import: Import, parts: &mut Streaming<StageRequest>) -> Result<Import, Status> {
    loop {
        match next_part(parts).await? {
            Part::Data(data) => {
                import = blocking(move || import.feed(&data).map(|()| import)).await.map_err(store_status)?;
            }
            Part::End(_) => return Ok(import),
            Part::Begin(_) => return Err(out_of_order()),
        }
    }
}

async fn fetch(
    sidecar: &Sidecar,
    wanted: Fetch,
    is_operator: bool,
    import: Import,
    answers: &Answers,
) -> Result<(Import, Fetched), Status> {
    let (progress, fetched_bytes) = watch::channel(0);
    let mut fetching = pin!(buckets::fetch(sidecar, wanted, is_operator, import, progress));
    loop {
        tokio::select! {
            fetched = &mut fetching => return fetched,
            () = answers.closed() => return Err(Status::cancelled("the caller has gone")),
            () = sleep(buckets::HEARTBEAT) => {
                let fetched_bytes = Some(*fetched_bytes.borrow());
                let _ = answers.try_send(Ok(StageResponse { fetched_bytes, ..StageResponse::default() }));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{fs, path::Path};

    use clap::{Args, Command, FromArgMatches};

    use super::*;
    use crate::options::Options;

    /// On a volume of epoch 2, with epoch 3 staged.
    async fn sidecar_on(volume: &Path) -> Arc<Sidecar> {
        fs::create_dir(volume.join("frappe")).unwrap();
        let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/simulator/fixtures/staged-1");
        for file in fs::read_dir(fixture).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), volume.join("frappe").join(file.file_name())).unwrap();
        }
        let flags = ["", "--group=simulated", "--member=B", "--no-tls", "--volume", volume.to_str().unwrap()];
        let matches = Options::augment_args(Command::new("sidecar")).get_matches_from(flags);
        let sidecar = Sidecar::open(Options::from_arg_matches(&matches).unwrap()).unwrap();
        sidecar.with_volume(|_| Ok(())).await.unwrap();
        sidecar
    }

    #[tokio::test]
    async fn a_staged_history_expires_only_on_the_operators_word_that_its_epoch_has_not_begun() {
        let volume = tempfile::tempdir().unwrap();
        let sidecar = sidecar_on(volume.path()).await;
        let staging = Staging::new(sidecar.clone());
        for (expiring, recorded, left) in [(3, 3, 3), (4, 2, 3), (3, 2, 0)] {
            let mut expiry = pin!(staging.unstage_unless_recorded(expiring));
            assert!(futures::poll!(&mut expiry).is_pending());
            staging.note_recorded_epoch(recorded);
            expiry.await;
            assert_eq!(sidecar.staged_epoch(), left);
            assert_eq!(volume.path().join("frappe/epoch-3.log-0000000001").exists(), left == 3);
        }
    }
}
