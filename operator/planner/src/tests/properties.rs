//! Seeded runs. A failure prints its seed.

use std::{collections::BTreeSet, panic, time::Duration};

use fastrand::Rng;

use super::world::{Pod, World};
use crate::*;

pub fn for_seeds<T>(seeds: u64, run: fn(&mut Rng) -> T) -> Vec<T> {
    let attempt = |seed| panic::catch_unwind(|| run(&mut Rng::with_seed(seed)));
    (0..seeds).map(|seed| attempt(seed).unwrap_or_else(|_| panic!("seed {seed} fails"))).collect()
}

/// Two operators, which crash, read old views and act late, while anything happens to the group.
/// The world checks each step. Then the faults stop, and the group must become what the spec asks.
#[test]
fn under_any_faults_no_step_is_unsafe_and_afterwards_the_group_converges() {
    let ends = for_seeds(500, |rng| {
        let mut world = World::new(rng.usize(1..=5));
        world.zones = vec!["a", "b", "a", "c"];
        world.spec.replace_after = Duration::from_secs(15);
        world.transfer_ticks = rng.u64(1..10);
        world.speculating = rng.bool();
        world.autoscales = rng.bool();
        world.spec.wait_for_node = Duration::from_secs(20);
        world.spec.feature_level = rng.bool().then_some(FIRST_LEVEL);
        let policy: &dyn Policy = if rng.bool() { &SpreadOverZones } else { &LeaderInZone("c".into()) };
        let mut planners = [Planner::default(), Planner::default()];
        let mut past = Vec::new();
        let mut delayed = Vec::new();
        for _ in 0..200 {
            if rng.u8(..6) == 0 {
                disturb(&mut world, rng);
            }
            past.push((world.spec.clone(), world.view()));
            let planner = &mut planners[rng.usize(..2)];
            if rng.u8(..50) == 0 {
                *planner = Planner::default();
            }
            // The spec, the claims and the answers each have their own age.
            let mut old =
                || &past[past.len() - 1 - if rng.u8(..5) == 0 { rng.usize(..past.len().min(30)) } else { 0 }];
            let (spec, view) = (
                old().0.clone(),
                View { now: world.now, observations: old().1.observations.clone(), ..old().1.clone() },
            );
            let plan = planner.plan(&spec, policy, &view);
            check_against_view(&spec, &view, &plan);
            for step in plan.steps {
                match rng.u8(..10) {
                    0 => {}
                    1 => delayed.push((view.clone(), step.action)),
                    _ => world.apply(&view, &step.action),
                }
            }
            if !delayed.is_empty() && rng.u8(..10) == 0 {
                let (view, action) = delayed.swap_remove(rng.usize(..delayed.len()));
                world.apply(&view, &action);
            }
            world.tick(|| rng.u8(..4) > 0);
        }
        delayed.iter().for_each(|(view, action)| world.apply(view, action));
        let deleted = world.history.iter().any(|action| matches!(action, Action::Delete(_, Some(_))));
        (deleted, converge(&mut world, &mut planners[0], policy))
    });
    // Faults that always ruined the quorum, or never let anything happen, would show nothing.
    let telling = ends.iter().filter(|end| **end == (true, Phase::Ready)).count();
    assert!(telling >= 100, "only {telling} runs deleted a member under faults and then converged");
}

fn disturb(world: &mut World, rng: &mut Rng) {
    let names: Vec<String> = world.pods.values().map(|pod| pod.member.name.clone()).collect();
    let Some(ordinal) = rng.choice(world.pods.keys().copied()) else { return };
    let pod = world.pod(ordinal);
    match rng.u8(..26) {
        0..=2 => pod.frozen ^= true,
        3 => pod.cut_off ^= true,
        4 => pod.impaired ^= true,
        5 => pod.member.process = [Process::Absent, Process::Failed][rng.usize(..2)],
        6 => pod.member.node = [Node::Up, Node::Down][rng.usize(..2)],
        7 => (pod.member.node, pod.member.pinned) = (Node::Cordoned, rng.bool()),
        8 | 9 => world.spec.replicas = rng.usize(0..=7),
        10 => world.spec.max_voters = rng.usize(1..=7),
        11 => world.spec.replace.extend(names.into_iter().filter(|_| rng.u8(..3) > 0)),
        12 => world.spec.leader = rng.choice(names),
        13 => (world.template, world.bad_app) = (rng.u32(..3), rng.bool().then_some(2)),
        14 => world.storage = rng.u32(..2),
        15 => (world.room, world.transfers_stalled) = (rng.usize(3..12), rng.u8(..4) == 0),
        16 => world.pods.values_mut().for_each(heal),
        17 => world.spec.replace_now.extend(names.into_iter().filter(|_| rng.u8(..3) > 0)),
        18 => world.spec.replace.clear(),
        19 => pod.lagging ^= true,
        20 => world.spec.feature_level = rng.bool().then_some(FIRST_LEVEL),
        21 | 22 => pod.disk_slow ^= true,
        _ => volume_failure(world, ordinal, rng),
    }
}

/// A slow disk stays slow, since the group must converge with it.
fn heal(pod: &mut Pod) {
    pod.frozen = false;
    pod.cut_off = false;
    pod.impaired = false;
    pod.lagging = false;
    pod.member.node = Node::Up;
}

fn volume_failure(world: &mut World, ordinal: Ordinal, rng: &mut Rng) {
    let pod = world.pod(ordinal);
    match (rng.u8(..4), &mut pod.disk) {
        (0, Some(disk)) if disk.bootstrap.is_some() => disk.damaged = true,
        (1, _) => (pod.disk, pod.member.process) = (None, Process::Absent),
        (2, _) => (pod.disk, pod.member.volume, pod.member.process) = (None, Volume::Lost, Process::Absent),
        (3, _) => drop(world.pods.remove(&ordinal)),
        _ => {}
    }
}

fn converge(world: &mut World, planner: &mut Planner, policy: &dyn Policy) -> Phase {
    world.pods.values_mut().for_each(heal);
    world.room = usize::MAX;
    world.transfers_stalled = false;
    world.bad_app = None;
    world.spec.replicas = world.spec.replicas.max(1);
    let mut quiet = 0;
    let mut report = Report::default();
    for _ in 0..3000 {
        let view = world.view();
        let plan = planner.plan(&world.spec, policy, &view);
        plan.steps.iter().for_each(|step| world.apply(&view, &step.action));
        world.tick(|| true);
        let fetching = world.pods.values().any(|pod| pod.up().and(pod.source).is_some());
        quiet = if plan.steps.is_empty() && !fetching { quiet + 1 } else { 0 };
        report = plan.report;
        if quiet > 10 {
            // Long enough for every timer to run out.
            world.now += Duration::from_secs(150);
        }
        if quiet > 25 {
            break;
        }
    }
    assert!(quiet > 25, "it never comes to rest: {report:#?}");
    if world.live().iter().any(|branch| world.margin(&branch.voters) < 0) {
        let intact = |id: &&MemberId| {
            world.pods.values().any(|m| m.disk.as_ref().is_some_and(|d| d.id == **id && !d.damaged))
        };
        let none_usable =
            |branch: &Branch| branch.voters.iter().filter(intact).count() < majority(branch.voters.len());
        assert!(world.live().iter().any(none_usable), "a majority could run, and does not: {report:#?}");
        assert_eq!(report.headline().phase, Phase::QuorumLost, "{report:#?}");
        return report.headline().phase;
    }
    assert_eq!(report.headline().phase, Phase::Ready, "{report:#?}");
    let spec = &world.spec;
    let voters = &world.live()[0].voters;
    assert_eq!((world.up().len(), world.pods.len()), (spec.replicas, spec.replicas));
    assert_eq!(world.ordinals(voters).len(), spec.cohort_size(spec.replicas));
    assert!(spec.feature_level.is_some() || report.feature_level == Some(2));
    for Pod { member, template, storage, disk_slow, .. } in world.pods.values() {
        assert_eq!((*template, *storage), (world.template, world.storage));
        assert!(!spec.replace.contains(&member.name) && !member.retiring);
        assert!(!spec.replace_now.contains(&member.name));
        let is_due_to_lead = spec.leader.as_ref() == Some(&member.name) && !disk_slow;
        assert!(!is_due_to_lead || report.leader == Some(member.ordinal));
    }
    report.headline().phase
}

/// Views that no history need lead to.
#[test]
fn from_any_view_no_step_is_unsafe() {
    for_seeds(20_000, |rng| {
        let ids = |rng: &mut Rng, odds: u8| {
            (1..=6).filter(|_| rng.u8(..4) < odds).map(MemberId).collect::<Vec<MemberId>>()
        };
        let bootstrap = Bootstrap {
            epoch: 1,
            voters: vec![MemberId(1), MemberId(2), MemberId(3)],
            leader: MemberId(1),
            ..Bootstrap::default()
        };
        let branch = |n: u64| Branch {
            id: BranchId(n + 1),
            parent: BranchId(n),
            root: Slot(n),
            generation: n,
            voters: ids(rng, 2),
            retired: ids(rng, 1),
            lagging: ids(rng, 1),
            level: rng.u32(1..=2),
            ..Branch::default()
        };
        let chain: Vec<Branch> = (0..3).map(branch).collect();
        let mut view = View {
            record: (rng.u8(..5) > 0).then(|| bootstrap.clone().into()),
            next_ordinal: 7,
            ..View::default()
        };
        for ordinal in 1..=rng.u64(..=6) {
            let mut rarely = || rng.u8(..8) == 0;
            let mut member = Member { ordinal, name: format!("m{ordinal}"), ..Member::default() };
            member.id = (!rarely()).then_some(MemberId(ordinal));
            member.retiring = rarely();
            member.outdated = rarely();
            member.app_ready = !rarely();
            member.pinned = rarely();
            member.volume = if rarely() {
                Volume::Lost
            } else if rarely() {
                Volume::Outdated
            } else {
                Volume::Current
            };
            member.node = if rarely() {
                Node::Down
            } else if rarely() {
                Node::Cordoned
            } else {
                Node::Up
            };
            member.process = if rarely() {
                Process::Absent
            } else if rarely() {
                Process::Starting
            } else {
                Process::Running
            };
            view.members.push(member);
            let blank = rarely() || (view.record.is_none() && !rarely());
            let state = if blank {
                State::Blank
            } else if rarely() {
                State::Damaged
            } else {
                State::Active
            };
            let silent = rarely();
            let id = MemberId(if rarely() { ordinal + 10 } else { ordinal });
            let impaired = rarely();
            let known = &chain[rng.usize(..3)..];
            let account = |branch: &Branch| Branch {
                leader: rng.bool().then_some(id),
                quorum: rng.u8(..4) > 0,
                sealed: rng.u8(..4) == 0,
                round: rng.u64(..2),
                ..branch.clone()
            };
            let branches = known.iter().map(account).collect();
            let bootstrap = (!blank).then(|| bootstrap.clone());
            let durable_slot = rng.u64(..4);
            let reaches = ids(rng, 4);
            let observation = Observation {
                id,
                state,
                bootstrap,
                branches,
                durable_slot: Slot(durable_slot),
                reaches,
                impaired,
                disk_slow: rng.u8(..4) == 0,
                ready: rng.u8(..6) > 0,
                supported_level: if rng.u8(..12) == 0 { 1 } else { 2 },
                source: (rng.u8(..4) == 0).then(|| MemberId(rng.u64(1..=6))),
                speculating: rng.bool(),
                ..Observation::default()
            };
            view.observations.extend((!silent).then_some((ordinal, observation)));
        }
        let spec = Spec::new(rng.usize(..7));
        let mut planner = Planner::default();
        for seconds in [0, 20, 1000] {
            view.now = Duration::from_secs(seconds);
            check_against_view(&spec, &view, &planner.plan(&spec, &SpreadOverZones, &view));
        }
    });
}

/// The rules that can be judged from the view alone.
fn check_against_view(spec: &Spec, view: &View, plan: &Plan) {
    let member = |ordinal: Ordinal| view.members.iter().find(|member| member.ordinal == ordinal).unwrap();
    let answer = |member: &Member| {
        view.observations.get(&member.ordinal).filter(|observation| Some(observation.id) == member.id)
    };
    let holder = |id: MemberId| view.members.iter().find(|member| member.id == Some(id)).unwrap();
    let is_source = |ordinal: Ordinal| {
        let staying = plan.report.members.iter().filter(|report_of_member| !report_of_member.leaving);
        let answers = staying.filter_map(|report_of_member| answer(member(report_of_member.ordinal)));
        let sound = answer(member(ordinal)).is_some_and(|observation| observation.state == State::Active);
        let mut fetching = answers
            .filter(|observation| observation.state == State::Active && observation.supported_level == 2);
        sound
            && member(ordinal).volume != Volume::Lost
            && fetching.any(|observation| observation.source == member(ordinal).id)
    };
    let mut disrupted = 0;
    for Step { action, reason } in &plan.steps {
        assert!(!reason.is_empty());
        match *action {
            Action::Create(ordinal) => assert!(ordinal >= view.next_ordinal),
            Action::Start(ordinal) => assert_eq!(member(ordinal).process, Process::Absent),
            Action::Stop(ordinal) | Action::Restart(ordinal) => {
                let has_joined =
                    |seen: &Observation| member(ordinal).id.is_some() || seen.state != State::Blank;
                let working = member(ordinal).process == Process::Running
                    && view.observations.get(&ordinal).is_some_and(has_joined);
                let rolling = reason.ends_with("to update it") && view.record.is_some();
                assert!(!(rolling && is_source(ordinal)), "a source is restarted");
                disrupted += usize::from(
                    working && view.record.is_some() && plan.report.headline().phase != Phase::Stopping,
                );
            }
            Action::RecordId(ordinal, id) => {
                assert_eq!((member(ordinal).id, view.observations[&ordinal].id), (None, id))
            }
            Action::RecordBootstrap { record: BootstrapRecord { ref bootstrap, .. }, .. } => {
                let blank = |m: &Member| {
                    view.observations
                        .get(&m.ordinal)
                        .map_or(m.volume == Volume::Lost, |h| h.state == State::Blank)
                };
                let restored = view
                    .observations
                    .values()
                    .any(|observation| observation.bootstrap.as_ref() == Some(bootstrap));
                let new = || {
                    view.members.iter().all(blank)
                        && bootstrap.voters.iter().all(|id| answer(holder(*id)).is_some())
                };
                assert!(view.record.is_none() && (restored || new()));
            }
            Action::Introduce(ordinal, id) => {
                assert!(view.record.is_some() && member(ordinal).id == Some(id))
            }
            Action::Reconfigure(via, ref recon @ Recon { ref voters, leader, ref retire, .. }) => {
                check_recon(spec, view, &view.observations[&via], recon);
                assert!(voters.contains(&leader) && voters.len() <= MAX_VOTERS);
                assert_eq!(voters.iter().collect::<BTreeSet<_>>().len(), voters.len());
                for voter in voters {
                    let named = holder(*voter);
                    assert!(!named.retiring && named.volume != Volume::Lost && !retire.contains(voter));
                    assert_eq!(answer(named).unwrap().state, State::Active);
                }
            }
            Action::MarkRetiring(_) => assert_ne!(plan.report.headline().phase, Phase::QuorumLost),
            Action::Delete(ordinal, id) => {
                assert_eq!(member(ordinal).id, id);
                assert!(!is_source(ordinal), "a source is deleted");
                let joined = id.is_some()
                    || view
                        .observations
                        .get(&ordinal)
                        .is_some_and(|observation| observation.state != State::Blank);
                assert!(
                    !joined || !matches!(plan.report.headline().phase, Phase::QuorumLost | Phase::Forming)
                );
            }
        }
    }
    assert!(disrupted <= 1, "{disrupted} members are stopped at once");
}

/// No vote goes to a member without the state while every voter is well, and no level shuts a member out.
fn check_recon(spec: &Spec, view: &View, leader: &Observation, recon: &Recon) {
    let ending = leader.branches.iter().find(|branch| branch.id == recon.branch).unwrap();
    let answer = |id: MemberId| {
        let member = view.members.iter().find(|member| member.id == Some(id))?;
        Some((member, view.observations.get(&member.ordinal).filter(|observation| observation.id == id)?))
    };
    let is_well = |id: &MemberId| {
        answer(*id).is_some_and(|(member, observation)| {
            let reached = observation.id == leader.id || leader.reaches.contains(id);
            let evacuated = spec.replace_now.contains(&member.name) || member.volume == Volume::Lost;
            observation.state == State::Active
                && observation.supported_level == 2
                && !observation.impaired
                && reached
                && !evacuated
        })
    };
    for voter in &recon.voters {
        let (_, observation) = answer(*voter).unwrap();
        assert!(observation.supported_level >= ending.level, "a member that is too old is named");
        let risky = !observation.ready && !ending.voters.contains(voter) && ending.voters.iter().all(is_well);
        assert!(!risky, "a member without the state displaces a healthy voter");
    }
    if let Some(level) = recon.level {
        assert!(spec.feature_level.is_none_or(|most| level <= most));
        let supports = |member: &Member| view.observations[&member.ordinal].supported_level >= level;
        assert!(view.members.iter().all(|member| supports(member) && !member.outdated));
    }
}
