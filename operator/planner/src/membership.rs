//! Plans the group's membership: which members to add, and which are to leave.
//!
//! Leaving has three stages. First it is only an intention, worked out anew on each pass, which
//! brings in a replacement and lapses if its cause does. Once the replacement holds the state and its
//! app is ready, the claim is marked, for good. After a RECON has retired the member, it is deleted.
//! The last two stages are in [`crate::removal`].

use std::{collections::BTreeMap, fmt, time::Duration};

use frappe_core::mutants::{Mutant, broken};

use crate::{
    Action, AppState, MAX_MEMBERS, Node, Ordinal, Policy, Process, Step, Volume, cohort, epoch, removal,
    rollout,
    state::{GroupState, MemberState},
};

/// How long a change waits for a new member that makes no progress, so as to be one RECON, before it
/// goes on with the others. It allows for pulling an image. The old member that the new one stands in
/// for stays, however long that takes.
pub const PROGRESS_TIMEOUT: Duration = Duration::from_secs(120);

/// How long a change waits for a member that the host refuses, for a reason that another node would not cure.
const PLACEMENT_TIMEOUT: Duration = Duration::from_secs(10);

/// How long shrinking waits for a member that has stopped serving, before that member is the first to go.
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    Broken(&'static str),
    LostClaim,
    LeftBehind,
    Evacuated,
    Requested,
    Storage,
    Cordoned,
    Dead,
    Surplus,
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Broken(why) => why,
            Self::LostClaim => "its volume is gone",
            Self::LeftBehind => "it did not answer when the epoch began",
            Self::Evacuated => "its immediate replacement was asked for",
            Self::Requested => "its replacement was asked for",
            Self::Storage => "the storage settings have changed",
            Self::Cordoned => "its volume is tied to a cordoned node",
            Self::Dead => "it has been out of touch for too long",
            Self::Surplus => "it is no longer needed",
        })
    }
}

pub struct MembershipPlan {
    pub leaving: BTreeMap<Ordinal, Cause>,
    /// The spec's replicas, and perhaps a spare to hold a vote while voters restart or are evicted, a member
    /// for a better spread, or the stand-ins of an outage.
    pub wanted: usize,
    /// Such a member is wanted, or has yet to leave. This is only for the report.
    pub has_spare: bool,
    /// Some members are outdated, and the spec asks that they stay so for now.
    pub rollout_paused: bool,
    /// The member beyond the spec's replicas is there to improve the spread.
    rebalancing: bool,
    /// Members are about to join or to be marked, and a RECON now would need a second one after it.
    pub changing: bool,
    /// Newcomers are fetching the state or starting their apps, and a planned change waits for them.
    pub preparing: bool,
    /// A newcomer needs a ready app, because those that it stands in for have one.
    needs_app: bool,
    /// Members are wanted that the host cannot provide.
    pub stuck: bool,
    pub steps: Vec<Step>,
}

impl MembershipPlan {
    pub fn new(group: &GroupState, policy: &dyn Policy, rebalancing: bool) -> Self {
        let mut membership = Self {
            leaving: group.members.iter().filter_map(|f| Some((f.ordinal(), cause(group, f)?))).collect(),
            wanted: group.spec.replicas,
            has_spare: false,
            rollout_paused: false,
            rebalancing,
            changing: false,
            preparing: false,
            needs_app: false,
            stuck: false,
            steps: Vec::new(),
        };
        membership.rollout_paused = rollout::is_paused(group, &membership);
        membership.wanted += usize::from(rebalancing || membership.needs_spare(group));
        let for_speculation = membership.wanted_for_speculation(group);
        membership.wanted = membership.wanted.max(for_speculation);
        membership.shrink(group, policy);
        membership.grow(group, for_speculation);
        membership.await_newcomers(group);

        let marks = removal::marks(group, &membership);
        membership.changing |= !marks.is_empty();
        membership.steps.extend(marks);
        let deletions = removal::deletions(group, &membership);
        membership.steps.extend(deletions);
        membership
    }

    pub fn leaves(&self, member: &MemberState) -> bool {
        self.leaving.contains_key(&member.ordinal())
    }

    pub fn staying<'a>(&self, group: &'a GroupState) -> impl Iterator<Item = &'a MemberState<'a>> {
        group.members.iter().filter(|member| !self.leaves(member))
    }

    /// The member is to give up its vote without waiting until its replacement holds the state.
    pub fn evacuates(&self, member: &MemberState) -> bool {
        if broken(Mutant::PlannedChangeHurries) {
            return self.leaves(member);
        }
        matches!(self.leaving.get(&member.ordinal()), Some(Cause::Evacuated | Cause::LostClaim))
    }

    /// The member could take the place of a healthy one, and the group would lose nothing by it.
    pub fn is_prepared(&self, member: &MemberState) -> bool {
        member.has_state && member.can_vote && (member.app_ready || !self.needs_app)
    }

    /// A member that stays is fetching history from this one, and might have to begin again without it.
    pub fn is_source(&self, group: &GroupState, member: &MemberState) -> bool {
        member.id.is_some()
            && member.volume_failure().is_none()
            && self.staying(group).any(|other| other.timing.source == member.id)
    }

    /// This member has log that the archive lacks, and no member that stays has it.
    pub fn is_kept_for_archive(&self, group: &GroupState, member: &MemberState) -> bool {
        let has_log = |member: &MemberState| {
            member.active && member.observation.is_some_and(|observation| observation.has_log_for_archive)
        };
        has_log(member) && !self.staying(group).any(has_log)
    }

    /// How many members must stay for a leader without its majority to name a speculative cohort.
    /// It is 0 unless there is such a leader and the group's apps speculate.
    fn wanted_for_speculation(&self, group: &GroupState) -> usize {
        let leader_is_alone = group.leadership.as_ref().is_some_and(|leadership| !leadership.branch.quorum);
        if group.quorum || !leader_is_alone || !group.speculates {
            return 0;
        }
        let lost = self.staying(group).filter(|member| group.is_overdue(member) && !member.is_new());
        let leaving_but_usable = group
            .members
            .iter()
            .filter(|member| self.leaves(member) && member.may_be_named() && member.in_touch);
        (lost.count() + group.spec.cohort_size(group.voters().len()))
            .saturating_sub(leaving_but_usable.count())
    }

    fn needs_spare(&self, group: &GroupState) -> bool {
        let replicas = group.spec.replicas;
        let must_step_aside = |member: &MemberState| {
            let restarts = member.host.outdated && !self.rollout_paused;
            member.id.is_some() && (restarts || member.host.node == Node::Cordoned)
        };
        group.view.record.is_some()
            && group.spec.cohort_size(replicas) == replicas
            && self.staying(group).any(must_step_aside)
    }

    /// Chooses the surplus members. It keeps the healthy ones first, then those that the policy prefers,
    /// then the oldest.
    fn shrink(&mut self, group: &GroupState, policy: &dyn Policy) {
        let staying: Vec<&MemberState> = self.staying(group).collect();
        if staying.len() <= self.wanted {
            return;
        }
        let rank = |member: &MemberState| {
            let MemberState { host, serving, in_touch, has_state, .. } = member;
            let unasked = group.spec.leader.as_ref() != Some(&host.name);
            let unplaced = host.process == Process::Unschedulable;
            let health =
                (member.id.is_none(), !in_touch, !has_state, !serving, unplaced, host.node != Node::Up);
            // To keep the spare of a paused rollout in place of an outdated member would be to update one more.
            (health, self.rollout_paused.then_some((host.reverted, !host.outdated)), unasked)
        };
        let kept = cohort::choose(policy, &staying, self.wanted, rank);
        let recovering = staying.iter().enumerate().any(|(older, member)| {
            // The youngest members of a change that was called off have nothing to recover from.
            let called_off = member.is_newcomer() && older >= self.wanted;
            member.id.is_some() && !called_off && is_recovering(group, member)
        });
        for member in
            staying.iter().filter(|member| !kept.iter().any(|kept| kept.ordinal() == member.ordinal()))
        {
            if member.id.is_some() && (recovering || !group.quorum) {
                self.changing = true;
            } else {
                self.leaving.insert(member.ordinal(), Cause::Surplus);
            }
        }
    }

    fn grow(&mut self, group: &GroupState, for_speculation: usize) {
        let view = group.view;
        let missing = self.wanted.saturating_sub(self.staying(group).count());
        let room = if view.no_room.is_some() { 0 } else { MAX_MEMBERS.saturating_sub(view.members.len()) };
        // Without a quorum a new member cannot replace another, nor be got rid of again. But a new
        // epoch needs usable members to hold its history, and speculation needs a cohort.
        let none_usable = epoch::wanted(group).is_some()
            && group.members.iter().all(|member| {
                member.volume_failure().is_some()
                    || member.left_behind
                    || (member.id.is_some() && member.observation.is_none())
            });
        if view.record.is_none() || group.quorum || none_usable {
            let replaced = group.members.iter().filter_map(|member| {
                let cause = self.leaving.get(&member.ordinal()).filter(|cause| **cause != Cause::Surplus)?;
                Some(format!("adding a member in place of {}: {cause}", member.name()))
            });
            let spare = self.wanted > group.spec.replicas;
            let growth =
                (self.wanted - missing + 1..=self.wanted).map(|nth| match spare && nth == self.wanted {
                    true if self.rebalancing => {
                        "adding a member, to spread the group over more nodes or zones".to_owned()
                    }
                    true => "adding a spare member, to hold a vote while others restart or move".to_owned(),
                    false => format!("adding member {nth} of {}", group.spec.replicas),
                });
            let reasons =
                replaced.clone().chain(growth.skip(replaced.clone().count())).take(missing.min(room));
            let creations =
                (view.next_ordinal..).zip(reasons).map(|(n, why)| Step::new(Action::Create(n), why));
            self.steps.extend(creations);
        } else {
            let stand_ins = for_speculation.saturating_sub(self.staying(group).count());
            let reason = "adding a member, so that speculation can go on without the quorum";
            let ordinals = (view.next_ordinal..).take(stand_ins.min(room));
            self.steps.extend(ordinals.map(|ordinal| Step::new(Action::Create(ordinal), reason)));
        }
        let new: Vec<&MemberState> = self.staying(group).filter(|member| member.is_new()).collect();
        let awaited = |member: &&MemberState| {
            // The time that it has spent waiting for a node does not count.
            let starting = member.timing.out_of_touch.min(member.timing.not_serving);
            !has_no_place(group, member) && !member.too_old && starting < PROGRESS_TIMEOUT
        };
        let coming = !self.steps.is_empty() || new.iter().any(awaited);
        self.changing |= coming;
        self.stuck = !coming && (missing > 0 || !new.is_empty());
    }

    fn await_newcomers(&mut self, group: &GroupState) {
        // With nobody leaving, newcomers share the work of the voters or take their votes for a while.
        let is_relieved =
            |member: &MemberState| if self.leaving.is_empty() { member.votes } else { self.leaves(member) };
        // An app that hangs may go on at any moment, so it is not traded for one that has never worked.
        let has_app = |member: &MemberState| {
            member.app_ready || matches!(member.app, AppState::Silent | AppState::Stuck)
        };
        self.needs_app = group.members.iter().any(|member| is_relieved(member) && has_app(member));
        let preparing = self.staying(group).any(|member| {
            member.is_newcomer()
                && member.id.is_some()
                && !self.is_prepared(member)
                && !member.host.outdated
                && member.timing.no_progress < PROGRESS_TIMEOUT
        });
        self.preparing = preparing;
    }
}

/// The member does not serve, but may soon. One that waits for its volume to follow it to another node gets as
/// long as any silent member does.
fn is_recovering(group: &GroupState, member: &MemberState) -> bool {
    let timing = member.timing;
    let is_starting = member.host.problem.is_none()
        && timing.running < RECOVERY_TIMEOUT
        && timing.not_serving < group.spec.replace_after;
    !member.serving
        && member.host.node != Node::Down
        && !has_no_place(group, member)
        && (timing.not_serving < RECOVERY_TIMEOUT || is_starting)
}

/// The host has tried to place this member, and could not.
pub fn is_unplaced(member: &MemberState) -> bool {
    let refused = member.host.process == Process::Absent && member.host.problem.is_some();
    (refused || member.host.process == Process::Unschedulable)
        && member.timing.out_of_touch >= PLACEMENT_TIMEOUT
}

/// The same, and there is no reason to wait any longer for an autoscaler to add a node.
pub fn has_no_place(group: &GroupState, member: &MemberState) -> bool {
    is_unplaced(member)
        && (member.host.problem.is_some() || member.timing.unplaced >= group.spec.wait_for_node)
}

/// Why the member is to be replaced, if it is.
pub fn cause(group: &GroupState, member: &MemberState) -> Option<Cause> {
    let host = member.host;
    let overdue = |lasted: Duration| lasted >= group.spec.replace_after.max(group.spec.move_vote_after);
    let dead = !member.in_touch
        && overdue(member.timing.out_of_touch)
        && match member.id {
            // An outage of the whole group, or of the operator's network, does not count against a
            // member.
            Some(_) => group.quorum && overdue(group.quorum_lasted),
            // Unless its node is at fault, its replacement would fare no better.
            None => host.node == Node::Down,
        };
    let causes = [
        member.broken.map(Cause::Broken),
        (host.volume == Volume::Lost).then_some(Cause::LostClaim),
        member.left_behind.then_some(Cause::LeftBehind),
        group.spec.replace_now.contains(&host.name).then_some(Cause::Evacuated),
        group.spec.replace.contains(&host.name).then_some(Cause::Requested),
        (host.volume == Volume::Outdated).then_some(Cause::Storage),
        (host.pinned && host.node == Node::Cordoned).then_some(Cause::Cordoned),
        dead.then_some(Cause::Dead),
        member.marked.then_some(Cause::Surplus),
    ];
    causes.into_iter().flatten().next()
}
