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

mod birth;
mod cohort;
mod epoch;
mod fitness;
mod level;
mod memory;
mod outage;
mod picture;
mod plan;
mod policy;
mod problems;
mod progress;
mod removal;
mod report;
mod rollout;
mod roster;
#[cfg(test)]
mod tests;
mod tolerance;
mod view;

use std::time::Duration;

pub use plan::*;
pub use policy::*;
pub use view::*;

use crate::{memory::Memory, picture::Picture, roster::Roster};

/// How often a member that cannot reach the others is given their addresses again.
const INTRODUCE_EVERY: Duration = Duration::from_secs(2);

/// Plans for one group.
#[derive(Clone, Debug, Default)]
pub struct Planner {
    memory: Memory,
}

impl Planner {
    pub fn plan(&mut self, spec: &Spec, policy: &dyn Policy, view: &View) -> Plan {
        if spec.replicas == 0 {
            self.memory = Memory::default();
            return stop_all(view);
        }
        let picture = Picture::new(spec, view, &mut self.memory);
        let mut roster = Roster::new(&picture, policy);
        let mut steps = std::mem::take(&mut roster.steps);
        keep_running(&picture, &mut steps);

        let restart = rollout::next(&picture, &roster);
        if view.record.is_none() {
            birth::plan(&picture, &roster, policy, &mut steps);
        } else {
            self.admit(&picture, &roster, &mut steps);
            let change = cohort::plan(&picture, &roster, policy, restart);
            steps.extend(change.or_else(|| level::plan(&picture, &roster)));
        }
        let recon = steps.iter().find_map(|step| match &step.action {
            Action::Reconfigure(_, recon) => Some(recon.clone()),
            _ => None,
        });
        epoch::plan(&picture, &mut steps);
        rollout::plan(&picture, &roster, restart.filter(|_| recon.is_none()), &mut steps);

        let budget = report::budget(&picture, recon.as_ref());
        let report = report::report(&picture, &roster, &steps);
        Plan { budget, steps, report }
    }

    /// The id goes on the claim first, so a claim without one is known to hold nothing.
    fn admit(&mut self, picture: &Picture, roster: &Roster, steps: &mut Vec<Step>) {
        for fact in &picture.facts {
            let Some(heard) = fact.sound_answer() else { continue };
            let (serial, name) = (fact.serial(), fact.name());
            if fact.member.id.is_none() {
                if fact.member.volume != Volume::Lost && (fact.active || !roster.leaves(fact)) {
                    steps.push(birth::record_id(fact, heard));
                }
            } else if epoch::may_join(picture, fact) {
                steps.push(Step::new(Action::Introduce(serial, heard.id), format!("introducing {name}")));
            } else if fact.active && !fact.marked {
                let misses = |other: &&picture::Fact| {
                    other.active
                        && !other.marked
                        && other.serial() != serial
                        && !other.is_among(&heard.reaches)
                };
                if let Some(missed) = picture.facts.iter().find(misses)
                    && self.memory.may_introduce(serial, picture.view.now, INTRODUCE_EVERY)
                {
                    let reason = format!("telling {name} where {} is", missed.name());
                    steps.push(Step::new(Action::Introduce(serial, heard.id), reason));
                }
            }
        }
    }
}

/// A member runs until it is deleted: one that is leaving may still hold a vote, or the only state.
/// The exception is one that an epoch left behind, which could form a quorum with its like.
fn keep_running(picture: &Picture, steps: &mut Vec<Step>) {
    for fact in &picture.facts {
        let Member { serial, name, process, volume, .. } = fact.member;
        if steps.iter().any(|step| matches!(step.action, Action::Delete(deleted, _) if deleted == *serial)) {
            continue;
        }
        match process {
            Process::Absent | Process::Stopping if fact.left_behind => {}
            _ if fact.left_behind => {
                steps.push(Step::new(
                    Action::Stop(*serial),
                    format!("stopping {name}, which is of an earlier epoch"),
                ));
            }
            Process::Absent if *volume != Volume::Lost => {
                steps.push(Step::new(Action::Start(*serial), format!("starting {name}")));
            }
            Process::Failed => {
                steps.push(Step::new(Action::Stop(*serial), format!("restarting {name}, which has failed")));
            }
            _ => {}
        }
    }
}

fn stop_all(view: &View) -> Plan {
    let steps = (view.members.iter())
        .filter(|member| !matches!(member.process, Process::Absent | Process::Stopping))
        .map(|member| Step::new(Action::Stop(member.serial), format!("stopping {}", member.name)))
        .collect();
    Plan { budget: Some(Budget::default()), steps, report: report::stopped(view) }
}

impl Step {
    fn new(action: Action, reason: impl Into<String>) -> Self {
        Self { action, reason: reason.into() }
    }
}

fn majority(voters: usize) -> usize {
    voters / 2 + 1
}
