//! A child process that does not outlive its handle.

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::{clock, eventually};

pub struct Process {
    child: Child,
    log: PathBuf,
}

/// What a process uses, as `/proc` tells it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub resident_bytes: u64,
    pub peak_resident_bytes: u64,
    /// Resident, without the pages of the binary, which come and go with the kernel's needs.
    pub anonymous_bytes: u64,
    pub descriptors: u64,
    pub cpu: Duration,
}

impl Process {
    /// Starts `command` with its output appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let output = File::options().create(true).append(true).open(log).unwrap();
        let child = command.stdin(Stdio::piped()).stdout(output.try_clone().unwrap()).stderr(output).spawn();
        let child = child.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
        Self { child, log: log.to_owned() }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap()).into_owned()
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    pub async fn exited(&mut self) -> ExitStatus {
        eventually("the process exits", async || self.exit_status()).await
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once the child is reaped, its id may be someone else's.
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.child), signal).unwrap();
        }
    }

    /// Sends SIGTERM and waits.
    pub async fn terminate(mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.exited().await
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.pid())
    }
}

impl Usage {
    pub fn of(pid: u32) -> Self {
        let read = |file| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        let (status, stat) = (read("status"), read("stat"));
        let bytes = |field| {
            let line = status.lines().find_map(|line| line.strip_prefix(field));
            line.and_then(|line| line.trim_end_matches("kB").trim().parse().ok()).unwrap_or(0) << 10
        };
        // User and system time, in hundredths of a second, are the 12th and 13th after the name.
        let times = stat.rsplit(')').next().unwrap_or_default().split_whitespace().skip(11).take(2);
        let ticks: u64 = times.filter_map(|ticks| ticks.parse::<u64>().ok()).sum();
        Self {
            resident_bytes: bytes("VmRSS:"),
            peak_resident_bytes: bytes("VmHWM:"),
            anonymous_bytes: bytes("RssAnon:"),
            descriptors: fs::read_dir(format!("/proc/{pid}/fd")).map_or(0, |fds| fds.count() as u64),
            cpu: Duration::from_millis(ticks * 10),
        }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
        clock::remove_leftovers(self.child.id());
    }
}
