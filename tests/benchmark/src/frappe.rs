//! Frappe as a [`Cluster`]: mutual TLS, default settings, and a subscriber on every member.

use std::time::Duration;

use bytes::Bytes;
use frappe_api::{
    admin::{ReconfigureRequest, admin_client::AdminClient},
    v1::{
        ProposeRequest, ProposeStreamRequest, StatusRequest, log_client::LogClient, subscribe_response::Event,
    },
};
use frappe_process_tests::{App, Group, Process, Setup, eventually, noise, until};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::transport::Channel;

use crate::cluster::{COMMAND_BYTES, Cluster};

pub struct Frappe {
    pub group: Group,
    subscribers: JoinSet<()>,
    /// What each subscriber saves when it is asked for a snapshot.
    state: Bytes,
}

impl Frappe {
    pub async fn start(setup: Setup) -> Self {
        Self::with_state(setup, Bytes::new()).await
    }

    pub async fn with_state(setup: Setup, state: Bytes) -> Self {
        let mut frappe = Self { group: setup.tls().start().await, subscribers: JoinSet::new(), state };
        (0..frappe.group.members.len()).for_each(|member| frappe.subscribe(member));
        frappe
    }

    pub fn subscribe(&mut self, member: usize) {
        self.subscribers.spawn(follow(self.group[member].app(), self.state.clone()));
    }

    pub async fn ready(&self, member: usize) {
        // One connection on the app's port, so that asking costs no handshakes.
        let mut log = self.group[member].app().log();
        until("it is ready", async || {
            log.status(StatusRequest {}).await.is_ok_and(|status| status.get_ref().ready)
        })
        .await;
    }

    pub async fn stream(
        &self,
        member: usize,
        in_flight: usize,
        command_bytes: usize,
        duration: Duration,
    ) -> f64 {
        stream(&self.group[member].app(), in_flight, command_bytes, duration).await
    }
}

/// An app whose state never changes: it reads every entry, and saves a snapshot when asked.
pub async fn follow(app: App, state: Bytes) {
    let (mut subscription, mut last) = (app.subscribe(None).await, None);
    while let Ok(event) = subscription.try_event().await {
        match (event, last) {
            (Event::Entries(batch), _) => last = batch.entries.last().and_then(|entry| entry.cursor),
            (Event::SnapshotWanted(_), Some(cursor)) => {
                // It fails if the member is stopped meanwhile.
                let _ = app.try_save(cursor, &state).await;
            }
            _ => {}
        }
    }
}

/// Commits a second through one `ProposeStream`, with a proposal sent for each answer.
pub async fn stream(app: &App, in_flight: usize, command_bytes: usize, duration: Duration) -> f64 {
    let proposal = ProposeRequest { command: noise(0, command_bytes), ..Default::default() };
    // `in_flight` bounds this queue.
    let (requests, outgoing) = mpsc::unbounded_channel();
    let send = |count: usize| {
        // Several messages in flight, as independent callers would make, and none near gRPC's limit.
        for batch in vec![proposal.clone(); count].chunks(((1 << 20) / command_bytes).clamp(1, 128)) {
            requests.send(ProposeStreamRequest { proposals: batch.into(), ..Default::default() }).unwrap();
        }
    };
    send(in_flight);
    let responses = app.log().propose_stream(UnboundedReceiverStream::new(outgoing)).await;
    let (mut responses, began, mut committed) = (responses.unwrap().into_inner(), Instant::now(), 0);
    while began.elapsed() < duration {
        let answers = responses.message().await.unwrap().unwrap().answers;
        assert!(answers.iter().all(|answer| answer.failure.is_none()), "{answers:?}");
        committed += answers.len();
        send(answers.len());
    }
    committed as f64 / began.elapsed().as_secs_f64()
}

/// Moves three votes and the lead around five members. It does not wait for one change to be chosen
/// before it asks for the next.
pub struct Churn {
    /// For each member, its client and the request that makes it the leader.
    members: Vec<(AdminClient<Channel>, ReconfigureRequest)>,
    leader: usize,
    branch: u64,
    pub changes: u32,
}

impl Churn {
    pub async fn new(group: &Group) -> Self {
        let mut members = Vec::new();
        for first in 0..5 {
            let request = group.reconfiguration(first, &[first, (first + 1) % 5, (first + 2) % 5]).await;
            members.push((group[first].admin().await.unwrap(), request));
        }
        let leader = group.leader().await;
        Self { members, leader, branch: group[leader].observe().await.newest_branch, changes: 0 }
    }

    /// Never returns.
    pub async fn run(&mut self, per_second: u32) {
        if per_second == 0 {
            return std::future::pending().await;
        }
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / per_second);
        loop {
            ticks.tick().await;
            let next = (self.leader + 1) % 5;
            let request = ReconfigureRequest { branch: self.branch, ..self.members[next].1.clone() };
            let ask = async || self.members[self.leader].0.reconfigure(request.clone()).await.ok();
            self.branch = eventually("the leader takes a RECON", ask).await.into_inner().branch;
            (self.leader, self.changes) = (next, self.changes + 1);
        }
    }
}

impl Cluster for Frappe {
    const NAME: &str = "Frappe";

    async fn write(channel: Channel) -> bool {
        let request =
            ProposeRequest { command: Bytes::from_static(&[7; COMMAND_BYTES]), ..Default::default() };
        LogClient::new(channel).propose(request).await.is_ok()
    }

    fn channel(&self, member: usize) -> Channel {
        self.group[member].app().0
    }

    fn process(&mut self, member: usize) -> &mut Process {
        self.group[member].process()
    }

    async fn leader(&self) -> usize {
        self.group.leader().await
    }

    async fn elections(&self) -> u64 {
        self.group[self.leader().await].observe().await.branches[0].round
    }

    async fn remove_leader(&mut self) {
        let leader = self.leader().await;
        self.group.reconfigure(&[(leader + 2) % 3, (leader + 1) % 3]).await;
        self.group[leader].stop().await;
    }

    async fn preload(&mut self, bytes: usize) {
        // A subscriber's empty snapshot at the same position would be kept in place of the large one.
        self.subscribers.abort_all();
        let (cursor, state) = (crate::state::outgrow_log(&self.group).await, noise(1, bytes));
        for member in &self.group.members {
            assert_eq!(member.app().save(cursor, &state).await.length, bytes as u64);
        }
        self.state = state;
        crate::state::await_clipping(&self.group).await;
        (0..self.group.members.len()).for_each(|member| self.subscribe(member));
    }

    async fn add_member(&mut self) {
        let new = self.group.add().await;
        self.subscribe(new);
        self.ready(new).await;
        let length = self.group[new].status().await.snapshot.map(|snapshot| snapshot.length);
        assert_eq!(length, Some(self.state.len() as u64), "it is ready without the state");
    }
}
