//! A disk that is slow or hangs, through strace.

use std::{path::Path, process::Command, time::Duration};

use crate::{Process, until};

/// Holds up each sync of the process for `delay`, until the returned process is dropped.
pub async fn delay_syncs(pid: u32, delay: Duration, log: &Path) -> Process {
    let mut command = Command::new("strace");
    command.args(["-f", "-e", "trace=fsync,fdatasync", "-p", &pid.to_string(), "-e"]);
    command.arg(format!("inject=fsync,fdatasync:delay_enter={}ms", delay.as_millis()));
    let mut strace = Process::spawn(&mut command, log);
    until("strace has attached", async || {
        assert_eq!(strace.exit_status(), None, "{}", strace.output());
        strace.output().contains("attached")
    })
    .await;
    strace
}
