//! Runs the nemesis for a long time, and fails if memory, disk or descriptors keep growing.

use std::time::{Duration, Instant};

use anyhow::ensure;
use clap::Parser;
use frappe_process_tests::nemesis::{self, Plan};

/// Runs five members under faults and constant reconfiguration, and checks the clients' history.
/// Prints, once a minute, what is used by the one sidecar that is never restarted.
#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    minutes: u64,
    /// Chooses the faults [default: random].
    #[arg(long)]
    seed: Option<u64>,
    /// The pause between the requests of each of five clients.
    #[arg(long, default_value_t = 50)]
    pause_ms: u64,
}

/// How far a measure may wander for reasons other than a leak.
struct Measure {
    name: &'static str,
    /// From the peak of the run's first third to that of its last.
    peak_slack: u64,
    /// From the median of the middle third to that of the last. The first third is left out, because the
    /// tables of sessions and producers fill for ten minutes, until they shed as many as the restarts add.
    median_slack: u64,
}

const MEASURES: [Measure; 4] = [
    Measure { name: "sidecar heap KiB", peak_slack: 4 << 10, median_slack: 512 },
    Measure { name: "app heap KiB", peak_slack: 4 << 10, median_slack: 512 },
    Measure { name: "volume KiB", peak_slack: 4 << 10, median_slack: 512 },
    Measure { name: "descriptors", peak_slack: 16, median_slack: 8 },
];

/// A value of each measure.
type Sample = [u64; MEASURES.len()];

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let plan = Plan {
        members: 5,
        duration: Duration::from_secs(60 * options.minutes),
        seed: options.seed.unwrap_or_else(|| fastrand::u64(..)),
        pause: Duration::from_millis(options.pause_ms),
        spare_first: true,
    };
    println!("minute\t{}", MEASURES.map(|measure| measure.name).join("\t"));
    let (began, mut samples) = (Instant::now(), Vec::<Sample>::new());
    let (mut minute, mut printed) = (0, 0);
    let report = nemesis::run(&plan, |group| {
        let [sidecar, app] =
            [&group[0].sidecar, &group[0].kv].map(|process| process.as_ref().unwrap().usage());
        samples.push([
            sidecar.anonymous_bytes >> 10,
            app.anonymous_bytes >> 10,
            group[0].volume_bytes() >> 10,
            sidecar.descriptors,
        ]);
        if began.elapsed().as_secs() / 60 > minute {
            minute += 1;
            let peaks = (0..MEASURES.len()).map(|index| peak(&samples[printed..], index).to_string());
            println!("{minute}\t{}", peaks.collect::<Vec<_>>().join("\t"));
            printed = samples.len();
        }
    })
    .await;
    println!("linearizable: {report:?}");

    let grown = growing(&samples);
    ensure!(grown.is_empty(), "not flat: {}", grown.join(", "));
    let counts = report.counts;
    ensure!(counts.flipped_bits > 0 && counts.repairs > 0, "no damage was done and repaired");
    ensure!(counts.steps_of_one_clock > 0 && counts.steps_of_every_clock > 0, "too few clocks were stepped");
    Ok(())
}

/// Prints how each measure has changed, and returns the names of those that are not flat.
fn growing(samples: &[Sample]) -> Vec<&'static str> {
    let thirds = [0, 1, 2].map(|nth| &samples[nth * samples.len() / 3..(nth + 1) * samples.len() / 3]);
    let mut grown = Vec::new();
    for (index, Measure { name, peak_slack, median_slack }) in MEASURES.into_iter().enumerate() {
        let peaks = thirds.map(|third| peak(third, index));
        let medians = thirds.map(|third| median(third, index));
        println!("{name}, in each third of the run: peaks {peaks:?}, medians {medians:?}");
        if peaks[2] > peaks[0] + peak_slack || medians[2] > medians[1] + median_slack {
            grown.push(name);
        }
    }
    grown
}

fn peak(samples: &[Sample], index: usize) -> u64 {
    samples.iter().map(|sample| sample[index]).max().unwrap_or(0)
}

fn median(samples: &[Sample], index: usize) -> u64 {
    let mut values: Vec<u64> = samples.iter().map(|sample| sample[index]).collect();
    values.sort_unstable();
    values.get(values.len() / 2).copied().unwrap_or(0)
}
