//! One member: a volume, a sidecar process and perhaps the kv example.

use std::{
    collections::HashMap,
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::Command,
    sync::Arc,
    time::Duration,
};

use frappe_api::{
    admin::{Contact, Observation, ObserveRequest, admin_client::AdminClient},
    v1::StatusResponse,
};
use frappe_transport::{Expect, Security, dial};
use parking_lot::Mutex;
use redis::{AsyncConnectionConfig, FromRedisValue, RedisResult, aio::MultiplexedConnection};
use rustix::process::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::transport::Channel;

use crate::{
    App, PATIENCE, Process, eventually,
    network::{APP_PORT, HEALTH_PORT, KV_PORT, PEER_PORT},
    until,
};

/// The public fields may be changed before the next start.
pub struct Member {
    pub name: String,
    pub group: String,
    /// 0 until it has first answered.
    pub id: u64,
    pub host: Ipv4Addr,
    /// The host of its proxy, if it has one.
    pub proxy: Option<Ipv4Addr>,
    pub volume: PathBuf,
    pub tls_dir: Option<PathBuf>,
    /// The program that runs the sidecar and the kv example.
    pub binary: PathBuf,
    /// More flags for the sidecar.
    pub flags: Vec<String>,
    /// A command that runs the sidecar in its own process, such as `prlimit`.
    pub wrapper: Vec<String>,
    pub sidecar: Option<Process>,
    pub kv: Option<Process>,
    /// The operator's certificate.
    pub operator: Security,
    pub(crate) frozen: bool,
    pub(crate) index: usize,
    pub(crate) dir: PathBuf,
    pub(crate) pids: Arc<Mutex<HashMap<usize, u32>>>,
}

impl Member {
    pub fn endpoint(&self) -> String {
        format!("{}:{APP_PORT}", self.host)
    }

    /// The peer port itself, not its proxy.
    pub fn peer_address(&self) -> String {
        format!("{}:{PEER_PORT}", self.host)
    }

    pub fn health_address(&self) -> String {
        format!("{}:{HEALTH_PORT}", self.host)
    }

    pub fn kv_address(&self) -> SocketAddr {
        (self.host, KV_PORT).into()
    }

    pub fn contact(&self) -> Contact {
        let address = format!("{}:{PEER_PORT}", self.proxy.unwrap_or(self.host));
        Contact { id: self.id, name: self.name.clone(), address }
    }

    /// Starts a sidecar as this member would, at any host, and leaves it to the caller.
    pub fn spawn_at(&self, host: Ipv4Addr) -> Process {
        let mut words = self.wrapper.iter().map(Path::new).chain([self.binary.as_path()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).args([
            "sidecar",
            "--stop-with-stdin",
            "--group",
            &self.group,
            "--member",
            &self.name,
        ]);
        command.arg("--volume").arg(&self.volume).args(&self.flags);
        for (flag, port) in [("app", APP_PORT), ("peer", PEER_PORT), ("health", HEALTH_PORT)] {
            if !self.flags.iter().any(|given| given.starts_with(&format!("--{flag}-listen"))) {
                command.arg(format!("--{flag}-listen={host}:{port}"));
            }
        }
        command.args(self.proxy.map(|proxy| format!("--advertise-host={proxy}")));
        match &self.tls_dir {
            Some(dir) => command.arg("--tls-dir").arg(dir),
            None => command.arg("--no-tls"),
        };
        Process::spawn(&mut command, &self.dir.join(format!("{}.log", self.name)))
    }

    /// Starts the sidecar, after killing the one that runs, and does not wait for it.
    pub fn spawn(&mut self) {
        self.kill();
        // The lock keeps a proxy from judging the new process's first connection before it is known.
        let mut pids = self.pids.lock();
        pids.insert(self.index, self.sidecar.insert(self.spawn_at(self.host)).pid());
    }

    /// Starts the sidecar, after killing the one that runs, and waits until it answers.
    pub async fn start(&mut self) {
        self.spawn();
        let answers = async || {
            assert_eq!(self.process().exit_status(), None, "{} has exited", self.name);
            TcpStream::connect((self.host, HEALTH_PORT)).await.ok()?;
            self.try_observe().await
        };
        self.id = eventually("a new sidecar answers", answers).await.id;
    }

    /// kill -9.
    pub fn kill(&mut self) {
        (self.sidecar, self.frozen) = (None, false);
    }

    /// SIGTERM, after which it must exit cleanly.
    pub async fn stop(&mut self) {
        let status = self.sidecar.take().expect("it runs").terminate().await;
        assert!(status.success(), "{} ended with {status}", self.name);
    }

    pub fn process(&mut self) -> &mut Process {
        self.sidecar.as_mut().expect("it runs")
    }

    /// Panics if its sidecar or its app has ended by itself.
    pub(crate) fn assert_no_exit(&mut self) {
        for process in [&mut self.sidecar, &mut self.kv].into_iter().flatten() {
            assert_eq!(process.exit_status(), None, "a process of {} has ended", self.name);
        }
    }

    /// SIGSTOP.
    pub async fn freeze(&mut self) {
        self.process().signal(Signal::STOP);
        self.frozen = true;
        let threads = format!("/proc/{}/task", self.process().pid());
        let stopped = |thread: fs::DirEntry| {
            fs::read_to_string(thread.path().join("stat")).is_ok_and(|stat| stat.contains(") T "))
        };
        until("the process has stopped", async || fs::read_dir(&threads).unwrap().flatten().all(stopped))
            .await;
    }

    pub fn thaw(&mut self) {
        self.process().signal(Signal::CONT);
        self.frozen = false;
    }

    pub fn app(&self) -> App {
        App::new(&self.endpoint())
    }

    pub async fn admin(&self) -> Option<AdminClient<Channel>> {
        dial(&self.peer_address(), &self.operator, Expect::Member(&self.name))
            .await
            .ok()
            .map(AdminClient::new)
    }

    /// `None` if the sidecar is down or frozen.
    pub async fn try_observe(&self) -> Option<Observation> {
        self.sidecar.as_ref().filter(|_| !self.frozen)?;
        Some(self.admin().await?.observe(ObserveRequest::default()).await.ok()?.into_inner())
    }

    pub async fn observe(&self) -> Observation {
        self.observe_until("it answers", |_| true).await
    }

    pub async fn observe_until(&self, what: &str, condition: impl Fn(&Observation) -> bool) -> Observation {
        eventually(&format!("{}: {what}", self.name), async || self.try_observe().await.filter(&condition))
            .await
    }

    pub async fn status(&self) -> StatusResponse {
        self.observe().await.status.unwrap()
    }

    pub async fn status_until(
        &self,
        what: &str,
        condition: impl Fn(&StatusResponse) -> bool,
    ) -> StatusResponse {
        self.observe_until(what, |seen| seen.status.as_ref().is_some_and(&condition)).await.status.unwrap()
    }

    /// Waits for a condition of this type, and returns its message.
    pub async fn condition(&self, kind: &str) -> String {
        let find =
            |status: &StatusResponse| status.conditions.iter().find(|found| found.r#type == kind).cloned();
        find(&self.status_until(kind, |status| find(status).is_some()).await).unwrap().message
    }

    /// Waits until its committed log reaches `position`.
    pub async fn reach(&self, position: u64) {
        let reached = |status: &StatusResponse| status.committed.is_some_and(|end| end.position >= position);
        self.status_until(&format!("it has committed {position}"), reached).await;
    }

    /// The status code and the body of a GET on the health port.
    pub async fn http(&self, path: &str) -> (u16, String) {
        let mut socket = TcpStream::connect((self.host, HEALTH_PORT)).await.unwrap();
        let request = format!("GET {path} HTTP/1.1\r\nhost: frappe\r\nconnection: close\r\n\r\n");
        socket.write_all(request.as_bytes()).await.unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).await.unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    /// The value of `frappe_SERIES`, if the sidecar has one.
    pub async fn metric(&self, series: &str) -> Option<f64> {
        let (page, prefix) = (self.http("/metrics").await.1, format!("frappe_{series} "));
        page.lines().find_map(|line| line.strip_prefix(&prefix)).map(|value| value.parse().unwrap())
    }

    /// Every file on the volume, with its length.
    pub fn files(&self) -> Vec<(PathBuf, u64)> {
        let (mut files, mut dirs) = (Vec::new(), vec![self.volume.clone()]);
        while let Some(dir) = dirs.pop() {
            for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
                match entry.metadata() {
                    Ok(metadata) if metadata.is_dir() => dirs.push(entry.path()),
                    Ok(metadata) => files.push((entry.path(), metadata.len())),
                    Err(_) => {}
                }
            }
        }
        files.sort();
        files
    }

    pub fn volume_bytes(&self) -> u64 {
        self.files().iter().map(|file| file.1).sum()
    }

    /// Starts the kv example, after killing the one that runs, and does not wait for it.
    pub fn spawn_kv(&mut self, flags: &[&str]) {
        self.kv = None;
        self.kv = Some(self.spawn_kv_at(self.host, flags));
    }

    /// Starts one more kv example on this member's sidecar, and leaves it to the caller.
    pub fn spawn_kv_at(&self, host: Ipv4Addr, flags: &[&str]) -> Process {
        let mut command = Command::new(&self.binary);
        command.args(["example-kv", "--listen-host", &host.to_string()]).args(flags);
        command.env("PORT", KV_PORT.to_string()).env("FRAPPE_ENDPOINT", self.endpoint());
        Process::spawn(&mut command, &self.dir.join(format!("{}-kv.log", self.name)))
    }

    /// Connects to the kv example, once it listens.
    pub async fn kv(&self) -> Kv {
        let what = format!("the kv example of {} listens", self.name);
        eventually(&what, async || Kv::connect(self.kv_address(), PATIENCE).await.ok()).await
    }
}

/// A stock Redis client.
#[derive(Clone)]
pub struct Kv(pub MultiplexedConnection);

impl Kv {
    pub async fn connect(address: SocketAddr, patience: Duration) -> RedisResult<Self> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(patience))
            .set_response_timeout(Some(patience));
        let client = redis::Client::open(format!("redis://{address}"))?;
        client.get_multiplexed_async_connection_with_config(&config).await.map(Self)
    }

    /// Runs a command whose words are separated by spaces.
    pub async fn try_run<T: FromRedisValue>(&mut self, command: &str) -> RedisResult<T> {
        redis::Cmd::new().arg(command.split(' ').collect::<Vec<_>>()).query_async(&mut self.0).await
    }

    pub async fn run<T: FromRedisValue>(&mut self, command: &str) -> T {
        self.try_run(command).await.unwrap_or_else(|error| panic!("{command:.80}: {error}"))
    }
}
