//! Steps wall clocks both ways for a moment, and checks that the log's time does not follow them.

use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use crate::{Group, Member, eventually};

const STEPS_IN_SECONDS: [i64; 4] = [30, 600, 8 * 3600, 400 * 86_400];
/// The log's time may rest a second from a true clock, and a busy machine adds to that.
const SLACK_SECONDS: f64 = 10.0;

/// Returns how many steps away from the true time the victims took together.
pub(super) async fn step_both_ways(group: &Group, victims: &[usize], random: &mut Rng) -> u64 {
    // A group that has just started takes the log's time from its wall clocks, so it must have that first.
    for member in &group.members {
        assert_skew(member, 0).await;
    }
    let mut steps = [1, -1].map(|sign| sign * random.choice(STEPS_IN_SECONDS).unwrap());
    random.shuffle(&mut steps);
    for seconds in steps {
        victims.iter().for_each(|&index| group[index].step_clock(seconds));
        sleep(Duration::from_millis(random.u64(50..800))).await;
        for (index, member) in group.members.iter().enumerate() {
            assert_skew(member, if victims.contains(&index) { seconds } else { 0 }).await;
        }
    }
    victims.iter().for_each(|&index| group[index].step_clock(0));
    steps.len() as u64
}

async fn assert_skew(member: &Member, seconds: i64) {
    let skew =
        eventually("it knows the log's time", async || member.metric("clock_skew_seconds").await).await;
    let error = seconds as f64 - skew;
    assert!(error.abs() < SLACK_SECONDS, "on {}, the log's time is off by {error} s", member.name);
}
