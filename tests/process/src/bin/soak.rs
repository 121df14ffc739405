//! Runs the nemesis for a long time, and fails if memory, disk or descriptors keep growing.

use std::time::{Duration, Instant};

use clap::Parser;
use frappe_process_tests::nemesis::{self, Plan};

/// Runs five members under faults and constant reconfiguration, and checks the clients' history.
/// Prints, once a minute, what is used by the one sidecar that is never restarted.
#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 30, value_parser = clap::value_parser!(u64).range(3..=10_000))]
    minutes: u64,
    /// Chooses the faults [default: random].
    #[arg(long)]
    seed: Option<u64>,
    /// The pause between the requests of each of five clients.
    #[arg(long, default_value_t = 50)]
    pause_ms: u64,
}

/// Each measure, with how far it may wander for reasons other than a leak.
const MEASURES: [(&str, u64); 4] =
    [("sidecar heap KiB", 4 << 10), ("app heap KiB", 4 << 10), ("volume KiB", 4 << 10), ("descriptors", 16)];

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
    println!("minute\t{}", MEASURES.map(|measure| measure.0).join("\t"));
    let (began, mut minutes, mut peak) = (Instant::now(), Vec::new(), [0; MEASURES.len()]);
    let report = nemesis::run(&plan, |group| {
        let [sidecar, app] =
            [&group[0].sidecar, &group[0].kv].map(|process| process.as_ref().unwrap().usage());
        let now = [
            sidecar.anonymous_bytes >> 10,
            app.anonymous_bytes >> 10,
            group[0].volume_bytes() >> 10,
            sidecar.descriptors,
        ];
        peak = std::array::from_fn(|measure| peak[measure].max(now[measure]));
        if began.elapsed().as_secs() / 60 > minutes.len() as u64 {
            println!("{}\t{}", minutes.len() + 1, peak.map(|value| value.to_string()).join("\t"));
            minutes.push(std::mem::take(&mut peak));
        }
    })
    .await;
    println!("linearizable: {report:?}");

    let third = minutes.len() / 3;
    for (measure, (name, slack)) in MEASURES.into_iter().enumerate() {
        let most = |minutes: &[[u64; 4]]| minutes.iter().map(|peak| peak[measure]).max().unwrap_or(0);
        let (early, late) = (most(&minutes[..third]), most(&minutes[minutes.len() - third..]));
        println!("{name}: at most {early} in the first third, {late} in the last");
        anyhow::ensure!(late <= early + slack, "{name} grew by more than {slack}");
    }
    Ok(())
}
