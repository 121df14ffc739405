//! A `frappe dev` group, usually of three, and a user's view of it.

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{Context, ensure};
use frappe_api::v1::{StatusRequest, StatusResponse};
use frappe_driver::{
    Status,
    status::{MemberStatus, Phase},
};
use frappe_local::Folder;
use frappe_process_tests::{App, Process, eventually, frappe_binary};
use tempfile::TempDir;
use tokio::{
    process::Command,
    time::{Instant, sleep},
};

use crate::table::mebibytes;

/// How often a client looks at the status. A leaving member serves on for a second, which is ample.
const STATUS_PERIOD: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Member {
    pub name: String,
    /// The sidecar's process.
    pub pid: u32,
    /// The sidecar's port for its app.
    pub app: App,
    /// Where the member's app listens for clients.
    pub address: SocketAddr,
    /// With `--sqlite`: the process of `frappe sqlite`, and the folder of the databases.
    pub sqlite_pid: Option<u32>,
    pub sqlite_dir: Option<PathBuf>,
}

impl Member {
    /// `None` until the member has been started.
    fn of(status: &MemberStatus) -> Option<Self> {
        let local = status.local.as_ref()?;
        Some(Self {
            name: status.name.clone(),
            pid: local.pid?,
            app: App::new(&local.endpoint),
            address: ([127, 0, 0, 1], local.app_port).into(),
            sqlite_pid: local.sqlite_pid,
            sqlite_dir: local.sqlite_dir.as_ref().map(PathBuf::from),
        })
    }

    pub async fn status(&self) -> Option<StatusResponse> {
        Some(self.app.log().status(StatusRequest {}).await.ok()?.into_inner())
    }
}

/// A new group in a folder of its own, whose members are to be replaced.
pub struct Dev {
    process: Process,
    pub dir: PathBuf,
    /// The members that it was bootstrapped with.
    pub old: Vec<Member>,
    _scratch: TempDir,
}

impl Dev {
    /// Waits until the group is ready. `args` go to `frappe dev`.
    pub async fn start(args: &[&str]) -> anyhow::Result<Self> {
        Self::start_with(3, args).await
    }

    pub async fn start_with(replicas: usize, args: &[&str]) -> anyhow::Result<Self> {
        Self::launch(replicas, &[], args).await
    }

    /// `frappe dev` is given these variables too.
    pub async fn start_in(environment: &[(String, String)], args: &[&str]) -> anyhow::Result<Self> {
        Self::launch(3, environment, args).await
    }

    async fn launch(
        replicas: usize,
        environment: &[(String, String)],
        args: &[&str],
    ) -> anyhow::Result<Self> {
        let scratch = tempfile::tempdir()?;
        let dir = scratch.path().join("group");
        let (process, old) = launch(&dir, replicas, environment, args).await;
        Ok(Self { process, dir, old, _scratch: scratch })
    }

    /// Stops the group. If the measure failed, it first prints what the group logged.
    pub async fn finish<T>(self, result: anyhow::Result<T>) -> anyhow::Result<T> {
        if result.is_err() {
            eprintln!("{}", self.process.output());
        }
        self.process.terminate().await;
        result
    }

    pub fn is_new(&self, name: &str) -> bool {
        self.old.iter().all(|old| old.name != name)
    }

    /// An old member that does not lead, so that its clients' commands take the longer way.
    pub fn old_follower(&self) -> &Member {
        let leader = status(&self.dir).and_then(|status| status.leader);
        self.old.iter().find(|member| Some(&member.name) != leader.as_ref()).expect("only one of three leads")
    }

    /// The three old members, beginning with the one that leads.
    pub fn leader_first(&self) -> anyhow::Result<[&Member; 3]> {
        let leader = status(&self.dir).and_then(|status| status.leader);
        let first = self.old.iter().position(|member| Some(&member.name) == leader.as_ref());
        let first = first.context("the group has no leader")?;
        Ok([0, 1, 2].map(|offset| &self.old[(first + offset) % 3]))
    }

    /// The members that have been started, with the processes that they have now.
    pub fn members(&self) -> Vec<Member> {
        let members = status(&self.dir).map(|status| status.members).unwrap_or_default();
        members.iter().filter_map(Member::of).collect()
    }

    /// The new members that have been started.
    pub fn newcomers(&self) -> Vec<Member> {
        self.members().into_iter().filter(|member| self.is_new(&member.name)).collect()
    }

    /// Waits until a new member is ready, which is when a Service would begin to send it clients.
    pub async fn first_ready_newcomer(&self) -> Member {
        loop {
            let members = status(&self.dir).map(|status| status.members).unwrap_or_default();
            let mut ready = members.iter().filter(|member| member.ready && self.is_new(&member.name));
            if let Some(member) = ready.find_map(Member::of) {
                return member;
            }
            sleep(STATUS_PERIOD).await;
        }
    }

    /// Runs a `frappe` command, and `beside` for at most as long.
    pub async fn run_beside(&self, words: &str, beside: impl Future<Output = ()>) -> anyhow::Result<()> {
        let mut command = std::pin::pin!(frappe(&self.dir, words));
        tokio::select! {
            result = &mut command => result,
            () = beside => command.await,
        }
    }
}

/// Starts or resumes the group in `dir`, and waits until it is ready. Unless `args` name an app, it runs
/// the kv example.
pub async fn start(dir: &Path, args: &[&str]) -> (Process, Vec<Member>) {
    launch(dir, 3, &[], args).await
}

async fn launch(
    dir: &Path,
    replicas: usize,
    environment: &[(String, String)],
    args: &[&str],
) -> (Process, Vec<Member>) {
    let mut command = std::process::Command::new(frappe_binary());
    command.args(["dev", "--replicas", &replicas.to_string(), "--dir"]).arg(dir).args(args);
    command.envs(environment.iter().cloned());
    let dev = Process::spawn(&mut command, &dir.with_extension("log"));
    let formed = async || {
        let ready = status(dir).filter(|status| status.phase == Phase::Ready)?;
        let members: Vec<_> = ready.members.iter().filter_map(Member::of).collect();
        (members.len() == replicas).then_some(members)
    };
    (dev, eventually("the group has formed", formed).await)
}

pub async fn frappe(dir: &Path, words: &str) -> anyhow::Result<()> {
    let mut command = Command::new(frappe_binary());
    let output = command.args(words.split(' ')).arg("--dir").arg(dir).kill_on_drop(true).output().await?;
    ensure!(output.status.success(), "frappe {words}: {}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

/// Runs a command, which must succeed. Returns the seconds that it took, and its peak memory in MiB.
pub async fn watch(command: &mut std::process::Command, log: &Path) -> anyhow::Result<(f64, f64)> {
    let (began, mut process, mut peak) = (Instant::now(), Process::spawn(command, log), 0);
    let status = loop {
        peak = process.usage().peak_resident_bytes.max(peak);
        match process.exit_status() {
            Some(status) => break status,
            None => sleep(Duration::from_millis(10)).await,
        }
    };
    let words: Vec<_> = command.get_args().collect();
    ensure!(status.success(), "frappe {words:?}: {}", process.output());
    Ok((began.elapsed().as_secs_f64(), mebibytes(peak)))
}

/// What `frappe status` shows. Starting that process each time would disturb the measure.
pub fn status(dir: &Path) -> Option<Status> {
    Folder::open(dir).ok()?.status().ok()
}
