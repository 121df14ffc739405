//! Combines the members' observations into one state of the group: which branch is the trunk's, who can
//! take a RECON, and how each member is. Everything else in the planner reads this, not the view.

use std::time::Duration;

use frappe_core::BACKLOG_LEVEL;

use crate::{
    AppState, Branch, BranchId, FIRST_LEVEL, Level, Member, MemberId, Observation, Ordinal, Spec, State,
    View, Volume, apps,
    memory::{Memory, Sample, Timing},
};

pub struct GroupState<'a> {
    pub spec: &'a Spec,
    pub view: &'a View,
    /// The members, in the order of their ordinals.
    pub members: Vec<MemberState<'a>>,
    /// The newest branch known to be on the trunk.
    pub trunk: Option<Branch>,
    pub leadership: Option<Leadership<'a>>,
    /// Each live branch as its own leader reports it. Only a leader knows who lags.
    pub led: Vec<&'a Branch>,
    /// The highest feature level of any live branch.
    pub level: Level,
    /// The group's apps use speculation.
    pub speculates: bool,
    /// The leader of the trunk's branch hears a majority.
    pub quorum: bool,
    /// No member that answers holds the history up to the trunk's branch.
    pub history_missing: bool,
    /// How long `quorum` has had its value.
    pub quorum_lasted: Duration,
    /// How long ago any member served, if one has been seen to in this epoch.
    pub unserved_for: Option<Duration>,
}

/// Which member leads an unsealed branch, with or without a majority.
pub struct Leadership<'a> {
    pub ordinal: Ordinal,
    pub observation: &'a Observation,
    /// The branch that it leads.
    pub branch: &'a Branch,
    /// The speculative branches from `branch` up to the trunk's.
    pub pending: Vec<&'a Branch>,
}

pub struct MemberState<'a> {
    /// What the host knows of it.
    pub host: &'a Member,
    /// What it says of itself, if it answered in this pass.
    pub observation: Option<&'a Observation>,
    /// The id by which the group may know it.
    pub id: Option<MemberId>,
    /// It answers as the member that it is recorded to be, in this epoch.
    pub active: bool,
    /// The leader hears it, or there is no leader to ask.
    pub reached: bool,
    /// It is active, and the leader, if there is one, hears it too.
    pub in_touch: bool,
    /// It is in touch, and holds the history up to now.
    pub has_state: bool,
    /// A leader says that it could not vote for the next entry.
    pub lagging: bool,
    /// It could vote for the next entry, if it has a vote or were given one.
    pub can_vote: bool,
    /// Its sidecar does not support the group's feature level, so it takes no part.
    pub too_old: bool,
    /// What its sidecar says of its app.
    pub app: AppState,
    /// Its host says that its app is ready, and its sidecar does not say otherwise.
    pub app_ready: bool,
    /// It is in touch, holds the state, and its app is ready.
    pub serving: bool,
    /// Why it can never vote again.
    pub broken: Option<&'static str>,
    /// It is retiring, retired, left behind or without a volume, so no RECON may give it a vote again.
    pub marked: bool,
    /// It was silent when this epoch began.
    pub left_behind: bool,
    /// It is a voter of the newest branch.
    pub votes: bool,
    pub leads: bool,
    pub timing: Timing,
}

impl<'a> GroupState<'a> {
    pub fn new(spec: &'a Spec, view: &'a View, memory: &mut Memory) -> Self {
        memory.forget_gone(view);
        let mut members: Vec<&Member> = view.members.iter().collect();
        members.sort_by_key(|member| member.ordinal);
        let active: Vec<(Ordinal, &Observation)> = (members.iter())
            .filter_map(|member| Some((member.ordinal, active_observation(view, member)?)))
            .collect();

        let seen = active
            .iter()
            .filter_map(|(_, observation)| observation.branches.first())
            .max_by_key(|b| b.generation);
        let trunk = memory.trunk(seen);
        let leadership = trunk.as_ref().and_then(|trunk| find_leadership(&active, trunk));
        // A cohort may agree among itself while all who hold the history before it are gone.
        let history_missing =
            trunk.as_ref().zip(seen).is_some_and(|(trunk, seen)| seen.generation < trunk.generation);
        let quorum = !history_missing
            && trunk.as_ref().is_some_and(|trunk| {
                branch_reports(&active, trunk.id).any(|branch| branch.leader.is_some() && branch.quorum)
            });
        let quorum_lasted = memory.quorum(quorum, view.now);

        let pending = leadership.iter().flat_map(|leadership| leadership.pending.iter().copied());
        let live: Vec<&Branch> = trunk.iter().chain(pending).collect();
        let led = live.iter().filter_map(|branch| leaders_report(&active, branch.id)).collect();
        let level = live.iter().map(|branch| branch.level).fold(FIRST_LEVEL, Level::max);

        let mut group = Self {
            spec,
            view,
            members: Vec::new(),
            trunk,
            leadership,
            led,
            level,
            speculates: memory.speculates(view),
            quorum,
            history_missing,
            quorum_lasted,
            unserved_for: None,
        };
        group.members = members.into_iter().map(|member| group.member_state(member, memory)).collect();
        group.unserved_for = memory.unserved_for(group.members.iter().any(|member| member.serving), view.now);
        group
    }

    fn member_state(&self, member: &'a Member, memory: &mut Memory) -> MemberState<'a> {
        let observation = self.view.observations.get(&member.ordinal);
        let too_old =
            observation.is_some_and(|observation| observation.supported_level.max(FIRST_LEVEL) < self.level);
        let answer = active_observation(self.view, member).filter(|_| !too_old);
        let id = member.id.or(observation
            .filter(|observation| observation.state == State::Active)
            .map(|observation| observation.id));
        let among = |ids: &[MemberId]| id.is_some_and(|id| ids.contains(&id));
        let leads = self.leadership.as_ref().is_some_and(|leadership| leadership.ordinal == member.ordinal);
        let reached =
            leads || self.leadership.as_ref().is_none_or(|leadership| among(&leadership.observation.reaches));
        let in_touch = answer.is_some() && reached;
        let has_state = in_touch && answer.is_some_and(|observation| observation.ready);
        let app = answer.map(|observation| observation.app).unwrap_or_default();
        let app_ready = apps::is_ready(member, app);
        let serving = has_state && app_ready;
        let lagging = self.led.iter().any(|branch| among(&branch.lagging));
        // Only a leader knows whether a voter without the state is keeping up.
        let votes_without_state = self.level >= BACKLOG_LEVEL && !self.led.is_empty();
        let keeps_up = !lagging && (has_state || votes_without_state);
        let can_vote = in_touch && keeps_up && answer.is_some_and(|observation| !observation.impaired);
        let broken = match observation {
            // An older sidecar may mistake an intact volume of a later level for a damaged one.
            _ if too_old => None,
            Some(observation) if observation.state == State::Damaged => Some("its volume is damaged"),
            Some(observation) if member.id.is_some_and(|id| id != observation.id) => {
                Some("its volume was wiped")
            }
            _ => None,
        };
        let left_behind = self.view.record.as_ref().is_some_and(|record| among(&record.left_behind));
        let marked = member.retiring
            || left_behind
            || member.volume == Volume::Lost
            || self.trunk.as_ref().is_some_and(|trunk| among(&trunk.retired))
            || answer.is_some_and(|observation| observation.retired);
        let votes = among(self.voters());
        let silence = self
            .leadership
            .as_ref()
            .zip(id)
            .and_then(|(leadership, id)| leadership.observation.silences.get(&id));
        let sample = Sample {
            answer,
            in_touch,
            silence: silence.copied().unwrap_or_default(),
            serving,
            only_listens: has_state && apps::only_listens(member, app),
            process: member.process,
            has_problem: member.problem.is_some(),
            behind: self.quorum && votes && in_touch && !keeps_up,
            slows_writers: id.is_some() && self.led.iter().any(|branch| branch.slowed_for == id),
        };
        let timing = memory.member(member.ordinal, self.view.now, sample);
        MemberState {
            host: member,
            observation,
            id,
            active: answer.is_some(),
            reached,
            in_touch,
            has_state,
            lagging,
            can_vote,
            too_old,
            app,
            app_ready,
            serving,
            broken,
            marked,
            left_behind,
            votes,
            leads,
            timing,
        }
    }

    /// The voters of the newest branch.
    pub fn voters(&self) -> &[MemberId] {
        match (&self.leadership, &self.trunk, self.view.bootstrap()) {
            (Some(leadership), ..) => &leadership.branch.voters,
            (None, Some(trunk), _) => &trunk.voters,
            (None, None, Some(bootstrap)) => &bootstrap.voters,
            (None, None, None) => &[],
        }
    }

    /// The voters without a majority of whom nothing commits.
    pub fn trunk_voters(&self) -> &[MemberId] {
        self.cohorts().next().unwrap_or(self.voters())
    }

    /// The names of the members that pass the test, if any does.
    pub fn names_where(&self, test: impl Fn(&MemberState) -> bool) -> Option<String> {
        Some(names(self.members.iter().filter(|member| test(member)))).filter(|names| !names.is_empty())
    }

    /// The voters of each live branch.
    pub fn cohorts(&self) -> impl Iterator<Item = &[MemberId]> {
        let pending = self.leadership.iter().flat_map(|leadership| leadership.pending.iter().copied());
        self.trunk.iter().chain(pending).map(|branch| &branch.voters[..])
    }

    /// The member has been out of touch for long enough to lose its vote.
    pub fn is_overdue(&self, member: &MemberState) -> bool {
        !member.in_touch && member.timing.out_of_touch >= self.spec.move_vote_after
    }

    /// The member is a voter that has been too far behind to vote for long enough to lose its vote.
    pub fn is_behind(&self, member: &MemberState) -> bool {
        member.timing.behind.is_some_and(|lasted| lasted >= self.spec.move_vote_after)
    }

    /// The trunk's branch is the newest, and its leader answers and has a majority.
    pub fn settled(&self) -> bool {
        self.quorum
            && self
                .leadership
                .as_ref()
                .is_some_and(|leadership| leadership.pending.is_empty() && leadership.branch.quorum)
    }
}

impl<'a> MemberState<'a> {
    pub fn ordinal(&self) -> Ordinal {
        self.host.ordinal
    }

    pub fn name(&self) -> &'a str {
        &self.host.name
    }

    pub fn is_among(&self, ids: &[MemberId]) -> bool {
        self.id.is_some_and(|id| ids.contains(&id))
    }

    /// It may be named in a RECON: it has just answered, and is not on its way out for good.
    pub fn may_be_named(&self) -> bool {
        self.active && !self.marked && self.host.id.is_some() && (self.in_touch || self.votes)
    }

    /// Its observation, unless it can never take part in this epoch.
    pub fn usable_observation(&self) -> Option<&'a Observation> {
        self.observation.filter(|_| self.broken.is_none() && !self.left_behind && !self.too_old)
    }

    /// Says whether its volume is damaged, wiped or gone, if it is any of those.
    pub fn volume_failure(&self) -> Option<&'static str> {
        self.broken.or((self.host.volume == Volume::Lost).then_some("its volume is gone"))
    }

    /// It is idle, and has never been seen to serve.
    pub fn is_newcomer(&self) -> bool {
        !self.votes && !self.timing.has_served
    }

    /// It has yet to join, or is just joining.
    pub fn is_new(&self) -> bool {
        let joining = self.observation.is_some_and(|observation| observation.state == State::Blank)
            || (self.active && !self.in_touch && !self.timing.lapsed);
        !self.votes && (self.id.is_none() || joining)
    }
}

pub fn names<'a>(members: impl IntoIterator<Item = &'a MemberState<'a>>) -> String {
    members.into_iter().map(MemberState::name).collect::<Vec<_>>().join(", ")
}

fn active_observation<'a>(view: &'a View, member: &Member) -> Option<&'a Observation> {
    let epoch = view.bootstrap()?.epoch;
    view.observations.get(&member.ordinal).filter(|observation| {
        observation.state == State::Active
            && member.id.is_none_or(|id| id == observation.id)
            && observation.epoch() == epoch
    })
}

/// What each member says of one branch.
fn branch_reports<'a>(
    active: &[(Ordinal, &'a Observation)],
    id: BranchId,
) -> impl Iterator<Item = &'a Branch> {
    active.iter().flat_map(|(_, observation)| &observation.branches).filter(move |branch| branch.id == id)
}

/// What the latest leader of one branch says of it.
fn leaders_report<'a>(active: &[(Ordinal, &'a Observation)], id: BranchId) -> Option<&'a Branch> {
    let claims = active.iter().filter_map(|&(_, observation)| {
        observation.branches.iter().find(|branch| branch.id == id && branch.leader == Some(observation.id))
    });
    claims.max_by_key(|branch| branch.round)
}

/// Several members may believe that they lead. A leader that commits on the trunk is preferred to all
/// others, because any speculative branch under it is about to be found dead.
fn find_leadership<'a>(active: &[(Ordinal, &'a Observation)], trunk: &Branch) -> Option<Leadership<'a>> {
    let claims = active.iter().flat_map(|&(ordinal, observation)| {
        observation.branches.iter().filter_map(move |branch| {
            let deposed = || {
                !branch.quorum && branch_reports(active, branch.id).any(|other| other.round > branch.round)
            };
            if branch.leader != Some(observation.id) || branch.sealed || deposed() {
                return None;
            }
            Some(Leadership {
                ordinal,
                observation,
                branch,
                pending: path_to_trunk(observation, branch, trunk)?,
            })
        })
    });
    claims.max_by_key(|Leadership { branch, pending, .. }| {
        (branch.quorum && pending.is_empty(), branch.quorum, branch.generation, branch.round)
    })
}

/// The branches from `branch` up to but without `trunk`, if `branch` descends from `trunk`.
fn path_to_trunk<'a>(
    observation: &'a Observation,
    mut branch: &'a Branch,
    trunk: &Branch,
) -> Option<Vec<&'a Branch>> {
    let mut chain = Vec::new();
    for _ in 0..observation.branches.len() {
        if branch.id == trunk.id {
            return Some(chain);
        }
        chain.push(branch);
        branch = observation.branches.iter().find(|parent| parent.id == branch.parent)?;
    }
    None
}
