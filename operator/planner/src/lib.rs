//! Decides the next steps for a group, with no I/O.
//!
//! The planner keeps no plan. Each call compares what is wanted with what was just seen and returns
//! the steps that can be taken now, so it may be killed after any step, and two may run at once.
//! Time comes in with the view, and all that is remembered is how long things have lasted.
//!
//! ```text
//!  create → start → record id → introduce → catch up → (vote, by RECON)
//!         → mark → retire, by RECON → delete
//! ```
//!
//! Safety never rests on a view being fresh. A volume is deleted only on facts that stay true once
//! true: either its id was never recorded, which the host checks as it deletes, or the trunk has
//! retired that id and a majority of the cohort durably holds the history.

mod apps;
mod bootstrap;
mod cohort;
mod epoch;
mod fitness;
mod level;
mod membership;
mod memory;
mod outage;
mod plan;
mod policy;
mod problems;
mod progress;
mod removal;
mod report;
mod rollout;
mod spread;
mod state;
#[cfg(test)]
mod tests;
mod tolerance;
mod view;

use std::time::Duration;

use frappe_core::quorum::majority;

pub use plan::*;
pub use policy::*;
pub use view::*;

use crate::{membership::MembershipPlan, memory::Memory, spread::Rebalancer, state::GroupState};

/// How often a member that cannot reach the others is given their addresses again.
const INTRODUCE_EVERY: Duration = Duration::from_secs(2);

/// Plans for one group.
#[derive(Clone, Debug, Default)]
pub struct Planner {
    memory: Memory,
    rebalancer: Rebalancer,
}

impl Planner {
    pub fn plan(&mut self, spec: &Spec, policy: &dyn Policy, view: &View) -> Plan {
        if spec.replicas == 0 {
            *self = Self::default();
            return stop_all(view);
        }
        let group = GroupState::new(spec, view, &mut self.memory);
        let optional = self.rebalancer.newcomer(&group);
        let mut membership = MembershipPlan::new(&group, policy, optional.is_some());
        membership.has_spare = self.memory.has_spare(spec.replicas, membership.wanted, group.members.len());
        let mut steps = std::mem::take(&mut membership.steps);
        keep_running(&group, &mut steps);

        let restart = rollout::next(&group, &membership);
        if view.record.is_none() {
            bootstrap::plan(&group, &membership, policy, &mut steps);
        } else {
            self.admit(&group, &membership, &mut steps);
            let change = cohort::plan(&group, &membership, policy, restart);
            steps.extend(change.or_else(|| level::plan(&group, &membership)));
        }
        let recon = steps.iter().find_map(|step| match &step.action {
            Action::Reconfigure(_, recon) => Some(recon.clone()),
            _ => None,
        });
        epoch::plan(&group, &mut steps);
        rollout::plan(&group, &membership, restart.filter(|_| recon.is_none()), &mut steps);

        let budget = report::budget(&group, recon.as_ref());
        let report = report::report(&group, &membership, &steps);
        Plan { budget, steps, optional, report }
    }

    /// Tells blank members to join, and gives the others the addresses that they lack. A member's id is
    /// recorded on its claim before it joins, so a claim without an id is known to hold nothing.
    fn admit(&mut self, group: &GroupState, membership: &MembershipPlan, steps: &mut Vec<Step>) {
        for member in &group.members {
            let Some(observation) = member.usable_observation() else { continue };
            let ordinal = member.ordinal();
            let name = member.name();
            if member.host.id.is_none() {
                let may_join = !membership.leaves(member) && !voter_needs_room(group);
                if member.host.volume != Volume::Lost && (member.active || may_join) {
                    steps.push(bootstrap::record_id(member, observation));
                }
            } else if epoch::may_join(group, member) {
                steps.push(Step::new(
                    Action::Introduce(ordinal, observation.id),
                    format!("telling {name} to join the group"),
                ));
            } else if member.active && !member.marked {
                let misses = |other: &&state::MemberState| {
                    other.active
                        && !other.marked
                        && other.ordinal() != ordinal
                        && !other.is_among(&observation.reaches)
                };
                if let Some(missed) = group.members.iter().find(misses)
                    && self.memory.may_introduce(ordinal, group.view.now, INTRODUCE_EVERY)
                {
                    let reason = format!("giving {name} the address of {}", missed.name());
                    steps.push(Step::new(Action::Introduce(ordinal, observation.id), reason));
                }
            }
        }
    }
}

/// A member runs until it is deleted: one that is leaving may still hold a vote, or the only state.
/// The exception is one that an epoch left behind, which could form a quorum with others of the old
/// epoch.
fn keep_running(group: &GroupState, steps: &mut Vec<Step>) {
    let voter_needs_room = voter_needs_room(group);
    for member in &group.members {
        let Member { ordinal, name, process, volume, .. } = member.host;
        if steps.iter().any(|step| matches!(step.action, Action::Delete(deleted, _) if deleted == *ordinal)) {
            continue;
        }
        let gives_way = voter_needs_room && member.id.is_none() && !member.active;
        match process {
            Process::Absent | Process::Stopping if member.left_behind => {}
            _ if member.left_behind => {
                steps.push(Step::new(
                    Action::Stop(*ordinal),
                    format!("stopping {name}, which is of an earlier epoch"),
                ));
            }
            Process::Absent | Process::Stopping if gives_way => {}
            _ if gives_way => {
                let reason = format!("stopping {name}, so that it does not take the place of a voter");
                steps.push(Step::new(Action::Stop(*ordinal), reason));
            }
            Process::Absent if *volume != Volume::Lost => {
                steps.push(Step::new(Action::Start(*ordinal), format!("starting {name}")));
            }
            Process::Failed => {
                steps.push(Step::new(Action::Stop(*ordinal), format!("restarting {name}, which has failed")));
            }
            _ => {}
        }
    }
}

/// A voter that the group cannot do without is between two runs. If the host is full, a new member that took its
/// room could never join, and the voter could never return.
fn voter_needs_room(group: &GroupState) -> bool {
    let is_between_runs = |member: &state::MemberState| {
        member.votes
            && !member.marked
            && matches!(member.host.process, Process::Stopping | Process::Absent | Process::Unschedulable)
    };
    let voters = group.voters().len();
    let newcomers_can_help = group.speculates || epoch::wanted(group).is_some();
    majority(voters) == voters && !newcomers_can_help && group.members.iter().any(is_between_runs)
}

fn stop_all(view: &View) -> Plan {
    let steps = (view.members.iter())
        .filter(|member| !matches!(member.process, Process::Absent | Process::Stopping))
        .map(|member| Step::new(Action::Stop(member.ordinal), format!("stopping {}", member.name)))
        .collect();
    Plan { budget: Some(Budget::default()), steps, optional: None, report: report::stopped(view) }
}

impl Step {
    fn new(action: Action, reason: impl Into<String>) -> Self {
        Self { action, reason: reason.into() }
    }
}
