//! Checks each step that a planner proposes against what has really happened in the group.

use frappe_core::{BranchSpec, MemberId};
use frappe_planner::{Action, Plan, State, View};

use crate::{Cluster, member::name};

pub fn check(cluster: &Cluster, view: &View, plan: &Plan) {
    if view.epoch() != cluster.checker.epoch {
        return;
    }
    for step in &plan.steps {
        match step.action {
            Action::Delete(_, Some(id)) => {
                check_rule_11(cluster, id);
                check_nobody_fetches_from(view, plan, id);
            }
            Action::Reconfigure(_, ref recon) if recon.level.is_some() => {
                let runs_old_release = |member: &&frappe_planner::Member| {
                    let member = &cluster.members[member.ordinal as usize];
                    member.old_release && member.process().is_some()
                };
                if let Some(old) = view.members.iter().find(runs_old_release) {
                    panic!(
                        "levels: the planner raises one that {} does not support",
                        name(old.ordinal as usize)
                    );
                }
            }
            _ => {}
        }
    }
}

fn check_rule_11(cluster: &Cluster, id: MemberId) {
    let checker = &cluster.checker;
    let trunk = std::iter::successors(Some(&checker.trunk_branch), |spec| checker.specs.get(&spec.parent));
    let retiring: Vec<&BranchSpec> = trunk.filter(|spec| spec.retired.contains(&id)).collect();
    assert!(!retiring.is_empty(), "retire late: a volume is deleted before the trunk has retired its member");
    assert!(
        retiring.into_iter().any(|spec| checker.history_has_moved_to(spec)),
        "retire late: a volume is deleted before most of the new cohort has the history"
    );
}

/// It goes by the view, since a member may turn to a source just after the planner has looked.
fn check_nobody_fetches_from(view: &View, plan: &Plan, id: MemberId) {
    // A volume that is wiped or damaged has nothing more to give, however long the other member waits for it.
    let source = view.members.iter().find(|member| member.id == Some(id));
    let seen = source.and_then(|source| view.observations.get(&source.ordinal));
    if seen.is_some_and(|seen| seen.id != id || seen.state == State::Damaged) {
        return;
    }
    let staying = plan.report.members.iter().filter(|member| !member.leaving);
    let mut answers = staying.filter_map(|member| view.observations.get(&member.ordinal));
    assert!(
        !answers.any(|heard| heard.source == Some(id) && heard.epoch() == view.epoch()),
        "sources stay: a member is deleted while another fetches from it"
    );
}
