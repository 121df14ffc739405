//! The sidecar's `postStart` hook, which holds back the pod's other containers until the sidecar listens.
//!
//! A startup probe would do the same, but it has two faults. A mesh sends HTTP and TCP probes through its proxy,
//! which may itself be one of the containers that wait. And after a restart, some kubelets no longer restart the
//! app of a pod whose native sidecar has such a probe (kubernetes#136910).

use std::{
    env,
    net::{Ipv4Addr, TcpStream},
    thread::sleep,
    time::{Duration, Instant},
};

use crate::objects::APP_PORT;

/// A hook that fails kills its container, and the operator cannot tell which release an image holds. Release 0.1.0
/// has no such hook, but given these arguments it prints its version and succeeds.
pub const COMMAND: [&str; 3] = ["frappe", "--version", "--await-sidecar"];

/// While the hook runs the kubelet does nothing else for the pod, so a long replay of the log is not waited out.
const LONGEST_WAIT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

pub fn is_invoked() -> bool {
    env::args_os().skip(1).eq(COMMAND[1..].iter().copied())
}

pub fn run() {
    let started = Instant::now();
    while TcpStream::connect((Ipv4Addr::LOCALHOST, APP_PORT)).is_err() && started.elapsed() < LONGEST_WAIT {
        sleep(POLL);
    }
}
