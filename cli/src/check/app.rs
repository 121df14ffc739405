//! One attached process of an app, as a thing that applies, reports, saves and loads.
//!
//! Each request waits for its answer, so when a process fails it is known what it was doing. That is an error
//! of the type [`Failure`]. Any other error means that the check cannot go on. The process's proposals, reads
//! and claims are never answered.

use std::{
    cell::Cell,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use frappe_api::v1::{
    self, AttachResponse, Flush, Follow, Hello, Progress, Report, Restore, Save, StatusResponse, step::Step,
};
use futures::channel::mpsc::UnboundedSender;
use tokio::time::{Instant, sleep_until, timeout};

use super::{
    history::{History, cursor},
    process::{Identity, Process, printable},
    sidecar::{Event, Sidecar},
    snapshot::{Fingerprint, Snapshot},
    window::Window,
};

/// How long a process that has failed gets to print why, and to exit.
const LAST_WORDS: Duration = Duration::from_secs(2);

/// An app passes over a `Save` while it takes its last upload for unfinished, so that is sent again, after a
/// pause that doubles.
const FIRST_SAVE_PAUSE: Duration = Duration::from_millis(10);

/// An app that is checked alone is the new release.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Release {
    Old,
    New,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// Applying the log, or reporting on it.
    Apply,
    Save,
    /// Loading a snapshot of this release, or the backup's.
    Load(Option<Release>),
}

/// A process has crashed, ended, hung or broken the protocol.
#[derive(Debug, thiserror::Error)]
#[error("a process of the app {how}")]
pub struct Failure {
    pub release: Release,
    pub task: Task,
    /// Where it happened. The window is empty if the process was not moving on.
    pub window: Window,
    /// It continues "the process …", and may go on with its output.
    pub how: String,
}

/// Starts processes of either release.
pub struct Launcher {
    new: Vec<String>,
    old: Option<Vec<String>>,
    scratch: PathBuf,
    status: StatusResponse,
    timeout: Duration,
    pub started: Cell<u64>,
}

impl Launcher {
    pub fn new(
        new: Vec<String>,
        old: Option<String>,
        scratch: &Path,
        history: &History,
        timeout: Duration,
    ) -> Self {
        let status = StatusResponse {
            group: history.head.group.clone(),
            committed: Some(cursor(history.head.epoch, history.end_of_backup())),
            app_version: history.version(),
            lowest_app_version: history.version(),
            ..StatusResponse::default()
        };
        let old = old.map(|line| vec!["/bin/sh".into(), "-c".into(), line]);
        Self { new, old, scratch: scratch.into(), status, timeout, started: Cell::new(0) }
    }

    pub fn has_old_release(&self) -> bool {
        self.old.is_some()
    }

    pub fn name(&self, release: Release) -> &'static str {
        match (release, &self.old) {
            (Release::Old, _) => "the old release",
            (Release::New, Some(_)) => "the new release",
            (Release::New, None) => "the app",
        }
    }

    /// Starts a process, and waits until it has attached with the empty state.
    pub async fn start(&self, release: Release) -> Result<App> {
        let (name, group) = (self.name(release), &self.status.group);
        let command = self.old.as_ref().filter(|_| release == Release::Old).unwrap_or(&self.new);
        // Each has another name, as members do, which shows a state that depends on it.
        let member = format!("{group}-{}", self.started.replace(self.started.get() + 1));
        let status = StatusResponse { member: member.clone(), ..self.status.clone() };
        let mut sidecar = Sidecar::start(status, self.scratch.clone()).await?;
        let identity = Identity { group, member: &member, endpoint: sidecar.address };
        let mut process = Process::start(command, &identity, &self.scratch)
            .with_context(|| format!("cannot run {name}, {:?}", command.join(" ")))?;

        let patience = humantime::format_duration(self.timeout);
        let greeted = tokio::select! {
            biased;
            greeted = timeout(self.timeout, greeting(&mut sidecar)) => greeted.unwrap_or_else(|_| Err(format!(
                "has not attached after {patience}; it must call Attach at FRAPPE_ENDPOINT, as the SDKs do, \
                 and --timeout gives it longer"
            ))),
            how = process.ended() => Err(format!("{how} before it attached")),
        };
        let (responses, hello, follow) = match greeted {
            Ok(greeted) => greeted,
            Err(why) => bail!("{name} {why}{}", process.last_output()),
        };
        // A `Restore` would destroy that state, which may be a real member's.
        let position = follow.applied.unwrap_or_default().position;
        ensure!(
            position == 0,
            "a fresh process of {name} already has a state, at position {position}; it must keep its state \
             in FRAPPE_DATA_DIR, so that each process has its own"
        );
        Ok(App {
            process,
            sidecar,
            responses,
            hello,
            release,
            timeout: self.timeout,
            task: Task::Apply,
            window: Window { after: 0, through: 0 },
            reports: 0,
            saved: None,
            furthest_bytes: 0,
        })
    }
}

async fn greeting(sidecar: &mut Sidecar) -> Result<(UnboundedSender<AttachResponse>, Hello, Follow), String> {
    let mut responses = None;
    loop {
        match sidecar.events.recv().await {
            Some(Event::Attached(sender)) => responses = Some(sender),
            Some(Event::Message(first)) => {
                let greeting = responses.zip(first.hello).ok_or("has attached without a hello")?;
                return Ok((greeting.0, greeting.1, first.follow.unwrap_or_default()));
            }
            Some(Event::Subscribed) if responses.is_none() => {
                return Err("calls Subscribe, and only an app that calls Attach can be checked; \
                            build it on an SDK of 0.3.0 or later"
                    .into());
            }
            Some(Event::StreamEnded) | None => return Err("has ended its stream without a hello".into()),
            Some(_) => {}
        }
    }
}

pub struct App {
    process: Process,
    sidecar: Sidecar,
    responses: UnboundedSender<AttachResponse>,
    pub hello: Hello,
    pub release: Release,
    timeout: Duration,
    task: Task,
    /// From the last position that it has confirmed through the last that it was sent.
    window: Window,
    reports: u64,
    /// An upload may end while something else is awaited.
    saved: Option<(Snapshot, Fingerprint)>,
    /// How far any attempt has come with this task's snapshot. Failing again and again is no progress.
    furthest_bytes: u64,
}

/// What a process has done, of the things that are waited for.
enum Sign {
    Progress(Progress),
    Follow(Follow),
    Transfer,
}

impl App {
    /// Has it carry out steps that lead to this position.
    pub async fn apply(&mut self, mut steps: Vec<Step>, through: u64) -> Result<()> {
        (self.task, self.window.through) = (Task::Apply, through);
        steps.push(Step::Flush(Flush {}));
        self.ask(steps, false).await.map(drop)
    }

    /// Its state's hash and deadline. A failure is put down to the task that made that state.
    pub async fn report(&mut self) -> Result<Progress> {
        self.ask(Vec::new(), true).await
    }

    pub async fn save(&mut self) -> Result<(Snapshot, Fingerprint)> {
        (self.task, self.saved, self.furthest_bytes) = (Task::Save, None, 0);
        let (position, mut pause) = (self.window.through, FIRST_SAVE_PAUSE);
        let mut deadline = Instant::now() + self.timeout;
        while Instant::now() < deadline {
            self.ask(vec![Step::Save(Save {})], false).await?;
            loop {
                if let Some(saved) = self.saved.take().filter(|(snapshot, _)| snapshot.position == position) {
                    return Ok(saved);
                }
                match self.next_sign(deadline.min(Instant::now() + pause)).await? {
                    Some(Sign::Transfer) => deadline = Instant::now() + self.timeout,
                    Some(_) => {}
                    None => break,
                }
            }
            pause = self.timeout.min(2 * pause);
        }
        let patience = humantime::format_duration(self.timeout);
        Err(self.failure(format!("sent no whole snapshot, and nothing more of one in {patience}")))
    }

    /// Replaces its state. `writer` is the release that saved the snapshot, unless it is the backup's.
    pub async fn load(&mut self, snapshot: &Snapshot, writer: Option<Release>) -> Result<()> {
        let position = snapshot.position;
        (self.task, self.window) = (Task::Load(writer), Window { after: position, through: position });
        self.furthest_bytes = 0;
        self.sidecar.snapshot.send_replace(Some(snapshot.clone()));
        self.send(vec![Step::Restore(Restore {})]);
        let mut deadline = Instant::now() + self.timeout;
        loop {
            match self.next_sign(deadline).await? {
                Some(Sign::Follow(follow)) => return self.confirm(follow.applied),
                Some(Sign::Transfer) => deadline = Instant::now() + self.timeout,
                Some(Sign::Progress(_)) => {}
                None => return Err(self.hang()),
            }
        }
    }

    fn send(&self, steps: Vec<Step>) {
        let steps = steps.into_iter().map(|step| v1::Step { step: Some(step) }).collect();
        // If the stream has ended, an event says so.
        let _ = self.responses.unbounded_send(AttachResponse { steps });
    }

    /// Sends steps, and waits for a report that follows them.
    async fn ask(&mut self, mut steps: Vec<Step>, with_hash: bool) -> Result<Progress> {
        self.reports += 1;
        steps.push(Step::Report(Report { id: self.reports, with_hash }));
        self.send(steps);
        let (mut deadline, mut reached) = (Instant::now() + self.timeout, self.window.after);
        loop {
            match self.next_sign(deadline).await? {
                Some(Sign::Progress(progress)) if progress.report == self.reports => {
                    return self.confirm(progress.committed).map(|()| progress);
                }
                Some(Sign::Progress(Progress { committed: Some(cursor), .. }))
                    if cursor.position > reached =>
                {
                    (deadline, reached) = (Instant::now() + self.timeout, cursor.position);
                }
                Some(Sign::Transfer) => deadline = Instant::now() + self.timeout,
                Some(_) => {}
                None => return Err(self.hang()),
            }
        }
    }

    fn confirm(&mut self, cursor: Option<v1::Cursor>) -> Result<()> {
        let (named, sent) = (cursor.unwrap_or_default().position, self.window.through);
        if named != sent {
            return Err(self.failure(format!("said that it is at position {named}, and not at {sent}")));
        }
        self.window.after = sent;
        Ok(())
    }

    /// `None` once the deadline has passed.
    async fn next_sign(&mut self, deadline: Instant) -> Result<Option<Sign>> {
        loop {
            let event = tokio::select! {
                biased;
                event = self.sidecar.events.recv() => event.context("the check's own server has stopped")?,
                how = self.process.ended() => return Err(self.failure(how)),
                () = sleep_until(deadline) => return Ok(None),
            };
            match event {
                Event::Message(message) => match (message.crash, message.follow, message.progress) {
                    (Some(crash), ..) => return Err(self.crash(crash).await),
                    (_, Some(follow), _) => return Ok(Some(Sign::Follow(follow))),
                    (.., Some(progress)) => return Ok(Some(Sign::Progress(progress))),
                    _ => {}
                },
                Event::Transferred(bytes) if bytes > self.furthest_bytes => {
                    self.furthest_bytes = bytes;
                    return Ok(Some(Sign::Transfer));
                }
                Event::Saved(snapshot, fingerprint) => {
                    self.saved = Some((snapshot, fingerprint));
                    return Ok(Some(Sign::Transfer));
                }
                Event::StreamEnded => {
                    let how = self.last_words().await.unwrap_or_else(|| "ended its stream".into());
                    return Err(self.failure(how));
                }
                Event::Broken(error) => return Err(error),
                Event::Attached(_) | Event::Subscribed | Event::Transferred(_) => {}
            }
        }
    }

    async fn crash(&mut self, v1::Crash { position, message }: v1::Crash) -> anyhow::Error {
        if (self.window.after + 1..=self.window.through).contains(&position) {
            self.window = Window { after: position - 1, through: position };
        }
        self.last_words().await;
        self.failure(format!("crashed: {}", printable(&message)))
    }

    /// Ends the stream, and says how the process has ended, if it does so soon.
    async fn last_words(&mut self) -> Option<String> {
        self.responses.close_channel();
        timeout(LAST_WORDS, self.process.ended()).await.ok()
    }

    fn hang(&self) -> anyhow::Error {
        self.failure(format!("made no progress in {}", humantime::format_duration(self.timeout)))
    }

    fn failure(&self, how: String) -> anyhow::Error {
        let how = how + &self.process.last_output();
        Failure { release: self.release, task: self.task, window: self.window, how }.into()
    }
}
