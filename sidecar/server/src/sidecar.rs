//! The process's life: a member is blank until it is introduced, then active until it is damaged,
//! or fenced by a later epoch. It may be introduced to that one in turn.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use frappe_api::{
    admin::State,
    v1::{Failure, Outcome, Reason},
};
use frappe_core::{Birth, Contact, MemberId, Run};
use frappe_store::{Archive, Contents, Error, OsDisk, Volume};
use frappe_transport::Security;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    Options, discovery,
    disk::blocking,
    metrics::Metrics,
    node::{Node, Vetting},
    staging::Staging,
    turn, upkeep,
};

/// How long a member that is told to stop waits to hand over and to answer what is under way.
const HAND_OVER: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub enum Phase {
    Blank,
    Active(Arc<Node>),
    /// By this epoch.
    Fenced(u64),
    Damaged(String),
}

impl Phase {
    pub fn state(&self) -> State {
        match self {
            Self::Blank => State::Blank,
            Self::Active(_) => State::Active,
            Self::Fenced(_) => State::Fenced,
            Self::Damaged(_) => State::Damaged,
        }
    }

    fn awaits_introduction(&self) -> bool {
        matches!(self, Self::Blank | Self::Fenced(_))
    }
}

pub struct Sidecar {
    pub options: Options,
    pub security: Security,
    /// Where others reach the peer port.
    pub address: String,
    pub id: MemberId,
    pub run: Run,
    pub metrics: Metrics,
    pub stopped: CancellationToken,
    pub staging: Staging,
    volume: Arc<Mutex<Volume>>,
    /// As the volume has it, for those who must not wait for the disk.
    staged_epoch: Arc<AtomicU64>,
    /// Of the last epoch that it was in.
    archive: parking_lot::Mutex<Option<Arc<Archive>>>,
    joining: Mutex<()>,
    phase: watch::Sender<Phase>,
    failure: OnceLock<String>,
    has_failed: CancellationToken,
}

/// Never 0, which stands for "none" wherever an id is optional.
pub fn random_id() -> u64 {
    getrandom::u64().expect("the system has randomness").max(1)
}

impl Sidecar {
    pub fn open(options: Options) -> anyhow::Result<Arc<Self>> {
        let security = match &options.tls_dir {
            Some(folder) => Security::from_dir(&options.group, folder)?,
            None => Security::plaintext(),
        };
        let listen = options.peer_listen;
        let host = options.advertise_host.clone().unwrap_or_else(|| listen.ip().to_string());
        ensure!(listen.port() != 0, "--peer-listen needs a fixed port");
        ensure!(
            options.advertise_host.is_some() || !listen.ip().is_unspecified(),
            "others cannot reach this member at {listen}: give --advertise-host"
        );
        let address = discovery::join_host_port(&host, listen.port().into());
        let volume = open_volume(&options)
            .with_context(|| format!("cannot use the volume {}", options.volume.display()))?;
        Ok(Arc::new(Self {
            id: volume.member(),
            run: random_id(),
            volume: Arc::new(Mutex::new(volume)),
            staging: Staging::default(),
            staged_epoch: Arc::default(),
            archive: Default::default(),
            joining: Mutex::default(),
            phase: watch::Sender::new(Phase::Blank),
            metrics: Metrics::default(),
            stopped: CancellationToken::new(),
            failure: OnceLock::new(),
            has_failed: CancellationToken::new(),
            options,
            security,
            address,
        }))
    }

    /// Runs a call on the volume, one at a time.
    pub async fn with_volume<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Volume) -> frappe_store::Result<T> + Send + 'static,
    ) -> frappe_store::Result<T> {
        let (mut volume, staged) = (self.volume.clone().lock_owned().await, self.staged_epoch.clone());
        blocking(move || {
            let outcome = call(&mut volume);
            staged.store(volume.staged().map_or(0, |birth| birth.epoch), Ordering::Relaxed);
            outcome
        })
        .await
    }

    pub fn staged_epoch(&self) -> u64 {
        self.staged_epoch.load(Ordering::Relaxed)
    }

    pub async fn recover(self: &Arc<Self>) -> anyhow::Result<()> {
        let (sidecar, run) = (self.clone(), self.run);
        let contents = self.with_volume(move |volume| volume.recover(run)).await;
        let contents =
            contents.with_context(|| format!("cannot use the volume {}", self.options.volume.display()))?;
        self.enter(contents, false);
        tokio::spawn(async move { sidecar.expire_staged().await });
        Ok(())
    }

    /// Makes a member part of an epoch, unless it is in it.
    pub async fn join(
        self: &Arc<Self>,
        birth: Birth,
        in_use: bool,
        contacts: Vec<Contact>,
    ) -> frappe_store::Result<()> {
        let (sidecar, run) = (self.clone(), self.run);
        // In a task, so that a caller who gives up cannot leave it half done.
        let join = tokio::spawn(async move {
            let _one_at_a_time = sidecar.joining.lock().await;
            match sidecar.phase() {
                Phase::Active(node) if node.epoch == birth.epoch => return Ok(()),
                Phase::Damaged(why) => return Err(Error::Refused(format!("this member is damaged: {why}"))),
                _ => {}
            }
            let checked = birth.clone();
            sidecar.with_volume(move |volume| volume.check_join(&checked, in_use)).await?;
            sidecar.leave_for(birth.epoch);
            let joined = sidecar.with_volume(move |volume| volume.join(&birth, in_use, contacts, run)).await;
            if let Err(error @ Error::Io(_)) = &joined {
                sidecar.fail(format!("cannot begin the log: {error}"));
            }
            joined.map(|contents| sidecar.enter(contents, true))
        });
        join.await.unwrap_or_else(|error| Err(Error::Io(error.into())))
    }

    /// A member that was `introduced` just now knows that its epoch is the latest.
    fn enter(self: &Arc<Self>, contents: Contents, introduced: bool) {
        match contents {
            Contents::Blank => {
                tracing::info!(id = format!("{:016x}", self.id), "blank: waiting to be introduced")
            }
            Contents::Fenced(epoch) => self.enter_fenced(epoch),
            Contents::Damaged(why) => self.enter_damaged(why),
            Contents::Member(recovered) => {
                *self.archive.lock() = Some(recovered.archive.clone());
                let (node, wal) = Node::new(self.clone(), *recovered);
                tracing::info!(epoch = node.epoch, position = node.lock().feed.committed.position, "active");
                node.lock().vetting = if introduced { Vetting::Done } else { Vetting::Due };
                node.spawn(turn::run(node.clone(), wal));
                node.spawn(upkeep::run(node.clone()));
                node.spawn(discovery::run(node.clone()));
                self.phase.send_replace(Phase::Active(node));
            }
        }
    }

    fn enter_fenced(&self, epoch: u64) {
        tracing::warn!("epoch {epoch} has begun: this member takes no further part in its own");
        if let Phase::Active(node) = self.phase.send_replace(Phase::Fenced(epoch)) {
            node.stopped.cancel();
        }
    }

    /// Stops an active member for the sake of a later epoch. True if there was one to stop.
    fn leave_for(&self, epoch: u64) -> bool {
        let behind = matches!(self.phase(), Phase::Active(node) if node.epoch < epoch);
        if behind {
            self.enter_fenced(epoch);
        }
        behind
    }

    /// Stops the member's part in its epoch, in this run and in all later ones.
    pub fn fence(self: &Arc<Self>, epoch: u64) {
        if self.leave_for(epoch) {
            let sidecar = self.clone();
            tokio::spawn(async move {
                if let Err(error) = sidecar.with_volume(move |volume| volume.fence(epoch)).await {
                    tracing::error!("cannot record the later epoch on the volume: {error}");
                }
            });
        }
    }

    /// What the member holds, even if it may no longer vote with it.
    pub async fn history(&self) -> frappe_store::Result<Arc<Archive>> {
        let _no_joining = self.joining.lock().await;
        if let Some(archive) = self.archive.lock().clone() {
            return Ok(archive);
        }
        if matches!(self.phase(), Phase::Blank) {
            return Err(Error::Refused("its volume is empty".into()));
        }
        let run = self.run;
        let archive = self.with_volume(move |volume| volume.salvage(run)).await?;
        Ok(self.archive.lock().insert(archive).clone())
    }

    /// Stops the member if `error` shows damage to the files that it is using.
    pub fn note_damage(&self, archive: &Arc<Archive>, error: &Error) {
        let in_use = matches!(self.phase(), Phase::Active(node) if Arc::ptr_eq(&node.archive, archive));
        if in_use && matches!(error, Error::Damaged { .. }) {
            self.condemn(error.to_string());
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase.borrow().clone()
    }

    /// The node, as soon as there is one. An app may start before its sidecar is introduced.
    pub async fn node(&self) -> Result<Arc<Node>, Failure> {
        if self.phase().awaits_introduction() {
            let mut phase = self.phase.subscribe();
            let joined = phase.wait_for(|phase| !phase.awaits_introduction());
            let _ =
                tokio::time::timeout(self.request_timeout(), self.stopped.run_until_cancelled(joined)).await;
        }
        match self.phase() {
            Phase::Active(node) if !self.stopped.is_cancelled() => Ok(node),
            _ => Err(self.why_unavailable(Outcome::NotCommitted)),
        }
    }

    pub fn why_unavailable(&self, outcome: Outcome) -> Failure {
        let (reason, message) = match self.phase() {
            Phase::Blank => (Reason::Unavailable, "this member has not joined its group yet".into()),
            Phase::Active(_) if self.stopped.is_cancelled() => {
                (Reason::Unavailable, "this member is stopping".into())
            }
            Phase::Active(_) | Phase::Fenced(_) => {
                (Reason::Unavailable, "a restore or a recovery has begun a new epoch".into())
            }
            Phase::Damaged(why) => (Reason::Damaged, format!("this member must be replaced: {why}")),
        };
        Failure::new(reason, outcome, message)
    }

    pub fn request_timeout(&self) -> Duration {
        Duration::from_millis(self.options.request_timeout_ms)
    }

    fn enter_damaged(&self, why: String) {
        tracing::error!("this member will not vote again and must be replaced: {why}");
        if let Phase::Active(node) = self.phase.send_replace(Phase::Damaged(why)) {
            node.stopped.cancel();
        }
    }

    /// Stops the member for good, in this run and in all later ones.
    pub fn condemn(&self, why: String) {
        if matches!(self.phase(), Phase::Damaged(_)) {
            return;
        }
        self.enter_damaged(why.clone());
        let volume = self.volume.clone();
        tokio::task::spawn_blocking(move || {
            if let Err(error) = volume.blocking_lock().condemn(&why) {
                tracing::error!("cannot record the damage on the volume: {error}");
            }
        });
    }

    /// Ends the process with an error. Only a restart can tell what the disk really holds.
    pub fn fail(&self, why: String) {
        let _ = self.failure.set(why);
        self.has_failed.cancel();
    }

    pub async fn failed(&self) -> anyhow::Error {
        self.has_failed.cancelled().await;
        anyhow!("{}", self.failure.get().map_or("", String::as_str))
    }

    pub async fn stop(&self) {
        tracing::info!("stopping");
        if let Phase::Active(node) = self.phase() {
            let _ = tokio::time::timeout(HAND_OVER, node.stopped.run_until_cancelled(node.wind_down())).await;
        }
        self.stopped.cancel();
    }
}

fn open_volume(options: &Options) -> anyhow::Result<Volume> {
    let disk = OsDisk::lock(&options.volume.join("frappe"))?;
    let config = frappe_store::Config { segment_bytes: options.segment_bytes(), ..Default::default() };
    let volume = Volume::open(Arc::new(disk), config, &options.group, &options.volume_id, random_id())?;
    let app = options.volume.join("app");
    if !app.exists() {
        fs::create_dir(&app)?;
        // The app may run as any user.
        fs::set_permissions(&app, fs::Permissions::from_mode(0o777))?;
    }
    Ok(volume)
}
