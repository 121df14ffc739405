//! A child process that is restarted when it ends and cannot outlive us.
//!
//! Each runs in a process group of its own, so Ctrl-C reaches only us, and we stop things in order.
//! The group's first process is a shell that waits on a pipe from us. However we end, even by
//! `kill -9`, the pipe closes and the shell kills the group, with whatever the child has started.

use std::{
    convert::Infallible,
    ffi::OsString,
    fs::{File, OpenOptions},
    io::{self, Read, Seek, SeekFrom},
    os::unix::process::ExitStatusExt,
    path::{Path, PathBuf},
    process::{ExitStatus, Stdio},
    sync::Arc,
    time::{Duration, Instant},
};

use frappe_driver::Backoff;
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::{
    process::{Child, Command},
    sync::{Notify, watch},
    time::{sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use crate::{Screen, output::Follower};

const GUARD: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

/// How long a process has between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(5);

/// The pause before a restart doubles with each failure, until the process lasts for [`STABLE`].
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
const STABLE: Duration = Duration::from_secs(5);

/// A log that has passed this size is emptied when its process next starts.
const MAX_LOG_BYTES: u64 = 16 << 20;

pub struct ProcessSpec {
    /// How messages name the process: "the app of dev-0".
    pub title: String,
    pub program: PathBuf,
    pub args: Vec<OsString>,
    pub env: Vec<(&'static str, OsString)>,
    pub cwd: PathBuf,
    pub log: PathBuf,
    /// The name under which its output is shown, and where.
    pub shown_as: Option<(String, Arc<dyn Screen>)>,
}

#[derive(Clone, Default)]
pub struct State {
    /// The process and when it started, while it runs.
    pub running: Option<(u32, Instant)>,
    /// How it last failed by itself, until a run lasts.
    pub failure: Option<String>,
    pub stopped: bool,
    /// How many calls of [`Supervised::restart`] have been carried out.
    restarts: u64,
}

#[derive(Clone)]
pub struct Supervised {
    state: watch::Receiver<State>,
    stop: CancellationToken,
    restart: Arc<Notify>,
}

impl Supervised {
    /// `changed` is notified whenever the state changes.
    pub fn start(spec: ProcessSpec, changed: Arc<Notify>) -> Self {
        let (sender, state) = watch::channel(State::default());
        let stop = CancellationToken::new();
        let restart = Arc::new(Notify::new());
        tokio::spawn(supervise(spec, sender, stop.clone(), restart.clone(), changed));
        Self { state, stop, restart }
    }

    pub fn state(&self) -> State {
        self.state.borrow().clone()
    }

    /// Waits until the state differs from what it was when this last returned.
    pub async fn changed(&mut self) {
        if self.state.changed().await.is_err() {
            std::future::pending().await
        }
    }

    /// Ends the process, or the pause after its failure, and forgets that failure. The next run begins at
    /// once.
    pub async fn restart(mut self) {
        let before = self.state().restarts;
        self.restart.notify_one();
        let _ = self.state.wait_for(|state| state.restarts > before || state.stopped).await;
    }

    pub async fn stop(mut self) {
        self.stop.cancel();
        // An error means that the supervisor is gone, and with it the process.
        let _ = self.state.wait_for(|state| state.stopped).await;
    }
}

async fn supervise(
    spec: ProcessSpec,
    state: watch::Sender<State>,
    stop: CancellationToken,
    restart: Arc<Notify>,
    changed: Arc<Notify>,
) {
    let update = |change: &dyn Fn(&mut State)| {
        state.send_modify(change);
        changed.notify_one();
    };
    let start_afresh = |backoff: &mut Backoff| {
        backoff.reset();
        update(&|state| *state = State { restarts: state.restarts + 1, ..State::default() });
    };
    let mut backoff = Backoff::new(FIRST_PAUSE, LONGEST_PAUSE);
    while !stop.is_cancelled() {
        let failure = match ProcessGroup::start(&spec) {
            Err(error) => Some(format!("{} cannot be started: {error}", spec.title)),
            Ok(mut run) => {
                update(&|state| state.running = run.child.id().map(|pid| (pid, Instant::now())));
                let watch = async {
                    if let Ok(exit) = timeout(STABLE, run.child.wait()).await {
                        return exit;
                    }
                    backoff.reset();
                    update(&|state| state.failure = None);
                    run.child.wait().await
                };
                let exit = tokio::select! {
                    exit = watch => Some(exit),
                    () = stop.cancelled() => None,
                    () = restart.notified() => None,
                    never = follow(&mut run.follower) => match never {},
                };
                let log_start = run.log_start;
                run.end().await;
                let Some(exit) = exit else {
                    start_afresh(&mut backoff);
                    continue;
                };
                explain(&spec, exit.ok(), log_start)
            }
        };
        match &failure {
            Some(failure) => tracing::warn!("{failure}"),
            None => tracing::info!("{} was killed; restarting it", spec.title),
        }
        update(&|state| {
            state.running = None;
            state.failure.clone_from(&failure);
        });
        tokio::select! {
            () = sleep(backoff.next_pause()) => {}
            () = stop.cancelled() => {}
            () = restart.notified() => start_afresh(&mut backoff),
        }
        if failure.is_none() {
            backoff.reset();
        }
    }
    update(&|state| *state = State { stopped: true, ..State::default() });
}

async fn follow(follower: &mut Option<Follower>) -> Infallible {
    match follower {
        Some(follower) => follower.follow().await,
        None => std::future::pending().await,
    }
}

struct ProcessGroup {
    child: Child,
    guard: Child,
    /// The id of the process group. The kernel cannot reuse it before the guard is reaped.
    group: Pid,
    /// Where its output begins in the log.
    log_start: u64,
    follower: Option<Follower>,
}

impl ProcessGroup {
    fn start(spec: &ProcessSpec) -> io::Result<Self> {
        let log = OpenOptions::new().create(true).append(true).open(&spec.log)?;
        if log.metadata()?.len() > MAX_LOG_BYTES {
            log.set_len(0)?;
        }
        let log_start = log.metadata()?.len();
        let open = |(name, screen): &(String, Arc<dyn Screen>)| {
            Follower::open(screen.clone(), name, &spec.log, log_start)
        };
        let follower = spec.shown_as.as_ref().map(open).transpose()?;
        let guard = Command::new("/bin/sh")
            .args(["-c", GUARD])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()?;
        let group =
            guard.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)).ok_or(io::ErrorKind::NotFound)?;
        let child = Command::new(&spec.program)
            .args(&spec.args)
            .envs(spec.env.iter().cloned())
            .current_dir(&spec.cwd)
            .process_group(group.as_raw_nonzero().get())
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()?;
        Ok(Self { child, guard, group, log_start, follower })
    }

    async fn end(mut self) {
        // These fail only if nothing is left to signal or to wait for.
        let _ = kill_process_group(self.group, Signal::TERM);
        let _ = kill_process_group(self.group, Signal::CONT);
        tokio::select! {
            _ = timeout(GRACE, self.child.wait()) => {}
            never = follow(&mut self.follower) => match never {},
        }
        let _ = kill_process_group(self.group, Signal::KILL);
        let _ = self.child.kill().await;
        let _ = self.guard.wait().await;
        if let Some(follower) = self.follower {
            follower.finish();
        }
    }
}

/// `None` if the process was killed from outside, which says nothing against it.
fn explain(spec: &ProcessSpec, exit: Option<ExitStatus>, log_start: u64) -> Option<String> {
    let how = match exit.map(|exit| (exit.code(), exit.signal())) {
        Some((_, Some(signal))) if [Signal::KILL.as_raw(), Signal::TERM.as_raw()].contains(&signal) => {
            return None;
        }
        Some((_, Some(signal))) => format!("died of signal {signal}"),
        Some((Some(code), _)) => format!("exited with status {code}"),
        _ => "ended".to_owned(),
    };
    let words = last_words(&spec.log, log_start).map(|line| format!(": {line}")).unwrap_or_default();
    Some(format!("{} {how}{words} (see {})", spec.title, spec.log.display()))
}

/// The line to quote of what was logged after `start`.
fn last_words(log: &Path, start: u64) -> Option<String> {
    const TAIL_BYTES: u64 = 1000;
    let mut file = File::open(log).ok()?;
    file.seek(SeekFrom::Start(file.metadata().ok()?.len().saturating_sub(TAIL_BYTES).max(start))).ok()?;
    let mut tail = Vec::new();
    file.take(TAIL_BYTES).read_to_end(&mut tail).ok()?;
    frappe_driver::last_words(&String::from_utf8_lossy(&tail))
}
