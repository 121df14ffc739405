//! One member, as the host holds it: its folder, its claim, and its processes if they are started.
//!
//! The driver sees it as a [`HostedMember`], in the terms that it knows from a pod and its claim.

use std::{
    fs,
    net::{Ipv4Addr, TcpStream},
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use frappe_driver::{Credentials, HostedMember};
use frappe_planner::{Member, MemberId, Ordinal, Process, Volume};
use frappe_transport::{CERTIFICATE_FILE, KEY_FILE, ROOTS_FILE};
use futures::future::join_all;
use serde::{Deserialize, Serialize};

use crate::{
    folder::{read, write, write_text},
    ports::{self, Ports, Reservation},
    probe::{HttpProbe, Verdict},
    process::{State, Supervised},
    sqlite::SqliteServer,
};

/// An app need not listen on its port. If none ever has, one that has run this long is ready.
const SILENT_APP_READY: Duration = Duration::from_secs(2);

pub const APP_LOG: &str = "app.log";
pub const SIDECAR_LOG: &str = "sidecar.log";
pub const SQLITE_LOG: &str = "sqlite.log";
pub const SQLITE_DIR: &str = "sqlite";

pub struct Entry {
    pub dir: PathBuf,
    pub claim: Claim,
    pub reservation: Option<Reservation>,
    /// Those of an earlier run are never loaded, so the driver issues new ones before it starts the member.
    credentials: Option<Credentials>,
    pub processes: Option<Processes>,
    pub stopping: bool,
    /// The revision of the watched code for which its app was last started or restarted.
    pub revision: u64,
    /// Its app is being drained or stopped, and will start again.
    pub restarting: bool,
    /// The start of the run in which the app was seen to listen.
    listened: Option<Instant>,
}

#[derive(Clone)]
pub struct Processes {
    pub sidecar: Supervised,
    pub sqlite: Option<SqliteServer>,
    /// Only a member with a SQLite server may lack it.
    pub app: Option<Supervised>,
    pub probe: Option<HttpProbe>,
}

impl Processes {
    /// An app needs its SQLite server and a quorum to finish the requests in hand, and the server needs a
    /// quorum to give its locks back. So all processes of one kind end before any of the next.
    pub async fn stop_all(members: &[Self]) {
        join_all(members.iter().filter_map(|member| Some(member.app.clone()?.stop()))).await;
        join_all(members.iter().filter_map(|member| Some(member.sqlite.clone()?.process.stop()))).await;
        join_all(members.iter().map(|member| member.sidecar.clone().stop())).await;
    }
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Claim {
    /// The file keeps the name that the first release gave this field.
    #[serde(rename = "serial")]
    pub ordinal: Ordinal,
    pub name: String,
    pub volume_id: String,
    pub id: Option<u64>,
    pub retiring: bool,
    pub ports: Ports,
}

impl Entry {
    pub fn load(dir: PathBuf) -> Result<Self> {
        let missing =
            || format!("{} has no claim.json; move it elsewhere to have it replaced", dir.display());
        let claim = read(&dir.join("claim.json"))?.with_context(missing)?;
        Ok(Self {
            dir,
            claim,
            reservation: None,
            credentials: None,
            processes: None,
            stopping: false,
            revision: 0,
            restarting: false,
            listened: None,
        })
    }

    pub fn volume(&self) -> PathBuf {
        self.dir.join("volume")
    }

    /// Where the app finds its replicated databases. Their contents are on the volume.
    pub fn sqlite_dir(&self) -> PathBuf {
        self.dir.join(SQLITE_DIR)
    }

    pub fn amend(&mut self, change: impl FnOnce(&mut Claim)) -> Result<()> {
        let mut claim = self.claim.clone();
        change(&mut claim);
        write(&self.dir.join("claim.json"), &claim)?;
        self.claim = claim;
        Ok(())
    }

    pub fn store_credentials(&mut self, credentials: &Credentials) -> Result<()> {
        let (dir, Credentials { ca, certificate, key }) = (self.dir.join("tls"), credentials);
        fs::create_dir_all(&dir)?;
        for (file, text) in [(ROOTS_FILE, ca), (KEY_FILE, key), (CERTIFICATE_FILE, certificate)] {
            write_text(&dir.join(file), text)?;
        }
        self.credentials = Some(credentials.clone());
        Ok(())
    }

    /// `apps_listen` is whether any member's app has been seen to listen on its port.
    pub fn describe(&mut self, apps_listen: &mut bool) -> HostedMember<()> {
        let Claim { ordinal, name, id, retiring, ports, .. } = self.claim.clone();
        let volume =
            if matches!(fs::exists(self.volume()), Ok(false)) { Volume::Lost } else { Volume::Current };
        let mut member =
            Member { ordinal, name, id: id.map(MemberId), retiring, volume, ..Member::default() };
        if let Some(processes) = &self.processes {
            let sidecar = processes.sidecar.state();
            let app = processes.app.as_ref().map(Supervised::state).unwrap_or_default();
            let sqlite_serves_since = processes.sqlite.as_ref().and_then(SqliteServer::serves_since);
            // Only a fresh start gets new ports.
            let port_was_taken = |state: &State, needs: &[u16]| {
                state.running.is_none()
                    && state.failure.is_some()
                    && !needs.iter().all(|&port| ports::is_free(port))
            };
            member.process = match sidecar.running {
                _ if self.stopping => Process::Stopping,
                _ if port_was_taken(&sidecar, &[ports.endpoint, ports.peer])
                    || port_was_taken(&app, &[ports.app]) =>
                {
                    Process::Failed
                }
                Some(_) => Process::Running,
                None => Process::Starting,
            };
            let run = app.running.filter(|_| !self.stopping && !self.restarting).map(|(_, started)| started);
            if let Some((probe, started)) = processes.probe.as_ref().zip(run) {
                let verdict = probe.verdict(started);
                member.app_listens = verdict != Verdict::Closed;
                member.app_ready = verdict == Verdict::Ready;
            } else if let Some(started) = run {
                if self.listened != Some(started) && accepts(ports.app) {
                    self.listened = Some(started);
                    *apps_listen = true;
                }
                // Until its SQLite server serves, the app's process only waits.
                let ran_for = sqlite_serves_since.map_or(started, |since| since.max(started)).elapsed();
                let silent = !*apps_listen && app.failure.is_none() && ran_for >= SILENT_APP_READY;
                member.app_listens = self.listened == Some(started);
                member.app_ready = member.app_listens || silent;
            }
            member.app_failure = app.failure;
            if let Some(server) = &processes.sqlite {
                // The planner expects whatever listens to follow the log, and only the server does that.
                member.app_listens = sqlite_serves_since.is_some() && !self.stopping;
                member.app_ready = member.app_listens && (member.app_ready || processes.app.is_none());
                member.app_failure = server.process.state().failure.or(member.app_failure);
            }
            member.problem = sidecar.failure.or(member.app_failure.clone());
        } else if self.stopping {
            member.process = Process::Stopping;
        }
        let address = self.processes.as_ref().map(|_| ports::address(ports.peer));
        HostedMember { member, address, credentials: self.credentials.clone(), handle: () }
    }
}

fn accepts(port: u16) -> bool {
    TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), Duration::from_millis(50)).is_ok()
}

#[cfg(test)]
mod tests {
    use std::{net::TcpListener, os::unix::net::UnixListener, sync::Arc};

    use tokio::{sync::Notify, time::timeout};

    use super::*;
    use crate::process::ProcessSpec;

    #[tokio::test]
    async fn an_app_that_listens_is_neither_ready_nor_blamed_until_its_sqlite_server_serves() {
        let (dir, changed) = (tempfile::tempdir().unwrap(), Arc::new(Notify::new()));
        let app_listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let ports = Ports { app: app_listener.local_addr().unwrap().port(), ..Ports::default() };
        let (name, volume_id) = ("dev-0".into(), "volume".into());
        let claim = Claim { ordinal: 0, name, volume_id, id: None, retiring: false, ports };
        write(&dir.path().join("claim.json"), &claim).unwrap();
        let mut entry = Entry::load(dir.path().into()).unwrap();
        let idle = || ProcessSpec {
            title: "a process".into(),
            program: "sleep".into(),
            args: vec!["600".into()],
            env: Vec::new(),
            cwd: dir.path().into(),
            log: dir.path().join("log"),
            shown_as: None,
        };
        let mut app = Supervised::start(idle(), changed.clone());
        let server = SqliteServer::start(idle(), entry.sqlite_dir(), changed.clone());
        let sidecar = Supervised::start(idle(), changed.clone());
        let processes =
            Processes { sidecar, sqlite: Some(server.clone()), app: Some(app.clone()), probe: None };
        entry.processes = Some(processes.clone());

        app.changed().await;
        let mut apps_listen = false;
        let member = entry.describe(&mut apps_listen).member;
        assert_eq!((apps_listen, member.app_listens, member.app_ready), (true, false, false));

        fs::create_dir_all(entry.sqlite_dir().join(".frappe")).unwrap();
        let _socket = UnixListener::bind(entry.sqlite_dir().join(".frappe/socket")).unwrap();
        while server.serves_since().is_none() {
            timeout(Duration::from_secs(60), changed.notified()).await.unwrap();
        }
        let member = entry.describe(&mut apps_listen).member;
        assert!(member.app_listens && member.app_ready);
        Processes::stop_all(&[processes]).await;
    }
}
