//! The process's life: a member is blank until it is introduced, then active until it is damaged.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    sync::{Arc, OnceLock},
    time::Duration,
};

use anyhow::{Context, anyhow, ensure};
use frappe_api::v1::{Failure, Outcome, Reason};
use frappe_core::{Durable, MemberId, Run};
use frappe_store::{Contents, OsDisk, Volume};
use frappe_transport::Security;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::{Options, discovery, metrics::Metrics, node::Node, turn, upkeep};

/// How long a member that is told to stop waits to hand over and to answer what is under way.
const HAND_OVER: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub enum Phase {
    Blank,
    Active(Arc<Node>),
    Damaged(String),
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
    volume: Arc<Mutex<Volume>>,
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

    pub async fn recover(self: &Arc<Self>) -> anyhow::Result<()> {
        let run = self.run;
        let recovered = self.load(move |volume| volume.recover(run)).await;
        recovered.with_context(|| format!("cannot use the volume {}", self.options.volume.display()))
    }

    /// Makes a blank member part of a group. Any other stays as it is.
    pub async fn join(self: &Arc<Self>, state: Durable) -> anyhow::Result<()> {
        let (sidecar, run) = (self.clone(), self.run);
        // In a task, so that a caller who gives up cannot leave it half done.
        tokio::spawn(async move { sidecar.load(move |volume| volume.join(state, run)).await }).await?
    }

    async fn load(
        self: &Arc<Self>,
        load: impl FnOnce(&mut Volume) -> frappe_store::Result<Contents> + Send + 'static,
    ) -> anyhow::Result<()> {
        let mut volume = self.volume.clone().lock_owned().await;
        if !matches!(self.phase(), Phase::Blank) {
            return Ok(());
        }
        let (contents, _still_locked) =
            tokio::task::spawn_blocking(move || (load(&mut volume), volume)).await?;
        match contents? {
            Contents::Blank => {
                tracing::info!(id = format!("{:016x}", self.id), "blank: waiting to be introduced")
            }
            Contents::Damaged(why) => self.enter_damaged(why),
            Contents::Member(recovered) => {
                let (node, wal) = Node::new(self.clone(), *recovered);
                tracing::info!(epoch = node.epoch, position = node.lock().feed.committed.position, "active");
                node.spawn(turn::run(node.clone(), wal));
                node.spawn(upkeep::run(node.clone()));
                node.spawn(discovery::run(node.clone()));
                self.phase.send_replace(Phase::Active(node));
            }
        }
        Ok(())
    }

    pub fn phase(&self) -> Phase {
        self.phase.borrow().clone()
    }

    /// The node, as soon as there is one. An app may start before its sidecar is introduced.
    pub async fn node(&self) -> Result<Arc<Node>, Failure> {
        if matches!(self.phase(), Phase::Blank) {
            let mut phase = self.phase.subscribe();
            let joined = phase.wait_for(|phase| !matches!(phase, Phase::Blank));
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
            Phase::Active(_) => (Reason::Unavailable, "this member is stopping".into()),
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
