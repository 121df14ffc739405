//! The loop that keeps a local group as its spec asks.

use std::{
    env,
    fs::File,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use frappe_driver::{Driver, Event, Pass, Tls, Wanted};
use frappe_planner::Level;
use frappe_status::{Change, Phase, Problem, ProblemKind, Status, Tracker};
use jiff::Timestamp;

use crate::{App, Folder, Spec, heartbeat, host::LocalHost, template::Template};

/// How often the spec is read between passes.
const SPEC_POLL: Duration = Duration::from_millis(50);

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
    /// More flags for every sidecar, for this run only.
    pub sidecar_args: Vec<String>,
}

/// A group that this process owns.
pub struct Group {
    folder: Folder,
    host: LocalHost,
    driver: Driver,
    spec: Spec,
    lock: File,
}

impl Group {
    /// Makes or takes over the folder. Nothing is started yet.
    pub fn open(options: Options) -> Result<Self> {
        let Options { dir, name, replicas, max_voters, replace_after, feature_level, app, sidecar_args } =
            options;
        let app = match app.split_first() {
            Some((program, args)) => {
                Some(App { program: program.clone(), args: args.into(), cwd: env::current_dir()? })
            }
            None => None,
        };
        app.iter().try_for_each(check_app)?;
        let (folder, lock) = Folder::own(&dir)?;
        let spec = folder.edit(|spec| {
            spec.replicas = replicas.unwrap_or(spec.replicas);
            spec.max_voters = max_voters.unwrap_or(spec.max_voters);
            if let Some(after) = replace_after {
                spec.replace_after_ms = after.as_millis().try_into().unwrap_or(u64::MAX);
            }
            spec.feature_level = feature_level.unwrap_or(spec.feature_level);
            spec.app = app.or(spec.app.take());
        })?;
        spec.app.iter().try_for_each(check_app)?;
        let frappe = env::current_exe().context("cannot find the frappe binary")?;
        let template = Template { group: name.clone(), frappe, sidecar_args, app: spec.app.clone() };
        let host = LocalHost::load(&folder, template)?;
        // Otherwise the last run's beat would be taken for this one's.
        heartbeat::beat(&lock, true).with_context(|| format!("cannot write to {}", dir.display()))?;
        Ok(Self { folder, host, driver: Driver::new(name), spec, lock })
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
        let outcome = tokio::select! {
            () = stop => Ok(()),
            outcome = self.drive(observe) => outcome,
        };
        self.host.shut_down().await;
        self.folder.withdraw_status();
        outcome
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
            };
            let Pass { mut draft, events, again_in, .. } = self.driver.reconcile(&self.host, &wanted).await?;
            for member in &mut draft.details.members {
                member.local = self.host.local_details(&member.name);
            }
            // A member's deletion may have finished during the pass.
            draft.details.members.retain(|member| member.local.is_some());
            let problem = |kind, error: anyhow::Error| Problem::new(kind, format!("{error:#}"));
            draft.findings.problems.extend(unreadable.map(|error| problem(ProblemKind::InvalidSpec, error)));
            draft.findings.problems.extend(cannot_publish.take());

            let (mut status, _) = draft.finish(last_phase);
            has_had_leader |= status.leader.is_some();
            // Nobody answers at first when a group resumes, which is no news unless it lasts.
            let is_resuming =
                !has_had_leader && status.blocked.is_none() && status.phase == Phase::QuorumLost;
            let changes =
                if is_resuming { Vec::new() } else { tracker.update(&mut status.problems, Timestamp::now()) };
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
            self.pause(again_in).await;
        }
    }

    /// Returns whether it has changed.
    fn read_spec(&mut self) -> Result<bool> {
        let fresh = self.folder.spec()?.filter(|spec| *spec != self.spec);
        Ok(fresh.map(|spec| self.spec = spec).is_some())
    }

    async fn pause(&mut self, at_most: Duration) {
        let changed = self.host.changed.clone();
        let edited = async {
            while !self.read_spec().unwrap_or(false) {
                tokio::time::sleep(SPEC_POLL).await;
            }
        };
        tokio::select! {
            () = tokio::time::sleep(at_most) => {}
            () = changed.notified() => {}
            () = edited => {}
        }
    }
}

/// A misspelt program is an error now, and not a crash loop later.
fn check_app(App { program, cwd, .. }: &App) -> Result<()> {
    let runs = |path: &Path| {
        path.metadata().is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let found = match program.contains('/') {
        true => runs(&cwd.join(program)),
        false => env::split_paths(&env::var_os("PATH").unwrap_or_default())
            .any(|dir| runs(&cwd.join(dir).join(program))),
    };
    ensure!(
        found,
        "cannot run the app {program:?}: there is no such executable; give its command after `--`"
    );
    Ok(())
}
