//! Puts the members' partial accounts together: which branch is the trunk's, who can take a RECON,
//! and how each member is. Everything else in the planner reads this, not the view.

use std::time::Duration;

use frappe_core::BACKLOG_LEVEL;

use crate::{
    Branch, FIRST_LEVEL, Heard, Id, Level, Member, Process, Serial, Spec, State, View, Volume,
    memory::{Memory, Sighting, Times},
};

pub struct Picture<'a> {
    pub spec: &'a Spec,
    pub view: &'a View,
    /// In the order of their numbers.
    pub facts: Vec<Fact<'a>>,
    /// The newest branch known to be on the trunk.
    pub trunk: Option<Branch>,
    pub lead: Option<Lead<'a>>,
    /// Each live branch as its own leader tells it. Only a leader knows who lags.
    pub led: Vec<&'a Branch>,
    /// The highest feature level of any live branch.
    pub level: Level,
    /// The group's apps use speculation.
    pub speculates: bool,
    /// The leader of the trunk's branch hears a majority.
    pub quorum: bool,
    /// No member that answers holds the history up to the trunk's branch.
    pub stranded: bool,
    /// How long `quorum` has had its value.
    pub quorum_lasted: Duration,
}

/// The member that leads an unsealed branch, with or without a majority.
pub struct Lead<'a> {
    pub serial: Serial,
    pub heard: &'a Heard,
    /// The branch that it leads.
    pub branch: &'a Branch,
    /// The speculative branches from `branch` up to the trunk's.
    pub pending: Vec<&'a Branch>,
}

pub struct Fact<'a> {
    pub member: &'a Member,
    pub heard: Option<&'a Heard>,
    /// The id by which the group may know it.
    pub id: Option<Id>,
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
    /// It is in touch, holds the state, and its app is ready.
    pub serving: bool,
    /// Why it can never vote again.
    pub broken: Option<&'static str>,
    /// Something irreversible says that it is never to be named again.
    pub marked: bool,
    /// It was silent when this epoch began.
    pub left_behind: bool,
    /// It is a voter of the newest branch.
    pub votes: bool,
    pub leads: bool,
    pub times: Times,
}

impl<'a> Picture<'a> {
    pub fn new(spec: &'a Spec, view: &'a View, memory: &mut Memory) -> Self {
        memory.forget_gone(view);
        let mut members: Vec<&Member> = view.members.iter().collect();
        members.sort_by_key(|member| member.serial);
        let active: Vec<(Serial, &Heard)> = (members.iter())
            .filter_map(|member| Some((member.serial, active_answer(view, member)?)))
            .collect();

        let seen = active.iter().filter_map(|(_, heard)| heard.branches.first()).max_by_key(|b| b.generation);
        let trunk = memory.trunk(seen);
        let lead = trunk.as_ref().and_then(|trunk| find_lead(&active, trunk));
        // A cohort may agree among itself while all who hold the history before it are gone.
        let stranded =
            trunk.as_ref().zip(seen).is_some_and(|(trunk, seen)| seen.generation < trunk.generation);
        let quorum = !stranded
            && trunk.as_ref().is_some_and(|trunk| {
                accounts(&active, trunk.id).any(|branch| branch.leader.is_some() && branch.quorum)
            });
        let quorum_lasted = memory.quorum(quorum, view.now);

        let pending = lead.iter().flat_map(|lead| lead.pending.iter().copied());
        let live: Vec<&Branch> = trunk.iter().chain(pending).collect();
        let led = live.iter().filter_map(|branch| leaders_account(&active, branch.id)).collect();
        let level = live.iter().map(|branch| branch.level).fold(FIRST_LEVEL, Level::max);

        let mut picture = Self {
            spec,
            view,
            facts: Vec::new(),
            trunk,
            lead,
            led,
            level,
            speculates: memory.speculates(view),
            quorum,
            stranded,
            quorum_lasted,
        };
        picture.facts = members.into_iter().map(|member| picture.judge(member, memory)).collect();
        picture
    }

    fn judge(&self, member: &'a Member, memory: &mut Memory) -> Fact<'a> {
        let heard = self.view.heard.get(&member.serial);
        let too_old = heard.is_some_and(|heard| heard.supported_level.max(FIRST_LEVEL) < self.level);
        let answer = active_answer(self.view, member).filter(|_| !too_old);
        let id = member.id.or(heard.filter(|heard| heard.state == State::Active).map(|heard| heard.id));
        let among = |ids: &[Id]| id.is_some_and(|id| ids.contains(&id));
        let leads = self.lead.as_ref().is_some_and(|lead| lead.serial == member.serial);
        let reached = leads || self.lead.as_ref().is_none_or(|lead| among(&lead.heard.reaches));
        let in_touch = answer.is_some() && reached;
        let has_state = in_touch && answer.is_some_and(|heard| heard.ready);
        let serving = has_state && member.app_ready;
        let lagging = self.led.iter().any(|branch| among(&branch.lagging));
        // Only a leader knows whether a voter without the state is keeping up.
        let votes_without_state = self.level >= BACKLOG_LEVEL && !self.led.is_empty();
        let keeps_up = !lagging && (has_state || votes_without_state);
        let can_vote = in_touch && keeps_up && answer.is_some_and(|heard| !heard.impaired);
        let broken = match heard {
            // An older sidecar may take a sound volume of a later level for a damaged one.
            _ if too_old => None,
            Some(heard) if heard.state == State::Damaged => Some("its volume is damaged"),
            Some(heard) if member.id.is_some_and(|id| id != heard.id) => Some("its volume was wiped"),
            _ => None,
        };
        let left_behind = self.view.record.as_ref().is_some_and(|record| among(&record.left_behind));
        let marked = member.retiring
            || left_behind
            || member.volume == Volume::Lost
            || self.trunk.as_ref().is_some_and(|trunk| among(&trunk.retired))
            || answer.is_some_and(|heard| heard.retired);
        let votes = among(self.voters());
        let silence = self.lead.as_ref().zip(id).and_then(|(lead, id)| lead.heard.silences.get(&id));
        let sighting = Sighting {
            answer,
            in_touch,
            silence: silence.copied().unwrap_or_default(),
            serving,
            absent: member.process == Process::Absent && member.problem.is_none(),
            behind: self.quorum && votes && in_touch && !keeps_up,
            slows_writers: id.is_some() && self.led.iter().any(|branch| branch.slowed_for == id),
        };
        let times = memory.member(member.serial, self.view.now, sighting);
        Fact {
            member,
            heard,
            id,
            active: answer.is_some(),
            reached,
            in_touch,
            has_state,
            lagging,
            can_vote,
            too_old,
            serving,
            broken,
            marked,
            left_behind,
            votes,
            leads,
            times,
        }
    }

    /// The voters of the newest branch.
    pub fn voters(&self) -> &[Id] {
        match (&self.lead, &self.trunk, self.view.birth()) {
            (Some(lead), ..) => &lead.branch.voters,
            (None, Some(trunk), _) => &trunk.voters,
            (None, None, Some(birth)) => &birth.voters,
            (None, None, None) => &[],
        }
    }

    /// The voters without a majority of whom nothing commits.
    pub fn trunk_voters(&self) -> &[Id] {
        self.cohorts().next().unwrap_or(self.voters())
    }

    /// The names of the members that pass the test, if any does.
    pub fn those(&self, test: impl Fn(&Fact) -> bool) -> Option<String> {
        Some(names(self.facts.iter().filter(|fact| test(fact)))).filter(|names| !names.is_empty())
    }

    /// The voters of each live branch.
    pub fn cohorts(&self) -> impl Iterator<Item = &[Id]> {
        let pending = self.lead.iter().flat_map(|lead| lead.pending.iter().copied());
        self.trunk.iter().chain(pending).map(|branch| &branch.voters[..])
    }

    /// The member has been out of touch for long enough to lose its vote.
    pub fn is_overdue(&self, fact: &Fact) -> bool {
        !fact.in_touch && fact.times.out_of_touch >= self.spec.move_vote_after
    }

    /// The member is a voter that has been too far behind to vote for long enough to lose its vote.
    pub fn is_behind(&self, fact: &Fact) -> bool {
        fact.times.behind.is_some_and(|lasted| lasted >= self.spec.move_vote_after)
    }

    /// The trunk's branch is the newest, and its leader answers and has a majority.
    pub fn settled(&self) -> bool {
        self.quorum && self.lead.as_ref().is_some_and(|lead| lead.pending.is_empty() && lead.branch.quorum)
    }
}

impl<'a> Fact<'a> {
    pub fn serial(&self) -> Serial {
        self.member.serial
    }

    pub fn name(&self) -> &'a str {
        &self.member.name
    }

    pub fn is_among(&self, ids: &[Id]) -> bool {
        self.id.is_some_and(|id| ids.contains(&id))
    }

    /// It may be named in a RECON: it has just answered, and is not on its way out for good.
    pub fn nameable(&self) -> bool {
        self.active && !self.marked && self.member.id.is_some() && (self.in_touch || self.votes)
    }

    /// Its answer, if it could be part of this epoch.
    pub fn sound_answer(&self) -> Option<&'a Heard> {
        self.heard.filter(|_| self.broken.is_none() && !self.left_behind && !self.too_old)
    }

    /// Whether its volume is damaged, wiped or gone, in words.
    pub fn ruin(&self) -> Option<&'static str> {
        self.broken.or((self.member.volume == Volume::Lost).then_some("its volume is gone"))
    }

    /// It is idle, and has never been seen to serve.
    pub fn is_newcomer(&self) -> bool {
        !self.votes && !self.times.has_served
    }

    /// It has yet to join, or is just joining.
    pub fn is_new(&self) -> bool {
        let joining = self.heard.is_some_and(|heard| heard.state == State::Blank)
            || (self.active && !self.in_touch && !self.times.lapsed);
        !self.votes && (self.id.is_none() || joining)
    }
}

pub fn names<'a>(facts: impl IntoIterator<Item = &'a Fact<'a>>) -> String {
    facts.into_iter().map(Fact::name).collect::<Vec<_>>().join(", ")
}

fn active_answer<'a>(view: &'a View, member: &Member) -> Option<&'a Heard> {
    let epoch = view.birth()?.epoch;
    view.heard.get(&member.serial).filter(|heard| {
        heard.state == State::Active && member.id.is_none_or(|id| id == heard.id) && heard.epoch() == epoch
    })
}

/// What each member says of one branch.
fn accounts<'a>(active: &[(Serial, &'a Heard)], id: u64) -> impl Iterator<Item = &'a Branch> {
    active.iter().flat_map(|(_, heard)| &heard.branches).filter(move |branch| branch.id == id)
}

/// What the latest leader of one branch says of it.
fn leaders_account<'a>(active: &[(Serial, &'a Heard)], id: u64) -> Option<&'a Branch> {
    let claims = active.iter().filter_map(|&(_, heard)| {
        heard.branches.iter().find(|branch| branch.id == id && branch.leader == Some(heard.id))
    });
    claims.max_by_key(|branch| branch.round)
}

/// Several members may believe that they lead. One that commits on the trunk beats all others,
/// because any speculative branch under it is about to be found dead.
fn find_lead<'a>(active: &[(Serial, &'a Heard)], trunk: &Branch) -> Option<Lead<'a>> {
    let claims = active.iter().flat_map(|&(serial, heard)| {
        heard.branches.iter().filter_map(move |branch| {
            let deposed =
                || !branch.quorum && accounts(active, branch.id).any(|other| other.round > branch.round);
            if branch.leader != Some(heard.id) || branch.sealed || deposed() {
                return None;
            }
            Some(Lead { serial, heard, branch, pending: descent(heard, branch, trunk)? })
        })
    });
    claims.max_by_key(|Lead { branch, pending, .. }| {
        (branch.quorum && pending.is_empty(), branch.quorum, branch.generation, branch.round)
    })
}

/// The branches from `branch` up to but without `trunk`, if it descends from that.
fn descent<'a>(heard: &'a Heard, mut branch: &'a Branch, trunk: &Branch) -> Option<Vec<&'a Branch>> {
    let mut chain = Vec::new();
    for _ in 0..heard.branches.len() {
        if branch.id == trunk.id {
            return Some(chain);
        }
        chain.push(branch);
        branch = heard.branches.iter().find(|parent| parent.id == branch.parent)?;
    }
    None
}
