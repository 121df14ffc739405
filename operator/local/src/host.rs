//! The folder and its child processes, as a [`Host`].
//!
//! The folder's lock makes this the only writer, so the records are kept in memory and written
//! through, and the inventory is never stale.

use std::{
    collections::BTreeMap,
    fs,
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use frappe_driver::{Credentials, Host, HostError, HostResult, HostedMember, Inventory, has_joined};
use frappe_planner::{Bootstrap, BootstrapRecord, Budget, MemberId, Ordinal};
use frappe_status::{LocalMember, Status};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::{Notify, watch};
use tokio_util::task::TaskTracker;

use crate::{
    Folder, copies,
    entry::{Claim, Entry, Processes},
    folder::{BIRTH, read, rename, write, write_text},
    ports::{self, Ports},
    probe::HttpProbe,
    process::Supervised,
    proxy::Router,
    reload::RunningApp,
    removed, scratch,
    sqlite::SqliteServer,
    template::Template,
    watcher::Code,
};

/// How long a retired member goes on serving, so that clients can see the status and move.
const LINGER: Duration = Duration::from_secs(1);

/// New members of a running group start this far apart. They share the machine with the others, and
/// several starts at once would take most of it from the writers.
const BETWEEN_NEWCOMERS: Duration = Duration::from_millis(400);

pub struct LocalHost {
    root: PathBuf,
    template: Template,
    state: Arc<Mutex<State>>,
    /// Members that are being stopped or deleted.
    endings: TaskTracker,
    /// Notified when a process starts or ends.
    pub changed: Arc<Notify>,
    /// Leads clients to the apps. An app is drained before it is stopped.
    pub router: Router,
    /// The watched code, which an app loads when it starts.
    pub code: watch::Sender<Code>,
    /// Tells this group from its copies in a bucket.
    pub archive_owner: String,
}

struct State {
    bootstrap: Option<BootstrapRecord>,
    next_ordinal: Ordinal,
    authority: Option<String>,
    members: BTreeMap<Ordinal, Entry>,
    apps_listen: bool,
    newcomer_started_at: Option<Instant>,
}

impl State {
    fn may_start_newcomer(&mut self) -> bool {
        let is_turn = self.newcomer_started_at.is_none_or(|at| at.elapsed() >= BETWEEN_NEWCOMERS);
        if is_turn && self.bootstrap.is_some() {
            self.newcomer_started_at = Some(Instant::now());
        }
        is_turn
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Counter {
    next: Ordinal,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct BirthFile {
    epoch: u64,
    voters: Vec<u64>,
    leader: u64,
    leader_run: u64,
    #[serde(default)]
    heir_of: u64,
    #[serde(default)]
    left_behind: Vec<u64>,
}

impl LocalHost {
    fn write_bootstrap(&self, state: &mut State, bootstrap: &BootstrapRecord) -> HostResult {
        let BootstrapRecord {
            bootstrap: Bootstrap { epoch, voters, leader, leader_incarnation, heir_of },
            left_behind,
        } = bootstrap.clone();
        let record = BirthFile {
            epoch,
            voters: voters.iter().map(|id| id.0).collect(),
            leader: leader.0,
            leader_run: leader_incarnation,
            heir_of,
            left_behind: left_behind.iter().map(|id| id.0).collect(),
        };
        write(&self.root.join(BIRTH), &record).map_err(failed)?;
        state.bootstrap = Some(bootstrap.clone());
        Ok(())
    }

    pub fn load(folder: &Folder, template: Template) -> Result<Self> {
        let root = folder.path().to_owned();
        let scratch = root.join("scratch");
        if scratch.exists() {
            scratch::delete(&scratch).with_context(|| format!("cannot empty {}", scratch.display()))?;
        }
        let mut members = BTreeMap::new();
        for dir in fs::read_dir(root.join("members"))? {
            let dir = dir?.path();
            if dir.is_dir() {
                let entry = Entry::load(dir)?;
                let ordinal = entry.claim.ordinal;
                let shown = entry.dir.clone();
                let duplicate = members.insert(ordinal, entry);
                anyhow::ensure!(
                    duplicate.is_none(),
                    "{} is there twice; move the copy elsewhere",
                    shown.display()
                );
            }
        }
        let archive_owner = copies::set_apart(&root, members.values_mut())?;
        let bootstrap = read(&root.join(BIRTH))?;
        let state = State {
            bootstrap: bootstrap.map(
                |BirthFile {
                     epoch,
                     voters,
                     leader,
                     leader_run: leader_incarnation,
                     heir_of,
                     left_behind,
                 }| {
                    BootstrapRecord {
                        bootstrap: Bootstrap {
                            epoch,
                            voters: voters.into_iter().map(MemberId).collect(),
                            leader: MemberId(leader),
                            leader_incarnation,
                            heir_of,
                        },
                        left_behind: left_behind.into_iter().map(MemberId).collect(),
                    }
                },
            ),
            next_ordinal: read::<Counter>(&root.join("counter.json"))?.unwrap_or_default().next,
            // Each run makes its own, so that no copy of this folder shares it.
            authority: None,
            members,
            apps_listen: template.app.is_none(),
            newcomer_started_at: None,
        };
        let state = Arc::new(Mutex::new(state));
        Ok(Self {
            root,
            template,
            state,
            endings: TaskTracker::new(),
            changed: Arc::default(),
            router: Router::default(),
            code: watch::Sender::default(),
            archive_owner,
        })
    }

    pub fn local_details(&self, name: &str) -> Option<LocalMember> {
        let state = self.state.lock();
        let entry = state.members.values().find(|entry| entry.claim.name == name)?;
        let pid = |process: &Supervised| process.state().running.map(|(pid, _)| pid);
        let processes = entry.processes.as_ref();
        let has_app = self.template.app.is_some() || !self.template.sqlite;
        Some(LocalMember {
            pid: processes.and_then(|processes| pid(&processes.sidecar)),
            app_pid: processes.and_then(|processes| pid(processes.app.as_ref()?)),
            sqlite_pid: processes.and_then(|processes| pid(&processes.sqlite.as_ref()?.process)),
            endpoint: ports::address(entry.claim.ports.endpoint),
            app_port: if has_app { entry.claim.ports.app } else { 0 },
            data_dir: entry.volume().display().to_string(),
            sqlite_dir: self.template.sqlite.then(|| entry.sqlite_dir().display().to_string()),
        })
    }

    /// The apps as they are now, with the `status` of their members from a pass that began at `observed_at`.
    pub fn running_apps(&self, status: &Status, observed_at: Instant) -> Vec<RunningApp> {
        let describe = |entry: &Entry| {
            let Processes { app, sqlite, .. } = entry.processes.as_ref().filter(|_| !entry.stopping)?;
            let app = app.as_ref()?.state();
            let member = status.members.iter().find(|member| member.name == entry.claim.name)?;
            let started = app.running.map(|(_, started)| started);
            Some(RunningApp {
                ordinal: entry.claim.ordinal,
                member: member.name.clone(),
                port: entry.claim.ports.app,
                revision: entry.revision,
                started,
                is_restarting: entry.restarting,
                has_failed: app.failure.is_some(),
                // The app may have ended since the pass began.
                is_ready: member.ready && !entry.restarting && started.is_some_and(|at| at <= observed_at),
                is_leaving: member.leaving,
                has_sidecar: has_joined(member)
                    && sqlite.iter().all(|server| server.serves_since().is_some()),
            })
        };
        self.state.lock().members.values().filter_map(describe).collect()
    }

    /// Drains the member's app and restarts it, in the background. Its other processes run on.
    pub fn restart_app(&self, ordinal: Ordinal, revision: u64) {
        let mut state = self.state.lock();
        let Some(entry) = state.members.get_mut(&ordinal) else { return };
        let Some(app) = entry.processes.as_ref().and_then(|processes| processes.app.clone()) else { return };
        (entry.revision, entry.restarting) = (revision, true);
        let port = entry.claim.ports.app;
        let (state, router, changed) = (self.state.clone(), self.router.clone(), self.changed.clone());
        tokio::spawn(async move {
            router.drain(port).await;
            app.restart().await;
            if let Some(entry) = state.lock().members.get_mut(&ordinal) {
                entry.restarting = false;
            }
            changed.notify_one();
        });
    }

    /// Stops every process and waits for that.
    pub async fn shut_down(&self) {
        let all: Vec<Processes> =
            self.state.lock().members.values().filter_map(|e| e.processes.clone()).collect();
        Processes::stop_all(&all).await;
        self.endings.close();
        self.endings.wait().await;
        for entry in self.state.lock().members.values().filter(|_| self.template.sqlite) {
            // This lets `rm -r` delete a stopped group. The server makes it read-only again at its start.
            let _ = scratch::make_deletable(&entry.sqlite_dir());
        }
    }

    fn start_processes(&self, entry: &Entry) -> Processes {
        let Self { root, template, changed, .. } = self;
        let Claim { name, ports, .. } = &entry.claim;
        let start = |spec| Supervised::start(spec, changed.clone());
        let sidecar = start(template.sidecar(root, entry));
        let start_sqlite = |spec| SqliteServer::start(spec, entry.sqlite_dir(), changed.clone());
        let sqlite = template.sqlite_server(root, entry).map(start_sqlite);
        let app = template.app(root, entry).map(start);
        let probe = |(app, path)| HttpProbe::start(name, app, ports.app, path, changed.clone());
        Processes { probe: app.clone().zip(template.ready_path.as_deref()).map(probe), sidecar, sqlite, app }
    }

    fn with<T>(&self, hosted: &HostedMember<()>, act: impl FnOnce(&mut Entry) -> Result<T>) -> HostResult<T> {
        let mut state = self.state.lock();
        let entry = state.members.get_mut(&hosted.member.ordinal).filter(|entry| !entry.stopping);
        act(entry.ok_or(HostError::Stale)?).map_err(failed)
    }

    /// Stops the member in the background after `delay`, and then removes it if there is a `trash`.
    fn end(&self, hosted: &HostedMember<()>, delay: Duration, trash: Option<PathBuf>) -> HostResult {
        let (processes, dir, port) = self.with(hosted, |entry| {
            entry.stopping = true;
            Ok((entry.processes.clone(), entry.dir.clone(), entry.claim.ports.app))
        })?;
        let state = self.state.clone();
        let changed = self.changed.clone();
        let ordinal = hosted.member.ordinal;
        let endings = self.endings.clone();
        let (root, router) = (self.root.clone(), self.router.clone());
        self.endings.spawn(async move {
            if let Some(processes) = processes {
                tokio::join!(tokio::time::sleep(delay), router.drain(port));
                Processes::stop_all(&[processes]).await;
            }
            if let Some(trash) = trash {
                if let Err(error) = removed::keep_logs(&root, dir.clone()).await {
                    tracing::warn!("{error:#}");
                }
                if let Err(error) = scratch::move_into(dir, trash.clone()).await {
                    tracing::warn!("{error:#}");
                }
                state.lock().members.remove(&ordinal);
                changed.notify_one();
                if let Err(error) = scratch::delete_gently(trash, move || endings.is_closed()).await {
                    tracing::warn!("{error:#}");
                }
            } else if let Some(entry) = state.lock().members.get_mut(&ordinal) {
                entry.processes = None;
                entry.stopping = false;
            }
            changed.notify_one();
        });
        Ok(())
    }
}

impl Host for LocalHost {
    type Handle = ();

    async fn inventory(&self) -> HostResult<Inventory<()>> {
        let State { bootstrap, next_ordinal, authority, members, apps_listen, .. } = &mut *self.state.lock();
        let hosted = members.values_mut().map(|entry| entry.describe(apps_listen)).collect();
        Ok(Inventory {
            places: Vec::new(),
            record: bootstrap.clone(),
            next_ordinal: *next_ordinal,
            authority: authority.clone(),
            members: hosted,
        })
    }

    async fn create(&self, ordinal: Ordinal) -> HostResult {
        let mut state = self.state.lock();
        if ordinal < state.next_ordinal {
            return Err(HostError::Stale);
        }
        write(&self.root.join("counter.json"), &Counter { next: ordinal + 1 }).map_err(failed)?;
        state.next_ordinal = ordinal + 1;
        let name = format!("{}-{ordinal}", self.template.group);
        let draft = self.root.join("scratch").join(&name);
        let dir = self.root.join("members").join(&name);
        let volume_id = format!("{:032x}", fastrand::u128(..));
        let claim = Claim { ordinal, name, volume_id, id: None, retiring: false, ports: Ports::default() };
        let make = || {
            fs::create_dir_all(draft.join("volume"))?;
            write(&draft.join("claim.json"), &claim)?;
            rename(&draft, &dir)?;
            Entry::load(dir.clone())
        };
        state.members.insert(
            ordinal,
            make().with_context(|| format!("cannot make {}", dir.display())).map_err(failed)?,
        );
        Ok(())
    }

    async fn start(&self, hosted: &HostedMember<()>) -> HostResult {
        if hosted.member.id.is_none() && !self.state.lock().may_start_newcomer() {
            return Err(HostError::Stale);
        }
        let reserved: Vec<Ports> =
            self.state.lock().members.values().map(|entry| entry.claim.ports).collect();
        self.with(hosted, |entry| {
            let ports = entry.claim.ports.keep_or_replace(reserved.into_iter(), &mut entry.reservation)?;
            entry.amend(|claim| claim.ports = ports)?;
            // On Kubernetes the app starts after the sidecar has made this folder. Here they race.
            fs::create_dir_all(entry.volume().join("app"))?;
            if self.template.sqlite {
                fs::create_dir_all(entry.sqlite_dir())?;
            }
            if entry.processes.is_none() {
                entry.processes = Some(self.start_processes(entry));
                entry.revision = self.code.borrow().revision;
            }
            Ok(())
        })
    }

    async fn stop(&self, hosted: &HostedMember<()>) -> HostResult {
        self.end(hosted, Duration::ZERO, None)
    }

    async fn record_id(&self, hosted: &HostedMember<()>, id: MemberId) -> HostResult {
        self.with(hosted, |entry| entry.amend(|claim| claim.id = claim.id.or(Some(id.0))))
    }

    async fn mark_retiring(&self, hosted: &HostedMember<()>) -> HostResult {
        self.with(hosted, |entry| entry.amend(|claim| claim.retiring = true))
    }

    async fn delete(&self, hosted: &HostedMember<()>) -> HostResult {
        if self.with(hosted, |entry| Ok(entry.claim.id.map(MemberId)))? != hosted.member.id {
            return Err(HostError::Stale);
        }
        let delay = if hosted.member.app_ready { LINGER } else { Duration::ZERO };
        self.end(hosted, delay, Some(self.root.join("scratch").join(&hosted.member.name)))
    }

    async fn record_bootstrap(&self, bootstrap: &BootstrapRecord, claims: &[Ordinal]) -> HostResult {
        let mut state = self.state.lock();
        if state.bootstrap.is_some() || state.members.keys().any(|ordinal| !claims.contains(ordinal)) {
            return Err(HostError::Stale);
        }
        self.write_bootstrap(&mut state, bootstrap)
    }

    async fn replace_bootstrap(&self, bootstrap: &BootstrapRecord, replaces: u64) -> HostResult {
        let mut state = self.state.lock();
        if state.bootstrap.as_ref().is_none_or(|old| old.bootstrap.epoch != replaces) {
            return Err(HostError::Stale);
        }
        self.write_bootstrap(&mut state, bootstrap)
    }

    /// Nothing evicts a local process.
    async fn protect(&self, _budget: &Budget) -> HostResult {
        Ok(())
    }

    async fn store_authority(&self, previous: Option<&str>, text: &str) -> HostResult {
        let mut state = self.state.lock();
        if state.authority.as_deref() != previous {
            return Err(HostError::Stale);
        }
        write_text(&self.root.join("authority.json"), text).map_err(failed)?;
        state.authority = Some(text.to_owned());
        Ok(())
    }

    async fn store_credentials(&self, hosted: &HostedMember<()>, credentials: &Credentials) -> HostResult {
        self.with(hosted, |entry| entry.store_credentials(credentials))
    }
}

fn failed(error: anyhow::Error) -> HostError {
    HostError::Failed(format!("{error:#}"))
}
