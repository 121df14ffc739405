//! Seeded runs. A failure prints its seed.

use std::{collections::BTreeSet, panic, time::Duration};

use fastrand::Rng;

use super::world::{Machine, World};
use crate::*;

fn for_seeds<T>(seeds: u64, run: fn(&mut Rng) -> T) -> Vec<T> {
    let attempt = |seed| panic::catch_unwind(|| run(&mut Rng::with_seed(seed)));
    (0..seeds).map(|seed| attempt(seed).unwrap_or_else(|_| panic!("seed {seed} fails"))).collect()
}

/// Two operators, which crash, read old views and act late, while anything happens to the group.
/// The world checks each step. Then the faults stop, and the group must become what the spec asks.
#[test]
fn under_any_faults_no_step_is_unsafe_and_afterwards_the_group_converges() {
    let ends = for_seeds(500, |rng| {
        let mut world = World::new(rng.usize(1..=5));
        (world.zones, world.spec.replace_after) = (vec!["a", "b", "a", "c"], Duration::from_secs(15));
        world.transfer_ticks = rng.u64(1..10);
        world.speculating = rng.bool();
        world.spec.feature_level = rng.bool().then_some(FIRST_LEVEL);
        let policy: &dyn Policy = if rng.bool() { &SpreadOverZones } else { &LeaderInZone("c".into()) };
        let mut planners = [Planner::default(), Planner::default()];
        let (mut past, mut delayed) = (Vec::new(), Vec::new());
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
            let (spec, view) =
                (old().0.clone(), View { now: world.now, heard: old().1.heard.clone(), ..old().1.clone() });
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
    let names: Vec<String> = world.machines.values().map(|machine| machine.member.name.clone()).collect();
    let Some(serial) = rng.choice(world.machines.keys().copied()) else { return };
    let machine = world.machine(serial);
    match rng.u8(..24) {
        0..=2 => machine.frozen ^= true,
        3 => machine.cut_off ^= true,
        4 => machine.impaired ^= true,
        5 => machine.member.process = [Process::Absent, Process::Failed][rng.usize(..2)],
        6 => machine.member.node = [Node::Up, Node::Down][rng.usize(..2)],
        7 => (machine.member.node, machine.member.pinned) = (Node::Cordoned, rng.bool()),
        8 | 9 => world.spec.replicas = rng.usize(0..=7),
        10 => world.spec.max_voters = rng.usize(1..=7),
        11 => world.spec.replace.extend(names.into_iter().filter(|_| rng.u8(..3) > 0)),
        12 => world.spec.leader = rng.choice(names),
        13 => (world.template, world.bad_app) = (rng.u32(..3), rng.bool().then_some(2)),
        14 => world.storage = rng.u32(..2),
        15 => (world.room, world.transfers_stalled) = (rng.usize(3..12), rng.u8(..4) == 0),
        16 => world.machines.values_mut().for_each(heal),
        17 => world.spec.replace_now.extend(names.into_iter().filter(|_| rng.u8(..3) > 0)),
        18 => world.spec.replace.clear(),
        19 => machine.lagging ^= true,
        20 => world.spec.feature_level = rng.bool().then_some(FIRST_LEVEL),
        _ => ruin(world, serial, rng),
    }
}

fn heal(machine: &mut Machine) {
    machine.frozen = false;
    machine.cut_off = false;
    machine.impaired = false;
    machine.lagging = false;
    machine.member.node = Node::Up;
}

fn ruin(world: &mut World, serial: Serial, rng: &mut Rng) {
    let machine = world.machine(serial);
    match (rng.u8(..4), &mut machine.disk) {
        (0, Some(disk)) if disk.birth.is_some() => disk.damaged = true,
        (1, _) => (machine.disk, machine.member.process) = (None, Process::Absent),
        (2, _) => {
            (machine.disk, machine.member.volume, machine.member.process) =
                (None, Volume::Lost, Process::Absent)
        }
        (3, _) => drop(world.machines.remove(&serial)),
        _ => {}
    }
}

fn converge(world: &mut World, planner: &mut Planner, policy: &dyn Policy) -> Phase {
    world.machines.values_mut().for_each(heal);
    (world.room, world.transfers_stalled, world.bad_app) = (usize::MAX, false, None);
    world.spec.replicas = world.spec.replicas.max(1);
    let mut quiet = 0;
    let mut report = Report::default();
    for _ in 0..3000 {
        let view = world.view();
        let plan = planner.plan(&world.spec, policy, &view);
        plan.steps.iter().for_each(|step| world.apply(&view, &step.action));
        world.tick(|| true);
        let fetching = world.machines.values().any(|machine| machine.up().and(machine.source).is_some());
        quiet = if plan.steps.is_empty() && !fetching { quiet + 1 } else { 0 };
        report = plan.report;
        if quiet > 10 {
            // Long enough for every timer to run out.
            world.now += Duration::from_secs(60);
        }
        if quiet > 25 {
            break;
        }
    }
    assert!(quiet > 25, "it never comes to rest: {report:#?}");
    if world.live().iter().any(|branch| world.margin(&branch.voters) < 0) {
        let intact = |id: &&Id| {
            world.machines.values().any(|m| m.disk.as_ref().is_some_and(|d| d.id == **id && !d.damaged))
        };
        let ruined =
            |branch: &Branch| branch.voters.iter().filter(intact).count() < majority(branch.voters.len());
        assert!(world.live().iter().any(ruined), "a majority could run, and does not: {report:#?}");
        assert_eq!(report.headline().phase, Phase::QuorumLost, "{report:#?}");
        return report.headline().phase;
    }
    assert_eq!(report.headline().phase, Phase::Ready, "{report:#?}");
    let (spec, voters) = (&world.spec, &world.live()[0].voters);
    assert_eq!((world.up().len(), world.machines.len()), (spec.replicas, spec.replicas));
    assert_eq!(world.serials(voters).len(), spec.cohort_size(spec.replicas));
    assert!(spec.feature_level.is_some() || report.feature_level == Some(2));
    for Machine { member, template, storage, .. } in world.machines.values() {
        assert_eq!((*template, *storage), (world.template, world.storage));
        assert!(!spec.replace.contains(&member.name) && !member.retiring);
        assert!(!spec.replace_now.contains(&member.name));
        assert!(spec.leader.as_ref() != Some(&member.name) || report.leader == Some(member.serial));
    }
    report.headline().phase
}

/// Views that no history need lead to.
#[test]
fn from_any_view_no_step_is_unsafe() {
    for_seeds(20_000, |rng| {
        let ids = |rng: &mut Rng, odds: u8| (1..=6).filter(|_| rng.u8(..4) < odds).collect::<Vec<Id>>();
        let birth = Birth { epoch: 1, voters: vec![1, 2, 3], leader: 1, ..Birth::default() };
        let branch = |n: u64| Branch {
            id: n + 1,
            parent: n,
            root: n,
            generation: n,
            voters: ids(rng, 2),
            retired: ids(rng, 1),
            lagging: ids(rng, 1),
            level: rng.u32(1..=2),
            ..Branch::default()
        };
        let chain: Vec<Branch> = (0..3).map(branch).collect();
        let mut view = View {
            record: (rng.u8(..5) > 0).then(|| birth.clone().into()),
            next_serial: 7,
            ..View::default()
        };
        for serial in 1..=rng.u64(..=6) {
            let mut rarely = || rng.u8(..8) == 0;
            let mut member = Member { serial, name: format!("m{serial}"), ..Member::default() };
            (member.id, member.retiring) = ((!rarely()).then_some(serial), rarely());
            (member.outdated, member.app_ready, member.pinned) = (rarely(), !rarely(), rarely());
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
            let (silent, id, impaired) = (rarely(), if rarely() { serial + 10 } else { serial }, rarely());
            let known = &chain[rng.usize(..3)..];
            let account = |branch: &Branch| Branch {
                leader: rng.bool().then_some(id),
                quorum: rng.u8(..4) > 0,
                sealed: rng.u8(..4) == 0,
                round: rng.u64(..2),
                ..branch.clone()
            };
            let branches = known.iter().map(account).collect();
            let (birth, durable_slot, reaches) = ((!blank).then(|| birth.clone()), rng.u64(..4), ids(rng, 4));
            let heard = Heard {
                id,
                state,
                birth,
                branches,
                durable_slot,
                reaches,
                impaired,
                ready: rng.u8(..6) > 0,
                supported_level: if rng.u8(..12) == 0 { 1 } else { 2 },
                source: (rng.u8(..4) == 0).then(|| rng.u64(1..=6)),
                speculating: rng.bool(),
                ..Heard::default()
            };
            view.heard.extend((!silent).then_some((serial, heard)));
        }
        let (spec, mut planner) = (Spec::new(rng.usize(..7)), Planner::default());
        for seconds in [0, 20, 1000] {
            view.now = Duration::from_secs(seconds);
            check_against_view(&spec, &view, &planner.plan(&spec, &SpreadOverZones, &view));
        }
    });
}

/// The rules that can be judged from the view alone.
fn check_against_view(spec: &Spec, view: &View, plan: &Plan) {
    let member = |serial: Serial| view.members.iter().find(|member| member.serial == serial).unwrap();
    let answer = |member: &Member| view.heard.get(&member.serial).filter(|heard| Some(heard.id) == member.id);
    let holder = |id: Id| view.members.iter().find(|member| member.id == Some(id)).unwrap();
    let is_source = |serial: Serial| {
        let staying = plan.report.members.iter().filter(|standing| !standing.leaving);
        let answers = staying.filter_map(|standing| answer(member(standing.serial)));
        let sound = answer(member(serial)).is_some_and(|heard| heard.state == State::Active);
        let mut fetching = answers.filter(|heard| heard.state == State::Active && heard.supported_level == 2);
        sound
            && member(serial).volume != Volume::Lost
            && fetching.any(|heard| heard.source == member(serial).id)
    };
    let mut disrupted = 0;
    for Step { action, reason } in &plan.steps {
        assert!(!reason.is_empty());
        match *action {
            Action::Create(serial) => assert!(serial >= view.next_serial),
            Action::Start(serial) => assert_eq!(member(serial).process, Process::Absent),
            Action::Stop(serial) => {
                let working = member(serial).process == Process::Running && view.heard.contains_key(&serial);
                let rolling = reason.ends_with("to update it") && view.record.is_some();
                assert!(!(rolling && is_source(serial)), "a source is restarted");
                disrupted += usize::from(
                    working && view.record.is_some() && plan.report.headline().phase != Phase::Stopping,
                );
            }
            Action::RecordId(serial, id) => {
                assert_eq!((member(serial).id, view.heard[&serial].id), (None, id))
            }
            Action::RecordBirth { record: BirthRecord { ref birth, .. }, .. } => {
                let blank = |m: &Member| {
                    view.heard.get(&m.serial).map_or(m.volume == Volume::Lost, |h| h.state == State::Blank)
                };
                let restored = view.heard.values().any(|heard| heard.birth.as_ref() == Some(birth));
                let new = || {
                    view.members.iter().all(blank)
                        && birth.voters.iter().all(|id| answer(holder(*id)).is_some())
                };
                assert!(view.record.is_none() && (restored || new()));
            }
            Action::Introduce(serial, id) => assert!(view.record.is_some() && member(serial).id == Some(id)),
            Action::Reconfigure(via, ref recon @ Recon { ref voters, leader, ref retire, .. }) => {
                check_recon(spec, view, &view.heard[&via], recon);
                assert!(voters.contains(&leader) && voters.len() <= MAX_VOTERS);
                assert_eq!(voters.iter().collect::<BTreeSet<_>>().len(), voters.len());
                for voter in voters {
                    let named = holder(*voter);
                    assert!(!named.retiring && named.volume != Volume::Lost && !retire.contains(voter));
                    assert_eq!(answer(named).unwrap().state, State::Active);
                }
            }
            Action::MarkRetiring(_) => assert_ne!(plan.report.headline().phase, Phase::QuorumLost),
            Action::Delete(serial, id) => {
                assert_eq!(member(serial).id, id);
                assert!(!is_source(serial), "a source is deleted");
                let joined =
                    id.is_some() || view.heard.get(&serial).is_some_and(|heard| heard.state != State::Blank);
                assert!(
                    !joined || !matches!(plan.report.headline().phase, Phase::QuorumLost | Phase::Forming)
                );
            }
        }
    }
    assert!(disrupted <= 1, "{disrupted} members are stopped at once");
}

/// No vote goes to a member without the state while every voter is well, and no level shuts a member out.
fn check_recon(spec: &Spec, view: &View, leader: &Heard, recon: &Recon) {
    let ending = leader.branches.iter().find(|branch| branch.id == recon.branch).unwrap();
    let answer = |id: Id| {
        let member = view.members.iter().find(|member| member.id == Some(id))?;
        Some((member, view.heard.get(&member.serial).filter(|heard| heard.id == id)?))
    };
    let is_well = |id: &Id| {
        answer(*id).is_some_and(|(member, heard)| {
            let reached = heard.id == leader.id || leader.reaches.contains(id);
            let evacuated = spec.replace_now.contains(&member.name) || member.volume == Volume::Lost;
            heard.state == State::Active
                && heard.supported_level == 2
                && !heard.impaired
                && reached
                && !evacuated
        })
    };
    for voter in &recon.voters {
        let (_, heard) = answer(*voter).unwrap();
        assert!(heard.supported_level >= ending.level, "a member that is too old is named");
        let risky = !heard.ready && !ending.voters.contains(voter) && ending.voters.iter().all(is_well);
        assert!(!risky, "a member without the state displaces a healthy voter");
    }
    if let Some(level) = recon.level {
        assert!(spec.feature_level.is_none_or(|most| level <= most));
        let supports = |member: &Member| view.heard[&member.serial].supported_level >= level;
        assert!(view.members.iter().all(|member| supports(member) && !member.outdated));
    }
}
