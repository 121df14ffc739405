//! Keeps one scenario's writes and deletions out of the next one's figures.

use std::{fs, time::Duration};

use tokio::time::{Instant, sleep};

/// The disks count as settled when they have done nothing for this long.
const QUIET: Duration = Duration::from_millis(500);

/// Something else on the machine may never stop writing.
const LONGEST_WAIT: Duration = Duration::from_secs(10);

/// Writes out all that is dirty, and waits for what the kernel does afterwards, such as discarding blocks.
pub async fn settle() -> anyhow::Result<()> {
    tokio::task::spawn_blocking(rustix::fs::sync).await?;
    let deadline = Instant::now() + LONGEST_WAIT;
    while Instant::now() < deadline {
        let counters = fs::read("/proc/diskstats")?;
        sleep(QUIET).await;
        if fs::read("/proc/diskstats")? == counters {
            return Ok(());
        }
    }
    eprintln!("the disk is still busy after {LONGEST_WAIT:?}, which may disturb the figures");
    Ok(())
}
