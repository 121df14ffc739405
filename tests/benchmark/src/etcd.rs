//! etcd as a [`Cluster`]: no TLS, a watcher on every member, and default settings but for the check
//! that makes it wait five seconds between changes of members.

use std::{
    cell::RefCell,
    path::{Path, PathBuf},
    process::Command,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;
use frappe_process_tests::{App, Network, Process, eventually, noise, until};
use futures::{StreamExt, stream};
use http::uri::PathAndQuery;
use tempfile::TempDir;
use tokio::{task::JoinSet, time::timeout};
use tonic::{Request, Status, client::Grpc, transport::Channel};
use tonic_prost::ProstCodec;

use crate::cluster::{COMMAND_BYTES, Cluster};

pub const KEYS: u64 = 1000;

/// The fields of `etcdserverpb` that the benchmark uses. Messages of one shape share a type.
mod wire {
    use bytes::Bytes;
    use prost::Message;

    /// A put of a value, a range of one key, or a watch of the keys up to an end.
    #[derive(Clone, Message)]
    pub struct Key {
        #[prost(bytes, tag = 1)]
        pub key: Bytes,
        #[prost(bytes, tag = 2)]
        pub value_or_end: Bytes,
    }

    #[derive(Clone, Message)]
    pub struct Watch {
        #[prost(message, tag = 1)]
        pub create: Option<Key>,
    }

    #[derive(Clone, Message)]
    pub struct Id {
        #[prost(uint64, tag = 1)]
        pub id: u64,
    }

    #[derive(Clone, Message)]
    pub struct MemberAdd {
        #[prost(string, tag = 1)]
        pub peer_url: String,
        #[prost(bool, tag = 2)]
        pub is_learner: bool,
    }

    #[derive(Clone, Message)]
    pub struct Header {
        #[prost(uint64, tag = 2)]
        pub member_id: u64,
        #[prost(int64, tag = 3)]
        pub revision: i64,
    }

    #[derive(Clone, Message)]
    pub struct Status {
        #[prost(message, required, tag = 1)]
        pub header: Header,
        #[prost(uint64, tag = 4)]
        pub leader: u64,
        #[prost(uint64, tag = 6)]
        pub term: u64,
    }
}

async fn call<Q, A>(channel: Channel, path: &'static str, request: Q) -> Result<A, Status>
where
    Q: prost::Message + 'static,
    A: prost::Message + Default + 'static,
{
    let mut grpc = Grpc::new(channel);
    grpc.ready().await.map_err(|error| Status::unavailable(error.to_string()))?;
    Ok(grpc
        .unary(Request::new(request), PathAndQuery::from_static(path), ProstCodec::default())
        .await?
        .into_inner())
}

fn next_key() -> Bytes {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!("key{}", COUNT.fetch_add(1, Relaxed) % KEYS).into()
}

async fn put(channel: Channel, key: Bytes, value: Bytes) -> bool {
    call::<_, ()>(channel, "/etcdserverpb.KV/Put", wire::Key { key, value_or_end: value }).await.is_ok()
}

pub struct Etcd {
    /// `None` once removed.
    members: Vec<Option<Process>>,
    watchers: JoinSet<Option<()>>,
    binary: PathBuf,
    network: Network,
    dir: TempDir,
}

impl Etcd {
    pub async fn start(binary: &Path) -> Self {
        let (network, dir) = (Network::claim(), tempfile::tempdir().unwrap());
        let mut etcd =
            Self { members: vec![], watchers: JoinSet::new(), binary: binary.into(), network, dir };
        (0..3).for_each(|_| etcd.spawn(&[0, 1, 2], "new"));
        for member in 0..3 {
            etcd.serving(member).await;
        }
        etcd
    }

    /// A linearizable read.
    pub async fn read(channel: Channel) -> bool {
        let request = wire::Key { key: next_key(), value_or_end: Bytes::new() };
        call::<_, ()>(channel, "/etcdserverpb.KV/Range", request).await.is_ok()
    }

    /// Replaces the first three members with new ones. It moves the clients' `connection` before it
    /// removes the member behind it.
    pub async fn replace_all(&mut self, connection: &RefCell<Channel>) {
        // The leader goes last, so that the lead moves only once.
        let leader = self.leader().await;
        for old in [(leader + 1) % 3, (leader + 2) % 3, leader] {
            let new = self.add(false).await;
            self.serving(new).await;
            if new == 3 {
                let old_connection = connection.replace(self.channel(new));
                Self::write(old_connection).await;
            }
            self.remove(old, new).await;
        }
    }

    fn peer_url(&self, member: usize) -> String {
        format!("http://{}:12380", self.network.host(member))
    }

    fn running(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&member| self.members[member].is_some()).collect()
    }

    fn spawn(&mut self, cluster: &[usize], state: &str) {
        let member = self.members.len();
        let (peer, client) = (self.peer_url(member), format!("http://{}:12379", self.network.host(member)));
        let cluster: Vec<_> =
            cluster.iter().map(|&member| format!("e{member}={}", self.peer_url(member))).collect();
        let mut command = Command::new(&self.binary);
        command.current_dir(&self.dir).args([
            "--name",
            &format!("e{member}"),
            "--strict-reconfig-check=false",
        ]);
        command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
        command.args(["--listen-client-urls", &client, "--advertise-client-urls", &client]);
        command.args(["--initial-cluster", &cluster.join(","), "--initial-cluster-state", state]);
        self.members
            .push(Some(Process::spawn(&mut command, &self.dir.path().join(format!("e{member}.log")))));
    }

    /// Waits until the member serves, and starts its watcher.
    async fn serving(&mut self, member: usize) {
        let read =
            async || timeout(Duration::from_secs(1), Self::read(self.channel(member))).await == Ok(true);
        until("etcd serves", read).await;
        let mut grpc = Grpc::new(self.channel(member));
        self.watchers.spawn(async move {
            let create = Some(wire::Key { key: "key".into(), value_or_end: "kez".into() });
            let requests = Request::new(stream::iter([wire::Watch { create }]).chain(stream::pending()));
            let path = PathAndQuery::from_static("/etcdserverpb.Watch/Watch");
            grpc.ready().await.ok()?;
            let mut events =
                grpc.streaming(requests, path, ProstCodec::<_, ()>::default()).await.ok()?.into_inner();
            while events.message().await.ok()?.is_some() {}
            Some(())
        });
    }

    async fn status(&self, member: usize) -> wire::Status {
        let ask = async || call(self.channel(member), "/etcdserverpb.Maintenance/Status", ()).await.ok();
        eventually("etcd tells its status", ask).await
    }

    async fn change(
        &self,
        through: usize,
        path: &'static str,
        request: impl prost::Message + Clone + 'static,
    ) {
        // etcd may drop a change, or its answer, while the lead moves.
        let done = |status: Status| status.code() == tonic::Code::NotFound;
        let attempt = async || {
            timeout(Duration::from_secs(1), call::<_, ()>(self.channel(through), path, request.clone())).await
        };
        until(path, async || attempt().await.is_ok_and(|answer| answer.map_or_else(done, |()| true))).await;
    }

    async fn add(&mut self, is_learner: bool) -> usize {
        let (member, mut cluster) = (self.members.len(), self.running());
        let request = wire::MemberAdd { peer_url: self.peer_url(member), is_learner };
        self.change(self.leader().await, "/etcdserverpb.Cluster/MemberAdd", request).await;
        // A new member fails to start unless whomever it asks has applied the change.
        for &other in &cluster {
            until("etcd serves", async || Self::read(self.channel(other)).await).await;
        }
        cluster.push(member);
        self.spawn(&cluster, "existing");
        member
    }

    async fn remove(&mut self, member: usize, successor: usize) {
        let id = async |member| wire::Id { id: self.status(member).await.header.member_id };
        if self.leader().await == member {
            self.change(member, "/etcdserverpb.Maintenance/MoveLeader", id(successor).await).await;
        }
        self.change(successor, "/etcdserverpb.Cluster/MemberRemove", id(member).await).await;
        self.members[member] = None;
    }
}

impl Cluster for Etcd {
    const NAME: &str = "etcd";

    async fn write(channel: Channel) -> bool {
        put(channel, next_key(), Bytes::from_static(&[7; COMMAND_BYTES])).await
    }

    fn channel(&self, member: usize) -> Channel {
        App::new(&format!("{}:12379", self.network.host(member))).0
    }

    fn process(&mut self, member: usize) -> &mut Process {
        self.members[member].as_mut().expect("it runs")
    }

    async fn leader(&self) -> usize {
        eventually("etcd has a leader", async || {
            for member in self.running() {
                let status = self.status(member).await;
                if status.leader == status.header.member_id {
                    return Some(member);
                }
            }
            None
        })
        .await
    }

    async fn elections(&self) -> u64 {
        self.status(self.leader().await).await.term
    }

    async fn remove_leader(&mut self) {
        let leader = self.leader().await;
        self.remove(leader, (leader + 2) % 3).await;
    }

    async fn preload(&mut self, bytes: usize) {
        let channel = self.channel(self.leader().await);
        let puts = (0..bytes / 10_000)
            .map(|n| put(channel.clone(), format!("state{n}").into(), noise(n as u64, 10_000)));
        assert!(stream::iter(puts).buffer_unordered(64).all(std::future::ready).await);
    }

    async fn add_member(&mut self) {
        let new = self.add(true).await;
        let revision = self.status(self.leader().await).await.header.revision;
        until("the learner has the state", async || self.status(new).await.header.revision >= revision).await;
    }
}
