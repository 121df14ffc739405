//! These tests give one group clock readings by hand, under the default limits.

use super::{WallClock::*, *};

const SECOND: Micros = 1_000_000;
const MINUTE: Micros = 60 * SECOND;
const HOUR: Offset = 3_600_000_000;
/// The offset of a wall clock that is right.
const RIGHT: Offset = 1000 * HOUR;

/// The group clock of a group of one.
struct Alone {
    clock: GroupClock,
    now: Micros,
}

impl Alone {
    fn new() -> Self {
        let mut clock = GroupClock { wall: RIGHT, ..GroupClock::default() };
        clock.start(Consensus::of(&[At(RIGHT)]).unwrap(), false, 0, &Config::default());
        Self { clock, now: 0 }
    }

    /// Runs with a wall clock that is off by `error`, and returns how far the group clock is off then.
    fn run(&mut self, span: Micros, error: Offset) -> Offset {
        self.clock.wall = RIGHT + error;
        self.run_with(span, Consensus::of(&[self.clock.wall_clock()]))
    }

    fn run_with(&mut self, span: Micros, consensus: Option<Consensus>) -> Offset {
        for _ in 0..span / SECOND {
            self.now += SECOND;
            self.clock.steer(consensus.clone(), self.now, &Config::default());
        }
        self.error()
    }

    fn error(&self) -> Offset {
        offset_of(self.clock.read(self.now).unwrap(), self.now) - RIGHT
    }

    fn hear(&mut self, error: Offset, is_from_leader: bool) -> Offset {
        let clocks = Clocks { group: Some(reading_of(RIGHT + error, self.now)), ..Clocks::default() };
        self.clock.hear(&clocks, is_from_leader, self.now, &Config::default());
        self.error()
    }
}

#[test]
fn the_consensus_needs_a_majority_and_leaves_out_voters_that_tell_no_clock() {
    let ends = |voters: &[WallClock]| Consensus::of(voters).map(|found| (found.earliest, found.latest));
    assert_eq!(ends(&[At(9), At(1), At(2)]), Some((2, 2)));
    assert_eq!(ends(&[At(9), At(1)]), Some((1, 9)));
    assert_eq!(ends(&[At(9), At(1), Unheard]), Some((1, 9)));
    assert_eq!(ends(&[At(9), Unheard, Unheard]), None);
    assert_eq!(ends(&[At(9), Untold, Unheard]), Some((9, 9)));
    assert_eq!(ends(&[At(9), At(1), At(2), Untold, Untold]), Some((2, 2)));
    assert_eq!(ends(&[Untold]), None);
}

#[test]
fn steps_that_pass_move_nothing_however_often_they_come() {
    let mut alone = Alone::new();
    for error in [8 * HOUR, 0, 8 * HOUR, -8 * HOUR, 8 * HOUR, -RIGHT] {
        assert_eq!(alone.run(4 * MINUTE, error), 0);
    }
}

#[test]
fn only_the_part_of_a_step_that_has_lasted_is_followed() {
    let mut alone = Alone::new();
    assert_eq!(alone.run(4 * MINUTE, HOUR), 0);
    assert_eq!(alone.run(2 * MINUTE, 8 * HOUR), HOUR);
}

#[test]
fn a_clock_that_is_ahead_loses_a_tenth_even_when_cut_off_and_stops_at_the_right_time() {
    let mut alone = Alone::new();
    alone.clock.keep_up_with(reading_of(RIGHT + HOUR, 0), 0);
    assert_eq!(alone.run(5 * MINUTE + SECOND, 0), HOUR);
    assert_eq!(alone.run(60 * MINUTE, 0), HOUR / 10 * 9);
    assert_eq!(alone.run_with(60 * MINUTE, None), HOUR / 10 * 8);
    assert_eq!(alone.run(600 * MINUTE, 0), 0);
}

#[test]
fn time_without_a_majority_does_not_make_a_step_last() {
    let mut alone = Alone::new();
    alone.run(MINUTE, HOUR);
    alone.run_with(10 * MINUTE, None);
    assert_eq!(alone.run(MINUTE, HOUR), 0);
}

#[test]
fn a_small_error_is_trimmed_by_a_hundredth() {
    let mut alone = Alone::new();
    assert_eq!(alone.run(11 * SECOND, 500_000), 100_000);
    assert_eq!(alone.run(MINUTE, 500_000), 500_000);
}

#[test]
fn a_follower_goes_forward_with_its_leader_at_once_but_back_only_on_steady_evidence() {
    let mut alone = Alone::new();
    assert_eq!([alone.hear(HOUR, false), alone.hear(5, true), alone.hear(4, true)], [0, 5, 5]);
    alone.now += MINUTE;
    assert_eq!([alone.hear(-HOUR, true), alone.hear(-HOUR, true)], [5, 5], "these waited out a freeze");
    let errors = [-7, -9].map(|error| {
        alone.now += SECOND / 2;
        alone.hear(error, true)
    });
    assert_eq!(errors, [5, -7]);
}

#[test]
fn a_start_waits_a_moment_for_the_voter_that_could_settle_a_dispute() {
    let (mut clock, config) = (GroupClock::default(), Config::default());
    let disputed = Consensus::of(&[At(RIGHT), At(RIGHT + HOUR), Unheard]).unwrap();
    let readings = [0, config.silence()].map(|now| {
        clock.start(disputed.clone(), false, now, &config);
        clock.read(now).map(|time| offset_of(time, now))
    });
    assert_eq!(readings, [None, Some(RIGHT)]);
}

#[test]
fn a_congested_link_does_not_set_a_follower_back() {
    let mut alone = Alone::new();
    for _ in 0..10 {
        alone.now += SECOND / 2;
        let sent = reading_of(RIGHT, alone.now) - MINUTE;
        let clocks = Clocks { wall: sent, group: Some(sent), trunk: 0 };
        alone.clock.hear(&clocks, true, alone.now, &Config::default());
    }
    assert_eq!(alone.error(), 0);
}

/// Where a clock starts at `now`, if it does, an hour after the log's last entry.
fn start_after_an_hour(
    clock: &mut GroupClock,
    voters: &[WallClock],
    misses_a_peer: bool,
    now: Micros,
) -> Option<Offset> {
    clock.keep_up_with(reading_of(RIGHT - HOUR, 0), now);
    clock.start(Consensus::of(voters).unwrap(), misses_a_peer, now, &Config::default());
    Some(offset_of(clock.read(now)?, now) - RIGHT)
}

#[test]
fn a_clock_that_is_behind_the_log_does_not_decide_a_disputed_start() {
    let clock = &mut GroupClock { wall: RIGHT - 8 * HOUR, ..GroupClock::default() };
    let voters = [At(RIGHT), clock.wall_clock(), Unheard];
    assert_eq!([0, MINUTE].map(|now| start_after_an_hour(clock, &voters, true, now)), [None, Some(0)]);
}

#[test]
fn a_clock_that_is_behind_the_log_does_not_leave_the_start_to_one_that_is_ahead() {
    let clock = &mut GroupClock { wall: RIGHT + 8 * HOUR, ..GroupClock::default() };
    let voters = [At(RIGHT - 8 * HOUR), At(RIGHT), clock.wall_clock(), Unheard, Unheard];
    assert_eq!([0, MINUTE].map(|now| start_after_an_hour(clock, &voters, true, now)), [None, Some(0)]);
}

#[test]
fn a_sole_voter_waits_a_moment_for_a_running_member_before_it_leaps() {
    let clock = &mut GroupClock { wall: RIGHT + 8 * HOUR, ..GroupClock::default() };
    let voters = [clock.wall_clock()];
    assert_eq!(start_after_an_hour(clock, &voters, true, 0), None);
    assert_eq!(start_after_an_hour(clock, &voters, false, 0), Some(8 * HOUR));
}
