//! Runs seeds, tells one as a story, or proves that the checks can fail.

use std::{process::ExitCode, thread::available_parallelism, time::Instant};

use clap::Parser;
use frappe_simulator::random;

#[derive(Parser)]
#[command(about)]
enum Command {
    /// Run a range of seeds, and fail if one does or if a rare state is never reached.
    Seeds {
        count: u64,
        #[arg(long, default_value_t = 0)]
        from: u64,
        /// [default: one for each core]
        #[arg(long)]
        threads: Option<usize>,
    },
    /// Replay one seed and print what happens.
    Story { seed: u64 },
    /// Write the fixtures of a new format version into a folder.
    Fixtures { folder: std::path::PathBuf },
    /// Break the code in each listed way, one at a time, and report which check notices.
    #[cfg(feature = "mutants")]
    Mutants {
        /// [default: all]
        names: Vec<String>,
        /// Leave out the scripted schedules, and count what the seeds catch alone. This is slow.
        #[arg(long)]
        random_only: bool,
    },
}

fn main() -> ExitCode {
    let passed = match Command::parse() {
        Command::Seeds { count, from, threads } => {
            seeds(from, count, threads.unwrap_or(available_parallelism().map_or(1, usize::from)))
        }
        Command::Story { seed } => {
            println!("reached {:?}", random::run(seed, true));
            true
        }
        Command::Fixtures { folder } => frappe_simulator::fixtures::write(&folder)
            .inspect_err(|error| eprintln!("cannot write the fixtures: {error}"))
            .is_ok(),
        #[cfg(feature = "mutants")]
        Command::Mutants { names, random_only } => {
            use frappe_simulator::mutants::{Search, hunt};
            hunt(&names, if random_only { Search::RandomOnly } else { Search::Everything })
        }
    };
    if passed { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn seeds(from: u64, count: u64, threads: usize) -> bool {
    std::panic::set_hook(Box::new(|_| {}));
    let started = Instant::now();
    let summary = random::run_many(from..from.saturating_add(count), threads);
    for (seed, failure) in &summary.failures {
        println!("seed {seed}: {failure}");
    }
    for (rare, runs) in &summary.reached {
        println!("{runs:>8} runs reached {rare:?}");
    }
    let never = summary.never_reached();
    if !never.is_empty() {
        println!("never reached: {never:?}");
    }
    println!("{count} seeds in {:.0?}: {} failed", started.elapsed(), summary.failures.len());
    summary.failures.is_empty() && never.is_empty()
}
