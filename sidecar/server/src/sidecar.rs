//! The process and its volume. It starts and ends the active member, and records each move of the
//! member's [`Lifecycle`] on the volume. Nothing else may change the lifecycle or open the volume.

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
use frappe_api::v1::{Failure, Outcome, Reason};
use frappe_core::{Bootstrap, Contact, MemberId};
use frappe_member::{Halt, Identity, Introduction, Lifecycle};
use frappe_store::{Contents, Disk, Error, HistoryStore, OsDisk, Recovered, Volume};
use frappe_transport::Security;
use tokio::sync::{Mutex, watch};
use tokio_util::sync::CancellationToken;

use crate::{
    active::{Active, End, State, halted},
    buckets::{Buckets, archiver},
    descriptors::Descriptors,
    disk::blocking,
    memory::Budget,
    metrics::Metrics,
    options::Options,
    peer,
    process::{Ports, Process, join_host_port, random_id},
    turn,
};

/// How long a member that is told to stop waits to hand over and to answer what is under way.
const HAND_OVER: Duration = Duration::from_secs(3);

pub struct Sidecar {
    pub process: Arc<Process>,
    pub buckets: Arc<Buckets>,
    state: watch::Sender<State>,
    volume: Arc<Mutex<Volume>>,
    /// A copy of what the volume says, for callers who must not wait for the disk.
    staged_epoch: Arc<AtomicU64>,
    /// The history of the last epoch that the member was in.
    history_store: parking_lot::Mutex<Option<Arc<HistoryStore>>>,
    /// The member that was last active, until the end of its log has been offered to the archive.
    unarchived: parking_lot::Mutex<Option<Arc<Active>>>,
    joining: Mutex<()>,
    failure: OnceLock<String>,
    has_failed: CancellationToken,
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
        let descriptors = Descriptors::claim();
        let (volume, member_config) = open_volume(&options)
            .with_context(|| format!("cannot use the volume {}", options.volume.display()))?;
        let process = Process {
            identity: Identity {
                group: options.group.clone(),
                name: options.member.clone(),
                address: join_host_port(&host, listen.port().into()),
            },
            id: volume.member(),
            incarnation: random_id(),
            descriptors,
            ports: Ports::new(descriptors),
            budget: Arc::new(Budget::new(options.caller_memory_bytes as usize)),
            metrics: Metrics::default(),
            stopped: CancellationToken::new(),
            options,
            member_config,
            security,
        };
        Ok(Arc::new(Self {
            process: Arc::new(process),
            state: watch::Sender::new(Lifecycle::Blank),
            volume: Arc::new(Mutex::new(volume)),
            staged_epoch: Arc::default(),
            history_store: Default::default(),
            buckets: Arc::default(),
            unarchived: Default::default(),
            joining: Mutex::default(),
            failure: OnceLock::new(),
            has_failed: CancellationToken::new(),
        }))
    }

    /// Runs a call on the volume, one at a time.
    pub async fn with_volume<T: Send + 'static>(
        &self,
        call: impl FnOnce(&mut Volume) -> frappe_store::Result<T> + Send + 'static,
    ) -> frappe_store::Result<T> {
        let mut volume = self.volume.clone().lock_owned().await;
        let staged_epoch = self.staged_epoch.clone();
        blocking(move || {
            let outcome = call(&mut volume);
            staged_epoch.store(volume.staged().map_or(0, |bootstrap| bootstrap.epoch), Ordering::Relaxed);
            outcome
        })
        .await
    }

    /// 0 if no epoch is staged.
    pub fn staged_epoch(&self) -> u64 {
        self.staged_epoch.load(Ordering::Relaxed)
    }

    /// Reads the volume, and enters the state that it calls for.
    pub async fn recover(self: &Arc<Self>) -> anyhow::Result<()> {
        let incarnation = self.process.incarnation;
        let contents = self.with_volume(move |volume| volume.recover(incarnation)).await;
        let path = self.process.options.volume.display();
        self.enter(contents.with_context(|| format!("cannot use the volume {path}"))?, false);
        Ok(())
    }

    /// Makes the member part of an epoch, unless it is in that epoch already.
    pub async fn join(
        self: &Arc<Self>,
        bootstrap: Bootstrap,
        in_use: bool,
        contacts: Vec<Contact>,
    ) -> frappe_store::Result<()> {
        let (sidecar, incarnation) = (self.clone(), self.process.incarnation);
        // It runs in a task, so that a caller who gives up cannot leave it half done.
        let join = tokio::spawn(async move {
            let _one_at_a_time = sidecar.joining.lock().await;
            match sidecar.state().on_introduction(bootstrap.epoch) {
                Introduction::AlreadyJoined => return Ok(()),
                Introduction::Refused { why } => return Err(Error::Refused(why)),
                Introduction::Join => {}
            }
            let checked = bootstrap.clone();
            sidecar.with_volume(move |volume| volume.check_join(&checked, in_use)).await?;
            sidecar.end_epoch(&bootstrap).await;
            let joined = sidecar
                .with_volume(move |volume| volume.join_or_fence(&bootstrap, in_use, contacts, incarnation))
                .await;
            if let Err(error @ (Error::Io(_) | Error::NoDescriptor)) = &joined {
                sidecar.fail(format!("cannot begin the log: {error}"));
            }
            joined.map(|contents| sidecar.enter(contents, true))
        });
        join.await.unwrap_or_else(|error| Err(Error::Io(error.into())))
    }

    /// Halts the member for a later epoch. Joining that one deletes the log, so its end is archived first, with proof
    /// of how long this epoch lasted. That is what lets a restore be undone.
    async fn end_epoch(&self, next: &Bootstrap) {
        let ending = self.unarchived.lock().take().filter(|active| active.member().archiving().is_some());
        let until = match &ending {
            Some(active) => archiver::vouch(active).await.until,
            None => 0,
        };
        self.halt(Halt::Fenced { by_epoch: next.epoch });
        if let Some(active) = ending {
            archiver::flush_last(&active, &self.buckets, until, Some(next)).await;
        }
    }

    fn enter(self: &Arc<Self>, contents: Contents, introduced: bool) {
        self.state
            .send_replace(Lifecycle::from_volume(contents, |recovered| self.activate(recovered, introduced)));
        self.log_state();
    }

    fn activate(self: &Arc<Self>, recovered: Recovered, introduced: bool) -> Arc<Active> {
        let Recovered { boot, wal, history_store } = recovered;
        *self.history_store.lock() = Some(history_store.clone());
        let active = Active::new(self.process.clone(), boot, history_store, introduced);
        *self.unarchived.lock() = Some(active.clone());
        archiver::start(&active, &self.buckets);
        active.spawn(turn::run(active.clone(), wal));
        active.spawn(peer::find_lost_members(active.clone()));
        active.spawn(self.clone().scrub_identity());
        tokio::spawn(self.clone().supervise(active.clone()));
        active
    }

    /// The member scrubs its history, but the identity belongs to the volume.
    async fn scrub_identity(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(self.process.options.scrub_interval_seconds)).await;
            match self.with_volume(Volume::scrub_identity).await {
                Ok(None) => {}
                Ok(Some(damage)) => tracing::error!("{damage}; it has been written again"),
                Err(error) => tracing::warn!("cannot scrub or repair the identity: {error}"),
            }
        }
    }

    /// Waits for the member to end by itself, and makes that outlast a restart.
    async fn supervise(self: Arc<Self>, active: Arc<Active>) {
        let halt = match active.ended().await {
            Some(End::Halted(halt)) => halt,
            Some(End::Failed(why)) => return self.fail(why),
            None => return,
        };
        // An introduction to a later epoch may have got there first.
        if self.state().running_in(active.epoch).is_err() {
            return;
        }
        self.halt(halt.clone());
        self.record(halt).await;
    }

    async fn record(&self, halt: Halt) {
        if let Err(error) = self.with_volume(move |volume| volume.record_halt(halt)).await {
            tracing::error!("cannot record on the volume that this member has stopped: {error}");
        }
    }

    /// Stops the active member, if there is one and the reason applies to it.
    fn halt(&self, reason: Halt) {
        let end_it = |state: &mut State| {
            state.halt(reason.clone()).inspect(|active| active.end(End::Halted(reason))).is_some()
        };
        if self.state.send_if_modified(end_it) {
            self.log_state();
        }
    }

    fn log_state(&self) {
        match self.state() {
            Lifecycle::Blank => {
                tracing::info!(id = format!("{:016x}", self.process.id), "blank: waiting to be introduced");
            }
            Lifecycle::Active { epoch, running } => {
                tracing::info!(epoch, position = running.member().committed().position.0, "active");
            }
            Lifecycle::Fenced { by_epoch } => {
                tracing::warn!("epoch {by_epoch} has begun: this member takes no further part in its own");
            }
            Lifecycle::Damaged { why } => {
                tracing::error!("this member will not vote again and must be replaced: {why}");
            }
        }
    }

    /// What the member holds, even if it may no longer vote with it.
    pub async fn history(&self) -> frappe_store::Result<Arc<HistoryStore>> {
        let _no_joining = self.joining.lock().await;
        if let Some(history_store) = self.history_store.lock().clone() {
            return Ok(history_store);
        }
        if matches!(self.state(), Lifecycle::Blank) {
            return Err(Error::Refused("its volume is empty".into()));
        }
        let incarnation = self.process.incarnation;
        let history_store = self.with_volume(move |volume| volume.salvage(incarnation)).await?;
        Ok(self.history_store.lock().insert(history_store).clone())
    }

    pub fn state(&self) -> State {
        self.state.borrow().clone()
    }

    pub fn watch_state(&self) -> watch::Receiver<State> {
        self.state.subscribe()
    }

    /// The active member, as soon as there is one. An app may start before its sidecar is introduced.
    pub async fn active(&self) -> Result<Arc<Active>, Failure> {
        if self.state.borrow().awaits_introduction() {
            let mut state = self.watch_state();
            let joined = self
                .process
                .stopped
                .run_until_cancelled(state.wait_for(|state| !state.awaits_introduction()));
            let _ = tokio::time::timeout(self.process.request_timeout(), joined).await;
        }
        Err(match self.state() {
            Lifecycle::Active { running, .. } if !running.stopped.is_cancelled() => return Ok(running),
            Lifecycle::Active { running, .. } => running.why_stopped(Outcome::NotCommitted),
            Lifecycle::Blank => {
                Failure::refused(Reason::Unavailable, "this member has not joined its group yet")
            }
            Lifecycle::Fenced { by_epoch } => halted(&Halt::Fenced { by_epoch }, Outcome::NotCommitted),
            Lifecycle::Damaged { why } => halted(&Halt::Damaged { why }, Outcome::NotCommitted),
        })
    }

    /// Ends the process with an error. Only a restart can tell what the disk really holds.
    fn fail(&self, why: String) {
        let _ = self.failure.set(why);
        self.has_failed.cancel();
    }

    pub async fn failed(&self) -> anyhow::Error {
        self.has_failed.cancelled().await;
        anyhow!("{}", self.failure.get().map_or("", String::as_str))
    }

    pub async fn stop(&self) {
        tracing::info!("stopping");
        if let Some(active) = self.state().running() {
            let _ =
                tokio::time::timeout(HAND_OVER, active.stopped.run_until_cancelled(active.wind_down())).await;
            // If the whole group is stopping, no other member may get to do this.
            if active.member().archiving().is_some() && !active.member().hears_another_uploader() {
                archiver::flush_last(active, &self.buckets, archiver::vouch(active).await.until, None).await;
            }
        }
        self.process.stopped.cancel();
    }

    /// No turn runs once the process has stopped, but its last calls may still halt the member. This
    /// records that, or else waits for any record that is being written.
    pub async fn flush_volume(&self) {
        match self.state().running().and_then(|active| active.member().halt().cloned()) {
            Some(halt) => self.record(halt).await,
            None => drop(self.volume.lock().await),
        }
    }
}

fn open_volume(options: &Options) -> anyhow::Result<(Volume, frappe_member::Config)> {
    let disk = OsDisk::lock(&options.volume.join("frappe"))?;
    let member_config = options.member_config(disk.space()?.total_bytes);
    let segment_bytes = member_config.replica.segment_bytes as u64;
    let config = frappe_store::Config { segment_bytes, ..Default::default() };
    let volume =
        Volume::open(Arc::new(disk), config, &options.group, &options.volume_id, MemberId(random_id()))?;
    make_app_folder(&options.volume.join("app"))?;
    Ok((volume, member_config))
}

/// The app may run as any user. The folder keeps the setgid bit that it inherits from a volume with an `fsGroup`,
/// so that the app's files stay readable if the platform gives the app another user.
fn make_app_folder(folder: &std::path::Path) -> std::io::Result<()> {
    match fs::create_dir(folder) {
        Err(error) if error.kind() == std::io::ErrorKind::AlreadyExists => Ok(()),
        Err(error) => Err(error),
        Ok(()) => {
            let inherited = fs::metadata(folder)?.permissions().mode();
            fs::set_permissions(folder, fs::Permissions::from_mode(inherited | 0o777))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use clap::Parser;
    use frappe_member::Hello;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        options: Options,
    }

    /// It opens no port, and has no peer to dial.
    async fn start(volume: &Path) -> Arc<Sidecar> {
        let flags = ["", "--group=group", "--member=a", "--no-tls", "--volume", volume.to_str().unwrap()];
        let sidecar = Sidecar::open(Flags::parse_from(flags).options).unwrap();
        sidecar.recover().await.unwrap();
        sidecar
    }

    /// Gives the member of a stopped sidecar one last input, and returns the state that a restart finds.
    async fn restart_after(last_call: impl FnOnce(&Active)) -> State {
        let [volume, copy] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let sidecar = start(volume.path()).await;
        let (leader, leader_incarnation) = (sidecar.process.id, sidecar.process.incarnation);
        let bootstrap = Bootstrap { epoch: 1, voters: vec![leader], leader, leader_incarnation, heir_of: 0 };
        sidecar.join(bootstrap, false, Vec::new()).await.unwrap();
        let active = sidecar.active().await.unwrap();
        sidecar.stop().await;
        last_call(&active);
        sidecar.flush_volume().await;

        // This process may still hold the volume's lock, so the restart runs on a copy.
        fs::create_dir(copy.path().join("frappe")).unwrap();
        for file in fs::read_dir(volume.path().join("frappe")).unwrap().map(Result::unwrap) {
            fs::copy(file.path(), copy.path().join("frappe").join(file.file_name())).unwrap();
        }
        start(copy.path()).await.state()
    }

    #[tokio::test]
    async fn a_fence_during_shutdown_outlasts_the_restart() {
        let state = restart_after(|active| {
            let later = Hello { epoch: 2, ..active.member().hello() };
            active.input(|member| member.hear_hello(&later)).unwrap_err();
        })
        .await;
        assert_eq!(state.describe(), "fenced by epoch 2");
    }

    #[tokio::test]
    async fn damage_that_is_found_during_shutdown_outlasts_the_restart() {
        let state =
            restart_after(|active| active.input(|member| member.found_damage("a bit flipped".into()))).await;
        assert_eq!(state.describe(), "damaged: a bit flipped");
    }
}
