//! Keys with a lifetime, while libfaketime steps the wall clocks of sidecars.

use std::time::{Duration, Instant};

use frappe_process_tests::{Group, Kv, Setup, until};

use crate::metrics::metric;

const EIGHT_HOURS: i64 = 8 * 3600;

/// Starts a group with the kv example, whose sidecars' clocks are off by `seconds`.
async fn start(voters: usize, seconds: i64) -> Group {
    let mut group = Setup::voters(voters).prepare().await;
    group.members.iter_mut().for_each(|member| member.fake_clock(seconds));
    group.start().await;
    group.start_kv(&[]).await;
    group
}

/// Only reads follow the write, so nothing but the app's own guess at the time can move the log.
async fn assert_a_lock_expires_and_not_early(kv: &mut Kv) {
    let began = Instant::now();
    kv.run::<()>("SET lock 1 PX 500").await;
    until("the lock has expired", async || !kv.run::<bool>("EXISTS lock").await).await;
    assert!(began.elapsed() >= Duration::from_millis(450), "it lasted {:?}", began.elapsed());
}

async fn assert_the_lease_stands(kv: &mut Kv) {
    let left = kv.run::<i64>("TTL lease").await;
    assert!((3000..=3600).contains(&left), "{left} s are left");
}

#[tokio::test]
async fn a_write_while_clocks_are_eight_hours_off_neither_expires_keys_nor_stops_their_expiry() {
    for (voters, wrong) in [(1, 1), (3, 1), (3, 3)] {
        let group = start(voters, 0).await;
        let (mut kv, app) = (group[0].kv().await, group[0].app());
        let session = app.open_session(600).await;
        kv.run::<()>("SET lease 1 EX 3600").await;
        for (sequence, (seconds, words)) in
            (1..).zip([(EIGHT_HOURS, "8 h ahead"), (-EIGHT_HOURS, "8 h behind")])
        {
            group.members[..wrong].iter().for_each(|member| member.step_clock(seconds));
            let message = group[0].condition("ClockSkew").await;
            assert!(message.contains(words), "{message}");
            assert!((metric(&group[0], "clock_skew_seconds").await - seconds as f64).abs() < 60.0);
            assert_a_lock_expires_and_not_early(&mut kv).await;
            assert_the_lease_stands(&mut kv).await;
            app.try_in_session(session, sequence).await.unwrap();
        }
        group.members.iter().for_each(|member| member.step_clock(0));
        let is_clear = |status: &frappe_api::v1::StatusResponse| status.conditions.is_empty();
        group[0].status_until("the condition is gone", is_clear).await;
    }
}

#[tokio::test]
async fn keys_and_sessions_expire_in_a_log_that_is_eight_hours_ahead() {
    let mut group = start(1, EIGHT_HOURS).await;
    let mut kv = group[0].kv().await;
    kv.run::<()>("SET lease 1 EX 3600").await;
    group[0].step_clock(0);
    group[0].stop().await;
    group[0].start().await;

    let message = group[0].condition("ClockSkew").await;
    assert!(message.contains("8 h behind the log's time"), "{message}");
    let app = group[0].app();
    let session = app.open_session(1).await;
    assert_a_lock_expires_and_not_early(&mut kv).await;
    assert_the_lease_stands(&mut kv).await;
    // A number that is skipped does not count as a use of the session.
    let has_expired = async || {
        app.try_in_session(session, 2).await.unwrap_err().reason() == frappe_api::v1::Reason::SessionExpired
    };
    until("the session has expired", has_expired).await;
}
