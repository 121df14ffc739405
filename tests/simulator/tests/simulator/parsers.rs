//! The fuzz targets' bodies, on seeded mutations of the fixtures.

use fastrand::Rng;
use frappe_simulator::fuzz;

use crate::formats::fixture;

fn mutations(samples: Vec<Vec<u8>>, count: u64, target: fn(&[u8]) -> bool) {
    assert!(samples.iter().all(|sample| target(sample)), "a sample is refused as it is");
    let mut accepted = 0;
    for seed in 0..count {
        let rng = &mut Rng::with_seed(seed);
        let mut bytes = rng.choice(&samples).unwrap().clone();
        for _ in 0..rng.usize(1..4) {
            // Structure is densest at the start; the rest is mostly commands.
            let reach = if rng.bool() { 200 } else { usize::MAX };
            let at = rng.usize(..bytes.len().min(reach));
            match rng.u8(..5) {
                0 => bytes[at] = rng.u8(..),
                1 => bytes[at] ^= 1 << rng.u8(..8),
                2 => bytes.truncate(at + 1),
                3 => drop(bytes.splice(at..at, [0xff; 9])),
                _ => bytes[at] = bytes[at].wrapping_add(1),
            }
        }
        accepted += u64::from(
            frappe_simulator::attempt(|| target(&bytes)).unwrap_or_else(|why| panic!("seed {seed}: {why}")),
        );
    }
    assert!((1..count).contains(&accepted), "{accepted} of {count} were accepted");
}

fn files(prefix: &str) -> Vec<Vec<u8>> {
    fixture("volume-1")
        .into_iter()
        .filter(|(name, _)| name.starts_with(prefix))
        .map(|(_, bytes)| bytes)
        .collect()
}

#[test]
fn no_peer_message_breaks_the_parser() {
    mutations(fixture("messages-1").into_values().collect(), 50_000, fuzz::envelope);
}

#[test]
fn no_segment_breaks_the_parser() {
    mutations(files("log-").split_off(files("log-").len() - 1), 10_000, fuzz::segment);
}

#[test]
fn no_snapshot_breaks_the_parser() {
    mutations(files("snapshot-"), 10_000, fuzz::snapshot);
}

#[test]
fn no_backup_breaks_the_parser() {
    mutations(fixture("backup-1").into_values().collect(), 10_000, fuzz::backup);
}
