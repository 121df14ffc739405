//! The body of the fuzz target `replica`, on seeded choices.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use frappe_simulator::{attempt, fuzz};

#[test]
fn no_well_encoded_message_makes_a_replica_panic() {
    let seeds = std::env::var("FRAPPE_FUZZ_SEEDS").map_or(300, |count| count.parse().unwrap());
    let mut taken = 0;
    let mut refusals = BTreeSet::new();
    let mut panics: BTreeMap<String, Vec<u64>> = BTreeMap::new();
    for seed in 0..seeds {
        let mut choices = vec![0; 8000];
        Rng::with_seed(seed).fill(&mut choices);
        match attempt(|| fuzz::replica(&choices)) {
            Ok(outcome) => {
                taken += outcome.taken;
                refusals.extend(outcome.refusals);
            }
            Err(why) => panics.entry(why).or_default().push(seed),
        }
    }
    println!("{taken} changed messages were taken, and others were refused because {refusals:#?}");
    assert!(panics.is_empty(), "these panics came with these seeds: {panics:?}");
    assert!(taken > 10 * seeds, "only {taken} changed messages got past the checks");
    for deep in ["an entry follows a RECON", "a RECON has another parent", "one id names two branches"] {
        assert!(refusals.contains(deep), "no replica ever found that {deep}");
    }
}
