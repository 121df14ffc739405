//! How cost grows, and what reconfiguration costs over a slow network.

use std::{collections::BTreeSet, time::Duration};

use frappe_api::v1::{ProposeRequest, ProposeStreamRequest};
use frappe_process_tests::{App, Setup, noise};
use tokio::{
    sync::mpsc,
    time::{Instant, interval, sleep_until},
};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::{
    Repeat,
    cluster::{COMMAND_BYTES, Cluster},
    frappe::{Churn, Frappe},
    table::{Table, mebibytes},
    timeline::percentile_ms,
};

pub async fn sizes(repeat: Repeat) -> anyhow::Result<()> {
    // Voters, idle members, subscribers on each member, bytes in a command.
    let shapes = [
        (3, 0, 1, COMMAND_BYTES),
        (5, 0, 1, COMMAND_BYTES),
        (9, 0, 1, COMMAND_BYTES),
        (5, 15, 1, COMMAND_BYTES),
        (3, 0, 10, COMMAND_BYTES),
        (3, 0, 1, 16),
        (3, 0, 1, 4 << 10),
        (3, 0, 1, 64 << 10),
        (3, 0, 1, 1 << 20),
    ];
    let columns = ["commands/s", "MiB/s", "CPU µs a command, per member", "leader's peak MiB"];
    let mut table = Table::new(&columns);
    for _ in 0..repeat.runs {
        for (voters, idle, subscribers, bytes) in shapes {
            let mut frappe = Frappe::start(Setup::voters(voters).idle(idle)).await;
            let members = voters + idle;
            (0..members * (subscribers - 1)).for_each(|index| frappe.subscribe(index % members));
            let cpu = |frappe: &mut Frappe| {
                frappe.group.members.iter_mut().map(|member| member.process().usage().cpu).sum::<Duration>()
            };
            let before = cpu(&mut frappe);
            let rate = frappe.stream(0, ((8 << 20) / bytes).min(512), bytes, repeat.duration()).await;
            let cpu = (cpu(&mut frappe) - before).div_duration_f64(repeat.duration());
            let figures = [
                rate,
                rate * mebibytes(bytes as u64),
                cpu * 1e6 / rate / members as f64,
                mebibytes(frappe.group[0].process().usage().peak_resident_bytes),
            ];
            let row = format!("{voters} voters, {idle} idle, {subscribers} subscribers each, {bytes} B");
            columns.iter().zip(figures).for_each(|(column, value)| table.add(&row, column, value));
        }
    }
    table.print(false);
    Ok(())
}

pub async fn history(runs: u32) -> anyhow::Result<()> {
    const COMMAND_BYTES: usize = 4 << 10;
    const SNAPSHOTS: usize = 3;
    let columns = ["commands/s", "leader's peak MiB", "a restart is ready after, s", "a new member after, s"];
    let mut table = Table::new(&columns);
    for _ in 0..runs {
        for (state_megabytes, log_mebibytes) in [(20, 64), (200, 64), (20, 640)] {
            let setup = Setup::voters(3).flag(format!("--log-limit-bytes={}", log_mebibytes << 20));
            let mut frappe = Frappe::with_state(setup, noise(1, state_megabytes * 1_000_000)).await;
            let (mut rates, mut snapshots) = (Vec::new(), BTreeSet::new());
            while snapshots.len() < SNAPSHOTS {
                rates.push(frappe.stream(0, 512, COMMAND_BYTES, Duration::from_millis(250)).await);
                snapshots.extend(
                    frappe.group[0]
                        .status()
                        .await
                        .snapshot
                        .and_then(|snapshot| Some(snapshot.cursor?.position)),
                );
            }
            let peak = mebibytes(frappe.group[0].process().usage().peak_resident_bytes);
            let began = Instant::now();
            frappe.group[1].start().await;
            frappe.ready(1).await;
            let restart = began.elapsed();
            frappe.add_member().await;
            let rate = rates.iter().sum::<f64>() / rates.len() as f64;
            let figures = [rate, peak, restart.as_secs_f64(), (began.elapsed() - restart).as_secs_f64()];
            let row = format!("{state_megabytes} MB of state, {log_mebibytes} MiB of log");
            columns.iter().zip(figures).for_each(|(column, value)| table.add(&row, column, value));
        }
    }
    table.print(false);
    Ok(())
}

pub async fn speculation(repeat: Repeat) -> anyhow::Result<()> {
    let columns = [
        "changes/s made",
        "commands/s, 512 in flight",
        "first answer, median ms",
        "first, 99%",
        "committed, median ms",
        "committed, 99%",
    ];
    let mut table = Table::new(&columns);
    for _ in 0..repeat.runs {
        for (per_second, waits) in [0, 1, 5, 20].into_iter().flat_map(|rate| [(rate, false), (rate, true)]) {
            let setup = Setup::voters(3).idle(3).proxied();
            let frappe = Frappe::start(if waits { setup.flag("--wait-for-recon") } else { setup }).await;
            frappe.group.network.delay(Duration::from_millis(10));
            let mut churn = Churn::new(&frappe.group).await;
            // The sixth member never votes, so its distance from the leader is always the same.
            let loads = async {
                let latencies = paced(frappe.group[5].app(), repeat.duration()).await;
                (latencies, frappe.stream(5, 512, COMMAND_BYTES, repeat.duration()).await)
            };
            let ((first, committed), rate) = tokio::select! {
                results = loads => results,
                () = churn.run(per_second) => unreachable!("it never returns"),
            };
            let figures = [
                f64::from(churn.changes) / (2 * repeat.seconds) as f64,
                rate,
                percentile_ms(first.clone(), 0.5),
                percentile_ms(first, 0.99),
                percentile_ms(committed.clone(), 0.5),
                percentile_ms(committed, 0.99),
            ];
            let row =
                format!("{per_second} changes a second, {}", if waits { "waiting" } else { "speculating" });
            columns.iter().zip(figures).for_each(|(column, value)| table.add(&row, column, value));
        }
    }
    table.print(false);
    Ok(())
}

/// Proposes a command every 2 ms, however the earlier ones fare. Returns the times to each first
/// answer, early or not, and to each final one.
async fn paced(app: App, duration: Duration) -> (Vec<Duration>, Vec<Duration>) {
    // The pace and the duration bound this queue.
    let (requests, outgoing) = mpsc::unbounded_channel();
    let mut responses =
        app.log().propose_stream(UnboundedReceiverStream::new(outgoing)).await.unwrap().into_inner();
    let proposals = vec![ProposeRequest { command: noise(0, COMMAND_BYTES), ..Default::default() }];
    let request = ProposeStreamRequest { proposals, early_answers: true, early_refusals: false };
    let (mut pace, end) = (interval(Duration::from_millis(2)), Instant::now() + duration);
    let (mut sent, mut first, mut committed) = (Vec::new(), Vec::new(), Vec::new());
    loop {
        tokio::select! {
            () = sleep_until(end) => return (first, committed),
            _ = pace.tick() => {
                sent.push(Instant::now());
                requests.send(request.clone()).unwrap();
            }
            response = responses.message() => for answer in response.unwrap().unwrap().answers {
                assert_eq!(answer.failure, None);
                let latency = sent[answer.index as usize].elapsed();
                first.extend((answer.index as usize == first.len()).then_some(latency));
                committed.extend((!answer.speculative).then_some(latency));
            },
        }
    }
}
