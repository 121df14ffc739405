//! A group of members, with the test as its operator. Members are known by their index.

use std::{
    fs,
    ops::{Index, IndexMut},
    path::{Path, PathBuf},
    time::{SystemTime, UNIX_EPOCH},
};

use bytes::Bytes;
use frappe_api::admin::{Birth, IntroduceRequest, Observation, ReconfigureRequest, State};
use frappe_transport::{Security, member_names, operator_name};
use futures::future::{join_all, try_join_all};
use tempfile::TempDir;
use tonic::Status;

use crate::{Authority, Member, Network, eventually, frappe_binary};

/// How a group starts. Member 0 is its first leader, and the voters come before the idle members.
#[derive(Clone)]
pub struct Setup {
    name: String,
    voters: usize,
    idle: usize,
    tls: bool,
    proxied: bool,
    binary: PathBuf,
    flags: Vec<String>,
    wrapper: Vec<String>,
}

impl Setup {
    pub fn voters(voters: usize) -> Self {
        Self {
            name: "test".into(),
            voters,
            idle: 0,
            tls: false,
            proxied: false,
            binary: frappe_binary(),
            flags: vec![],
            wrapper: vec![],
        }
    }

    pub fn idle(self, idle: usize) -> Self {
        Self { idle, ..self }
    }

    pub fn named(self, name: &str) -> Self {
        Self { name: name.into(), ..self }
    }

    pub fn tls(self) -> Self {
        Self { tls: true, ..self }
    }

    /// Puts proxies between the members, so that the [`Network`] can fail.
    pub fn proxied(self) -> Self {
        Self { proxied: true, ..self }
    }

    /// Runs the members with another release's program.
    pub fn binary(self, binary: &Path) -> Self {
        Self { binary: binary.into(), ..self }
    }

    /// A flag for every sidecar, as `--name=value`.
    pub fn flag(mut self, flag: impl Into<String>) -> Self {
        self.flags.push(flag.into());
        self
    }

    /// For a test that counts elections: a busy machine must not cause one.
    pub fn patient(self) -> Self {
        self.flag("--election-timeout-ms=10000")
    }

    /// Makes the log short enough that a few hundred kilobytes cross a snapshot.
    pub fn short_log(self) -> Self {
        self.flag("--log-limit-bytes=65536")
    }

    /// A sidecar that allocates more than this is refused the memory, and dies.
    pub fn memory_cap(self, bytes: u64) -> Self {
        Self { wrapper: vec!["prlimit".into(), format!("--data={bytes}")], ..self }
    }

    /// The members, with no process started.
    pub async fn prepare(self) -> Group {
        let mut group = Group {
            members: Vec::new(),
            network: Network::claim(),
            authority: self.tls.then(Authority::generate),
            birth: Birth::default(),
            dir: tempfile::Builder::new().prefix("frappe-test-").tempdir().unwrap(),
            setup: self,
        };
        for _ in 0..group.setup.voters + group.setup.idle {
            group.prepare_member().await;
        }
        group
    }

    /// A running group, with every member ready.
    pub async fn start(self) -> Group {
        let mut group = self.prepare().await;
        group.start().await;
        group
    }
}

pub struct Group {
    pub members: Vec<Member>,
    pub network: Network,
    pub authority: Option<Authority>,
    pub birth: Birth,
    setup: Setup,
    dir: TempDir,
}

impl Index<usize> for Group {
    type Output = Member;

    fn index(&self, index: usize) -> &Member {
        &self.members[index]
    }
}

impl IndexMut<usize> for Group {
    fn index_mut(&mut self, index: usize) -> &mut Member {
        &mut self.members[index]
    }
}

impl Group {
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// One more member, not yet started.
    pub async fn prepare_member(&mut self) -> usize {
        let (index, group) = (self.members.len(), self.setup.name.clone());
        let name = format!("m{index}");
        let volume = self.dir().join(&name);
        fs::create_dir(&volume).unwrap();
        let (mut tls_dir, mut operator) = (None, Security::plaintext());
        if let Some(authority) = &self.authority {
            authority.issue_into(tls_dir.insert(volume.with_extension("tls")), member_names(&group, &name));
            operator = Security::from_pem(&group, authority.issue(vec![operator_name(&group)])).unwrap();
        }
        let proxy = if self.setup.proxied { Some(self.network.proxy(index).await) } else { None };
        self.members.push(Member {
            name,
            group,
            id: 0,
            host: self.network.host(index),
            proxy,
            volume,
            tls_dir,
            binary: self.setup.binary.clone(),
            flags: self.setup.flags.clone(),
            wrapper: self.setup.wrapper.clone(),
            sidecar: None,
            kv: None,
            operator,
            frozen: false,
            index,
            dir: self.dir.path().to_owned(),
            pids: self.network.pids(),
        });
        index
    }

    /// Starts the prepared members and bootstraps the group.
    pub async fn start(&mut self) {
        self.restart_all().await;
        self.birth = Birth {
            epoch: SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_micros() as u64,
            voters: self.members[..self.setup.voters].iter().map(|member| member.id).collect(),
            leader: self[0].id,
            leader_run: self[0].observe().await.run,
            heir_of: 0,
        };
        let introductions = (0..self.members.len()).map(|index| self.introduce(index));
        try_join_all(introductions).await.unwrap();
        join_all(self.members.iter().map(|member| member.status_until("it is ready", |status| status.ready)))
            .await;
        // On a busy machine the others may have given up on the first leader before it had begun.
        if self.leader().await != 0 {
            self.reconfigure(&(0..self.setup.voters).collect::<Vec<_>>()).await;
        }
    }

    /// Kills every sidecar, then starts them all.
    pub async fn restart_all(&mut self) {
        self.members.iter_mut().for_each(Member::kill);
        join_all(self.members.iter_mut().map(Member::start)).await;
    }

    pub async fn introduce(&self, index: usize) -> Result<(), Status> {
        let contacts = self.members.iter().filter(|member| member.id != 0).map(Member::contact).collect();
        let request = IntroduceRequest {
            id: self[index].id,
            birth: Some(self.birth.clone()),
            contacts,
            history_in_use: true,
        };
        eventually("it can be dialled", async || self[index].admin().await)
            .await
            .introduce(request)
            .await
            .map(drop)
    }

    /// Starts a prepared member and introduces it, without waiting for it to catch up.
    pub async fn join(&mut self, index: usize) {
        self[index].start().await;
        self.introduce(index).await.unwrap();
    }

    /// A new idle member.
    pub async fn add(&mut self) -> usize {
        let index = self.prepare_member().await;
        self.join(index).await;
        index
    }

    /// Starts the kv example on every member, and waits until all listen.
    pub async fn start_kv(&mut self, flags: &[&str]) {
        self.members.iter_mut().for_each(|member| member.spawn_kv(flags));
        join_all(self.members.iter().map(Member::kv)).await;
    }

    /// The member that leads its newest branch with a majority.
    pub async fn leader(&self) -> usize {
        self.leader_among(&(0..self.members.len()).collect::<Vec<_>>()).await
    }

    pub async fn leader_among(&self, candidates: &[usize]) -> usize {
        eventually("some member leads", async || {
            let seen = join_all(candidates.iter().map(|&index| self[index].try_observe())).await;
            let ranked =
                seen.iter().zip(candidates).filter_map(|(seen, &index)| Some((rank(seen.as_ref()?)?, index)));
            ranked.max().map(|(_, index)| index)
        })
        .await
    }

    /// The request that makes `voters` the cohort, led by the first of them, as sent to `leader`.
    pub async fn reconfiguration(&self, leader: usize, voters: &[usize]) -> ReconfigureRequest {
        ReconfigureRequest {
            epoch: self.birth.epoch,
            branch: self[leader].observe().await.newest_branch,
            voters: voters.iter().map(|&index| self[index].id).collect(),
            leader: self[voters[0]].id,
            leader_run: self[voters[0]].observe().await.run,
            retire: vec![],
            contacts: voters.iter().map(|&index| self[index].contact()).collect(),
            level: 0,
        }
    }

    /// Asks `leader` for one RECON, and returns the new branch without waiting for it.
    pub async fn reconfigure_at(&self, leader: usize, voters: &[usize]) -> Result<u64, Status> {
        let request = self.reconfiguration(leader, voters).await;
        let mut admin = self[leader].admin().await.ok_or_else(|| Status::unavailable("cannot dial"))?;
        Ok(admin.reconfigure(request).await?.into_inner().branch)
    }

    /// Makes `voters` the cohort, led by the first of them, and waits until it knows that it is.
    pub async fn reconfigure(&self, voters: &[usize]) {
        let accepted = async || self.reconfigure_at(self.leader().await, voters).await.ok();
        let branch = eventually("a leader takes the RECON", accepted).await;
        self[voters[0]].observe_until("its branch is valid", |seen| seen.branches[0].id == branch).await;
    }

    /// Raises the feature level to the latest, with the same voters and leader, as the planner would.
    pub async fn raise_level(&self) {
        let accepted = async || {
            let leader = self.leader().await;
            let seen = self[leader].observe().await;
            let request = ReconfigureRequest {
                voters: seen.branches.last()?.voters.clone(),
                level: seen.supported_level,
                ..self.reconfiguration(leader, &[leader]).await
            };
            Some(self[leader].admin().await?.reconfigure(request).await.ok()?.into_inner().branch)
        };
        let branch = eventually("a leader raises the level", accepted).await;
        for member in self.members.iter().filter(|member| member.sidecar.is_some()) {
            member.observe_until("the level has risen", |seen| seen.branches[0].id == branch).await;
        }
    }

    /// The committed commands, which must be the same on every running member.
    pub async fn history(&self) -> Vec<Bytes> {
        let running = self.members.iter().filter(|member| member.sidecar.is_some());
        let mut logs = join_all(running.map(async |member| member.app().history().await)).await;
        assert!(logs.windows(2).all(|pair| pair[0] == pair[1]), "the members' logs differ");
        logs.swap_remove(0).into_iter().map(|entry| entry.command).collect()
    }

    /// Panics if a process has ended by itself, or a member has found damage or divergence.
    pub async fn assert_sound(&mut self) {
        for member in &mut self.members {
            member.assert_no_exit();
            if let Some(seen) = member.try_observe().await {
                let conditions = &seen.status.as_ref().unwrap().conditions;
                let diverged = conditions.iter().any(|condition| condition.r#type == "StateDiverged");
                assert!(seen.state() == State::Active && !diverged, "{}: {conditions:?}", member.name);
            }
        }
    }
}

/// How recent a member's leadership is, if it leads with a majority.
fn rank(seen: &Observation) -> Option<(u64, u64)> {
    let branch = seen.branches.iter().find(|branch| branch.id == seen.newest_branch)?;
    (branch.leader == seen.id && branch.quorum && !branch.sealed).then_some((branch.generation, branch.round))
}

impl Drop for Group {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            return;
        }
        self.dir.disable_cleanup(true);
        for member in &self.members {
            for file in [format!("{}.log", member.name), format!("{}-kv.log", member.name)] {
                let Ok(log) = fs::read_to_string(self.dir().join(&file)) else { continue };
                let lines: Vec<_> = log.lines().collect();
                eprintln!("--- {file}\n{}", lines[lines.len().saturating_sub(12)..].join("\n"));
            }
        }
        eprintln!("--- the logs and volumes are kept in {}", self.dir().display());
    }
}
