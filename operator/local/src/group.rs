//! The loop that keeps a local group as its spec asks.

use std::{
    env,
    fs::File,
    net::TcpListener,
    path::{self, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use frappe_backup::Config;
use frappe_driver::{Driver, Event, Pass, Tls, Wanted};
use frappe_planner::Level;
use frappe_status::{Change, Phase, Problem, ProblemKind, Status, Tracker};
use futures::future::OptionFuture;
use jiff::Timestamp;

use crate::{
    App, Archive, Folder, Screen, Spec, archive, copies,
    folder::BIRTH,
    heartbeat,
    host::LocalHost,
    probe, proxy,
    reload::Reload,
    template::Template,
    watcher::{self, Watcher},
};

/// How often the spec is read between passes.
const SPEC_POLL: Duration = Duration::from_millis(50);

/// The longest pause between passes while apps are being restarted for a change of their code, or while clients
/// wait for a ready app.
const SHORT_PAUSE: Duration = Duration::from_millis(50);

/// What is left unset stays as it was when the group last ran.
#[derive(Clone, Debug, Default)]
pub struct Options {
    pub dir: PathBuf,
    /// The group's name, which begins each member's.
    pub name: String,
    pub replicas: Option<usize>,
    pub max_voters: Option<usize>,
    pub replace_after: Option<Duration>,
    /// The highest feature level to rise to. `Some(None)` lifts an earlier limit.
    pub feature_level: Option<Option<Level>>,
    /// The app's program and its arguments.
    pub app: Vec<String>,
    /// The loopback port that leads to the ready apps. `Some(None)` gives up an earlier one.
    pub port: Option<Option<u16>>,
    /// The path at which apps are asked over HTTP whether they are ready. `Some(None)` goes back to their
    /// ports.
    pub ready_path: Option<Option<String>>,
    /// The files and folders whose changes restart the apps.
    pub watch: Option<Vec<PathBuf>>,
    /// Whether the app's SQLite databases are replicated. It cannot change once the group has a log.
    pub sqlite: Option<bool>,
    /// More flags for every sidecar, for this run only.
    pub sidecar_args: Vec<String>,
    /// The continuous archive, for this run only.
    pub archive: Option<Archive>,
    /// Where to show the apps' output, for this run only. It is in their logs in any case.
    pub screen: Option<Arc<dyn Screen>>,
}

/// A group that this process owns.
pub struct Group {
    folder: Folder,
    host: LocalHost,
    driver: Driver,
    spec: Spec,
    /// What the sidecars have been told about their bucket.
    backup: Option<Config>,
    lock: File,
    /// These two are taken when the group is run.
    listener: Option<TcpListener>,
    watcher: Option<Watcher>,
    reload: Reload,
}

impl Group {
    /// Makes or takes over the folder. Nothing is started yet.
    pub fn open(options: Options) -> Result<Self> {
        let Options {
            dir,
            name,
            replicas,
            max_voters,
            replace_after,
            feature_level,
            app,
            port,
            ready_path,
            watch,
            sqlite,
            sidecar_args,
            archive,
            screen,
        } = options;
        let app = match app.split_first() {
            Some((program, args)) => {
                Some(App { program: program.clone(), args: args.into(), cwd: env::current_dir()? })
            }
            None => None,
        };
        // What is given is checked before the folder is made, and what is remembered before the spec is
        // changed.
        app.iter().try_for_each(check_app)?;
        archive.iter().try_for_each(Archive::check)?;
        ready_path.iter().flatten().try_for_each(|path| probe::check_path(path))?;
        watch.iter().flatten().try_for_each(|path| watcher::check_path(path, &dir))?;
        let watch: Option<Vec<PathBuf>> =
            watch.map(|paths| paths.iter().map(path::absolute).collect()).transpose()?;
        if Folder::open(&dir).is_err() {
            let first = Spec {
                app: app.clone(),
                port: port.flatten(),
                ready_path: ready_path.clone().flatten(),
                watch: watch.clone().unwrap_or_default(),
                sqlite: sqlite.unwrap_or_default(),
                ..Spec::default()
            };
            first.check()?;
            // The port of a group that is running already is in use too, but that would be the wrong thing to
            // say.
            port.flatten().map(proxy::listen).transpose()?;
        }
        let (folder, lock) = Folder::own(&dir)?;
        let last = folder.spec()?.unwrap_or_default();
        let sqlite = sqlite.unwrap_or(last.sqlite);
        check_same_kind(&folder, last.sqlite, sqlite)?;
        // Clients would take a copy on the original's port for the original.
        let port = port.unwrap_or(last.port.filter(|_| copies::original_of(folder.path()).is_none()));
        let listener = port.map(proxy::listen).transpose()?;
        let watch = watch.unwrap_or(last.watch);
        watch.iter().try_for_each(|path| watcher::check_path(path, &dir))?;
        let spec = folder.edit(|spec| {
            spec.replicas = replicas.unwrap_or(spec.replicas);
            spec.max_voters = max_voters.unwrap_or(spec.max_voters);
            if let Some(after) = replace_after {
                spec.replace_after_ms = after.as_millis().try_into().unwrap_or(u64::MAX);
            }
            spec.feature_level = feature_level.unwrap_or(spec.feature_level);
            spec.app = app.or(spec.app.take());
            spec.ready_path = ready_path.unwrap_or(spec.ready_path.take());
            (spec.port, spec.watch, spec.sqlite) = (port, watch, sqlite);
        })?;
        spec.app.iter().try_for_each(check_app)?;
        let template = Template {
            group: name.clone(),
            frappe: env::current_exe().context("cannot find the frappe binary")?,
            sidecar_args,
            app: spec.app.clone(),
            sqlite,
            ready_path: spec.ready_path.clone(),
            screen,
        };
        let host = LocalHost::load(&folder, template)?;
        let watcher = (!spec.watch.is_empty()).then(|| Watcher::new(spec.watch.clone(), spec.app.clone()));
        // Otherwise the last run's beat would be taken for this one's.
        heartbeat::beat(&lock, true).with_context(|| format!("cannot write to {}", dir.display()))?;
        // A run that was killed has left its file behind.
        archive::withdraw(folder.path())?;
        let backup =
            archive.map(|archive| archive.publish(folder.path(), &host.archive_owner)).transpose()?;
        Ok(Self {
            folder,
            host,
            driver: Driver::new(name),
            spec,
            backup,
            lock,
            listener,
            watcher,
            reload: Reload::default(),
        })
    }

    pub fn folder(&self) -> &Folder {
        &self.folder
    }

    pub fn spec(&self) -> &Spec {
        &self.spec
    }

    /// Runs the group until `stop` completes, then stops its processes. `observe` sees each pass's result.
    pub async fn run(
        mut self,
        stop: impl Future<Output = ()>,
        observe: impl FnMut(&Status, &[Event], &[Change]),
    ) -> Result<()> {
        let watching = self
            .watcher
            .take()
            .map(|watcher| watcher.start(self.host.code.clone(), self.host.changed.clone()));
        let serving = self.listener.take().map(|listener| self.host.router.clone().serve(listener));
        let outcome = tokio::select! {
            () = stop => Ok(()),
            outcome = self.drive(observe) => outcome,
            Some(Err(error)) = OptionFuture::from(serving) => Err(error),
        };
        drop(watching);
        self.host.shut_down().await;
        self.folder.withdraw_status();
        outcome.and(archive::withdraw(self.folder.path()))
    }

    async fn drive(&mut self, mut observe: impl FnMut(&Status, &[Event], &[Change])) -> Result<()> {
        let mut published = Status::default();
        let mut last_phase = None;
        let mut tracker = Tracker::default();
        let mut has_had_leader = false;
        let mut cannot_publish = None;
        loop {
            let path = self.folder.path();
            ensure!(path.join("members").is_dir(), "{} has been removed", path.display());
            let unreadable = self.read_spec().err();
            let wanted = Wanted {
                spec: self.spec.for_planner(),
                policy: self.folder.policy(),
                tls: Some(Tls::default()),
                backup: self.backup.clone(),
            };
            let began = Instant::now();
            let Pass { mut draft, events, again_in, .. } = self.driver.reconcile(&self.host, &wanted).await?;
            for member in &mut draft.details.members {
                member.local = self.host.local_details(&member.name);
            }
            // A member's deletion may have finished during the pass.
            draft.details.members.retain(|member| member.local.is_some());
            let problem = |kind, error: anyhow::Error| Problem::new(kind, format!("{error:#}"));
            draft.findings.problems.extend(unreadable.map(|error| problem(ProblemKind::InvalidSpec, error)));
            draft.findings.problems.extend(cannot_publish.take());
            if self.spec.sqlite {
                point_at_the_sqlite_server(&mut draft.findings.problems);
            }

            let (mut status, _) = draft.finish(last_phase);
            has_had_leader |= status.leader.is_some();
            // Nobody answers at first when a group resumes, which is no news unless it lasts.
            let is_resuming =
                !has_had_leader && status.blocked.is_none() && status.phase == Phase::QuorumLost;
            let changes =
                if is_resuming { Vec::new() } else { tracker.update(&mut status.problems, Timestamp::now()) };
            self.tend_apps(&status, began);
            if status != published || !self.folder.has_status() {
                match self.folder.publish_status(&status) {
                    Ok(()) => published = status.clone(),
                    // The members can go on serving on a disk that is too full for the status.
                    Err(error) => cannot_publish = Some(problem(ProblemKind::CannotProceed, error)),
                }
            }
            // Without a beat, readers find the status stale, which is the safe side.
            let _ = heartbeat::beat(&self.lock, cannot_publish.is_none());
            last_phase = Some(status.phase);
            observe(&status, &events, &changes);
            // Tests count these lines, to show that passes were made and changed nothing.
            tracing::trace!("a pass has ended");
            let is_urgent = self.reload.is_busy() || self.host.router.has_waiting_clients();
            self.pause(if is_urgent { again_in.min(SHORT_PAUSE) } else { again_in }).await;
        }
    }

    /// Restarts the apps whose turn it is, and leads new connections to the ready ones.
    fn tend_apps(&mut self, status: &Status, observed_at: Instant) {
        let code = self.host.code.borrow().clone();
        let apps = || self.host.running_apps(status, observed_at);
        for ordinal in self.reload.advance(&code, &apps(), Instant::now()) {
            self.host.restart_app(ordinal, code.revision);
        }
        self.host.router.set_routes(self.reload.routes(&apps()));
    }

    /// Returns whether it has changed.
    fn read_spec(&mut self) -> Result<bool> {
        let fresh = self.folder.spec()?.filter(|spec| *spec != self.spec);
        Ok(fresh.map(|spec| self.spec = spec).is_some())
    }

    async fn pause(&mut self, at_most: Duration) {
        let (changed, router) = (self.host.changed.clone(), self.host.router.clone());
        let edited = async {
            while !self.read_spec().unwrap_or(false) {
                tokio::time::sleep(SPEC_POLL).await;
            }
        };
        tokio::select! {
            () = tokio::time::sleep(at_most) => {}
            () = changed.notified() => {}
            () = edited => {}
            () = router.client_begins_to_wait() => {}
        }
    }
}

/// A misspelt program is an error now, and not a crash loop later.
fn check_app(app: &App) -> Result<()> {
    let program = &app.program;
    ensure!(
        app.can_run(),
        "cannot run the app {program:?}: there is no such executable; give its command after `--`"
    );
    Ok(())
}

/// Only the SQLite server can apply its log, and it can apply no other.
fn check_same_kind(folder: &Folder, had_sqlite: bool, has_sqlite: bool) -> Result<()> {
    let (began, other) = if had_sqlite { ("with", "without") } else { ("without", "with") };
    ensure!(
        had_sqlite == has_sqlite || !folder.path().join(BIRTH).exists(),
        "the group in {} began {began} --sqlite, and cannot run {other} it; give --dir a new folder",
        folder.path().display()
    );
    Ok(())
}

/// To the sidecar the server is the app, so the usual advice would send the user to the wrong log.
fn point_at_the_sqlite_server(problems: &mut [Problem]) {
    for problem in problems.iter_mut().filter(|problem| problem.kind == ProblemKind::AppUnresponsive) {
        problem.advice =
            Some("that is its SQLite server: see sqlite.log, and kill the server if it hangs".into());
    }
}
