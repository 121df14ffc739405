//! One member, as the host holds it: its folder, its claim, and its two processes if they are started.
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
use serde::{Deserialize, Serialize};

use crate::{
    folder::{read, write, write_text},
    ports::{self, Ports, Reservation},
    probe::{HttpProbe, Verdict},
    process::{State, Supervised},
};

/// An app need not listen on its port. If none ever has, one that has run this long is ready.
const SILENT_APP_READY: Duration = Duration::from_secs(2);

pub const APP_LOG: &str = "app.log";
pub const SIDECAR_LOG: &str = "sidecar.log";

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
    pub app: Supervised,
    pub probe: Option<HttpProbe>,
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
            let app = processes.app.state();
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
                let silent = !*apps_listen && app.failure.is_none() && started.elapsed() >= SILENT_APP_READY;
                member.app_listens = self.listened == Some(started);
                member.app_ready = member.app_listens || silent;
            }
            member.app_failure.clone_from(&app.failure);
            member.problem = sidecar.failure.or(app.failure);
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
