//! When an epoch begins and when it must not. The simulator runs the whole of a restore.

use super::world::World;
use crate::*;

const EPOCH: u64 = 1 << 50;

/// A ready group of three, whose first two members offer an epoch that the spec names.
fn offering() -> (Spec, View) {
    let mut world = World::new(3);
    let mut planner = Planner::default();
    let ready = (0..1000).any(|_| {
        let view = world.view();
        let plan = planner.plan(&world.spec, &SpreadOverZones, &view);
        plan.steps.iter().for_each(|step| world.apply(&view, &step.action));
        world.tick(|| true);
        plan.report.headline().phase == Phase::Ready
    });
    assert!(ready);
    let mut view = world.view();
    let voters = vec![view.observations[&0].id, view.observations[&1].id];
    let replaces = view.epoch();
    let bootstrap =
        Bootstrap { epoch: EPOCH, leader: voters[0], voters, heir_of: replaces, ..Bootstrap::default() };
    for observation in view.observations.values_mut().take(2) {
        observation.prepared_restore = Some(PreparedRestore {
            bootstrap: bootstrap.clone(),
            replaces,
            only_without_quorum: false,
            given_up: vec![],
        });
        observation.staged_epoch = EPOCH;
    }
    (Spec { begin_epoch: Some(EPOCH), ..world.spec.clone() }, view)
}

fn plan(spec: &Spec, view: &View) -> Plan {
    Planner::default().plan(spec, &SpreadOverZones, view)
}

fn recorded(spec: &Spec, view: &View) -> Option<BootstrapRecord> {
    plan(spec, view).steps.into_iter().find_map(|step| match step.action {
        Action::RecordBootstrap { record, .. } => Some(record),
        _ => None,
    })
}

fn with_offers(view: &View, change: impl Fn(&mut PreparedRestore)) -> View {
    let mut view = view.clone();
    view.observations
        .values_mut()
        .filter_map(|observation| observation.prepared_restore.as_mut())
        .for_each(change);
    view
}

#[test]
fn an_epoch_begins_only_if_the_spec_names_it_and_all_its_voters_offer_it() {
    let (spec, mut view) = offering();
    assert_eq!(recorded(&spec, &view).unwrap().bootstrap.epoch, EPOCH);
    for begin_epoch in [None, Some(EPOCH + 1)] {
        assert_eq!(recorded(&Spec { begin_epoch, ..spec.clone() }, &view), None);
    }
    assert_eq!(recorded(&spec, &with_offers(&view, |prepared_restore| prepared_restore.replaces += 1)), None);
    view.observations.get_mut(&1).unwrap().prepared_restore = None;
    assert_eq!(recorded(&spec, &view), None);
}

#[test]
fn a_recovery_is_refused_while_there_is_a_quorum() {
    let (spec, view) = offering();
    let mut view = with_offers(&view, |prepared_restore| prepared_restore.only_without_quorum = true);
    assert_eq!(recorded(&spec, &view), None);
    assert!(plan(&spec, &view).report.headline().blocked.unwrap().contains("the quorum is back"));
    view.observations
        .values_mut()
        .flat_map(|observation| &mut observation.branches)
        .for_each(|branch| branch.quorum = false);
    assert!(recorded(&spec, &view).is_some());
}

#[test]
fn a_member_drops_its_history_only_once_the_new_one_is_on_its_volume_or_in_use() {
    let (spec, mut view) = offering();
    let introduced = |view: &View| -> Vec<_> {
        let ordinal =
            |step: Step| if let Action::Introduce(ordinal, _) = step.action { Some(ordinal) } else { None };
        plan(&spec, view).steps.into_iter().filter_map(ordinal).collect()
    };
    view.record = recorded(&spec, &view);
    assert_eq!(introduced(&view), [0, 1]);
    let bootstrap = view.bootstrap().cloned();
    let first = view.observations.get_mut(&0).unwrap();
    (first.bootstrap, first.branches[0].generation) = (bootstrap, 1);
    assert_eq!(introduced(&view), [1, 2]);
}

#[test]
fn only_a_silent_member_that_the_user_gave_up_is_left_behind() {
    let (spec, mut view) = offering();
    let name = view.members[2].name.clone();
    let id = view.members[2].id.unwrap();
    let left = |view: &View, given_up: &[String]| {
        recorded(&spec, &with_offers(view, |prepared_restore| prepared_restore.given_up = given_up.into()))
            .unwrap()
            .left_behind
    };
    let given_up = [name];
    assert!(left(&view, &given_up).is_empty());
    view.observations.remove(&2);
    assert_eq!((left(&view, &[]), left(&view, &given_up)), (vec![], vec![id]));
}

#[test]
fn a_restored_claim_without_its_id_is_not_taken_for_an_empty_one() {
    let (spec, mut view) = offering();
    view.observations.clear();
    view.members.iter_mut().for_each(|member| (member.id, member.volume) = (None, Volume::Outdated));
    for record in [view.record.clone(), None] {
        let steps = plan(&spec, &View { record, ..view.clone() }).steps;
        assert!(!steps.iter().any(|step| matches!(step.action, Action::Delete(..))), "{steps:?}");
    }
}

#[test]
fn a_member_is_added_for_a_recovery_from_a_damaged_survivor_only_on_request() {
    let (spec, mut view) = offering();
    view.observations =
        [(0, Observation { state: State::Damaged, id: view.observations[&0].id, ..Observation::default() })]
            .into();
    let adds =
        |spec: &Spec| plan(spec, &view).steps.iter().any(|step| matches!(step.action, Action::Create(_)));
    assert!(adds(&spec));
    // An interrupted command may leave the epoch that it began in the spec.
    for begin_epoch in [None, Some(view.epoch())] {
        assert!(!adds(&Spec { begin_epoch, ..spec.clone() }));
    }
}
