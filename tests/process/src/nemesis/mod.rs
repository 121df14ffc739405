//! Clients use the kv example on every member while everything that may go wrong does.
//!
//! Three things run at once: the clients, who record what they see; an operator who never stops
//! reconfiguring; and the faults. Then the faults end, and the group must come to rest with one
//! state and a linearizable history. The seed fixes the choice of faults, but not their timing.

mod clients;
mod clocks;
mod damage;
mod faults;

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    net::SocketAddr,
    time::Duration,
};

use fastrand::Rng;
use frappe_api::admin::{
    Contact, Observation, ObserveRequest, ReconfigureRequest, admin_client::AdminClient,
};
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::transport::Channel;

use self::clients::Clients;
pub use self::faults::Counts;
use crate::{Group, Kv, PATIENCE, Setup, eventually, history, until};

pub struct Plan {
    /// The cohort is drawn from these again and again, in every size from 1.
    pub members: usize,
    pub duration: Duration,
    pub seed: u64,
    /// Between one client's requests.
    pub pause: Duration,
    /// Member 0 is never restarted, so that a leak in it would add up.
    pub spare_first: bool,
}

#[derive(Debug)]
pub struct Report {
    pub answered: usize,
    pub unanswered_writes: usize,
    /// On the trunk at the end.
    pub reconfigurations: u64,
    /// At least so many more were taken by a leader, and died.
    pub dead_branches: usize,
    pub faults: BTreeMap<&'static str, u64>,
    pub counts: Counts,
}

/// On a busy machine a run goes on past its time, until it has this many writes and RECONs to judge.
const LEAST_WRITES: usize = 100;
const LEAST_RECONFIGURATIONS: usize = 10;

/// Panics if any promise is broken. `watch` is called between faults.
pub async fn run(plan: &Plan, mut watch: impl FnMut(&Group)) -> Report {
    eprintln!("nemesis: {} members, seed {}", plan.members, plan.seed);
    let setup = Setup::voters(plan.members).tls().proxied().short_log().flag("--election-timeout-ms=300");
    let mut group = setup.flag("--scrub-interval-seconds=1").prepare().await;
    group.members.iter_mut().for_each(|member| member.fake_clock(0));
    group.start().await;
    group.start_kv(&[]).await;
    // An app with no clients, which follows every branch that member 0 sees, and must end up the same.
    let speculator = SocketAddr::from((group.network.host(100), group[0].kv_address().port()));
    let _speculating = group[0].spawn_kv_at(group.network.host(100), &["--speculative"]);

    let (mut random, end) = (Rng::with_seed(plan.seed), Instant::now() + plan.duration);
    let clients = Clients::start(&group, plan.pause, &mut random);
    let mut operator = Operator::new(&group, random.fork()).await;
    let (ended, mut faults, mut counts) = (RefCell::new(Vec::new()), BTreeMap::new(), Counts::default());
    let strike = async {
        for fault in faults::schedule(random.fork()) {
            *faults.entry(fault.name()).or_default() += 1;
            fault.strike(&mut group, &mut random, usize::from(plan.spare_first), &mut counts).await;
            // Half the time the next fault meets a group that is still recovering.
            if random.bool() || Instant::now() >= end {
                clients.progress().await;
            }
            watch(&group);
            let enough =
                clients.answered_writes() >= LEAST_WRITES && ended.borrow().len() >= LEAST_RECONFIGURATIONS;
            if enough && Instant::now() >= end {
                break;
            }
            assert!(Instant::now() < end + 2 * PATIENCE, "too little has happened to judge");
        }
    };
    tokio::select! { () = strike => {}, () = operator.run(&ended) => {} }

    let records = clients.finish(&group).await;
    if let Err(wrong) = history::check(&records) {
        let lines: Vec<_> = wrong.iter().map(|record| format!("{record:?}")).collect();
        panic!("this is not linearizable:\n{}", lines.join("\n"));
    }
    let reconfigurations = come_to_rest(&mut group, speculator).await;
    let answered = records.iter().filter(|record| record.returned.is_some()).count();
    let ended = ended.into_inner();
    let dead_branches = ended.len() - ended.iter().collect::<BTreeSet<_>>().len();
    Report {
        answered,
        unanswered_writes: records.len() - answered,
        reconfigurations,
        dead_branches,
        faults,
        counts,
    }
}

/// Waits for one branch and one state everywhere, and returns that branch's generation.
async fn come_to_rest(group: &mut Group, speculator: SocketAddr) -> u64 {
    let generation = eventually("every member has the same single branch", async || {
        let seen = join_all(group.members.iter().map(|member| member.observe())).await;
        let first = seen[0].branches.first()?;
        seen.iter()
            .all(|seen| seen.branches.len() == 1 && seen.branches[0].id == first.id)
            .then_some(first.generation)
    })
    .await;
    until("every app has the same state", async || {
        let digest =
            async |address| Kv::connect(address, PATIENCE).await.ok()?.try_run("DEBUG DIGEST").await.ok();
        let addresses = group.members.iter().map(|member| member.kv_address()).chain([speculator]);
        let digests: Vec<Option<String>> = join_all(addresses.map(digest)).await;
        digests.iter().all(|digest| digest.is_some() && *digest == digests[0])
    })
    .await;
    group.assert_sound().await;
    generation
}

/// Reconfigures at random, through any member that believes that it leads, with a majority or not.
struct Operator {
    epoch: u64,
    members: Vec<(Contact, AdminClient<Channel>)>,
    random: Rng,
}

impl Operator {
    /// Much longer would let one frozen member hold up the reconfigurations.
    const TIMEOUT: Duration = Duration::from_millis(250);

    async fn new(group: &Group, random: Rng) -> Self {
        let mut members = Vec::new();
        for member in &group.members {
            let admin = member.admin().await.unwrap();
            members.push((member.contact(), admin));
        }
        Self { epoch: group.birth.epoch, members, random }
    }

    /// Notes the generation of each branch that it ends. Of the RECONs in one generation, one lives.
    async fn run(&mut self, ended: &RefCell<Vec<u64>>) {
        loop {
            sleep(Duration::from_millis(self.random.u64(..400))).await;
            let generation = self.reconfigure().await;
            ended.borrow_mut().extend(generation);
        }
    }

    async fn reconfigure(&mut self) -> Option<u64> {
        let observe = async |(contact, admin): &(Contact, AdminClient<Channel>)| {
            let mut admin = admin.clone();
            let seen = timeout(Self::TIMEOUT, admin.observe(ObserveRequest::default())).await.ok()?.ok()?;
            Some((seen.into_inner(), contact.clone(), admin))
        };
        let mut heard: Vec<_> =
            join_all(self.members.iter().map(observe)).await.into_iter().flatten().collect();
        let leads = |seen: &Observation| {
            seen.branches.iter().any(|branch| branch.id == seen.newest_branch && branch.leader == seen.id)
        };
        self.random.shuffle(&mut heard);
        let (leader, _, mut admin) = heard.iter().find(|heard| leads(&heard.0))?.clone();
        self.random.shuffle(&mut heard);
        // The larger of two draws: a cohort of one survives no fault, so it should be the rarer.
        heard.truncate(self.random.usize(1..=heard.len()).max(self.random.usize(1..=heard.len())));
        let request = ReconfigureRequest {
            epoch: self.epoch,
            branch: leader.newest_branch,
            voters: heard.iter().map(|heard| heard.0.id).collect(),
            leader: heard[0].0.id,
            leader_run: heard[0].0.run,
            retire: vec![],
            contacts: heard.iter().map(|heard| heard.1.clone()).collect(),
            // It is refused until the leader has heard every member, so only some requests ask for it.
            level: if self.random.bool() { leader.supported_level } else { 0 },
        };
        timeout(Self::TIMEOUT, admin.reconfigure(request)).await.ok()?.ok()?;
        Some(leader.branches.iter().find(|branch| branch.id == leader.newest_branch)?.generation)
    }
}
