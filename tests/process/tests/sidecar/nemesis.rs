//! A minute of faults, over groups of every size. `FRAPPE_NEMESIS_SEED` repeats a choice of faults.

use std::time::Duration;

use frappe_process_tests::nemesis::{Plan, run};

async fn survives(members: usize, seconds: u64) {
    let seed =
        std::env::var("FRAPPE_NEMESIS_SEED").map_or_else(|_| fastrand::u64(..), |seed| seed.parse().unwrap());
    let (duration, pause) = (Duration::from_secs(seconds), Duration::from_millis(10));
    let report = run(&Plan { members, duration, seed, pause, spare_first: false }, |_| ()).await;
    eprintln!("{report:?}");
}

#[tokio::test]
async fn one_member_stays_linearizable() {
    survives(1, 10).await;
}

#[tokio::test]
async fn two_members_stay_linearizable() {
    survives(2, 13).await;
}

#[tokio::test]
async fn three_members_stay_linearizable() {
    survives(3, 15).await;
}

#[tokio::test]
async fn four_members_stay_linearizable() {
    survives(4, 15).await;
}

#[tokio::test]
async fn five_members_stay_linearizable() {
    survives(5, 22).await;
}
