use frappe_simulator::random;

/// Each of these once found a fault. Any change to the simulator reshuffles what a seed does, so a
/// fault that can be scripted also has a schedule.
const ONCE_FAILED: &[u64] =
    &[6, 97, 134, 348, 836, 1100, 4587, 5259, 13_420, 30_842, 50_430, 133_925, 189_619];

#[test]
fn two_thousand_seeds_keep_every_promise_and_reach_every_rare_state() {
    let summary = random::run_many(0..2000, std::thread::available_parallelism().map_or(1, usize::from));
    assert_eq!(summary.failures, [].into(), "replay one with: cargo run -p frappe-simulator -- story SEED");
    assert_eq!(summary.never_reached(), []);
}

#[test]
fn seeds_that_once_failed_pass() {
    for &seed in ONCE_FAILED {
        random::run(seed, false);
    }
}

#[test]
fn a_seed_tells_the_same_story_each_time() {
    let story = |seed: &str| {
        let output =
            std::process::Command::new(env!("CARGO_BIN_EXE_frappe-simulator")).args(["story", seed]).output();
        String::from_utf8(output.unwrap().stdout).unwrap()
    };
    let first = story("5");
    assert!(first.contains("proposes command") && first.contains("trunk at slot"));
    assert!(first == story("5") && first != story("6"));
}
