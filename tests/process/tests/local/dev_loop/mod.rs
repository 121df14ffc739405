//! What `frappe dev` does for someone who is writing an app, and what the tests of that share.

mod output;
mod port;
mod ready_path;
mod sqlite;
mod watch;

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr, TcpListener},
    os::unix::process::CommandExt,
    process::Command,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use frappe_driver::Status;
use frappe_process_tests::{Kv, PATIENCE, Process, frappe_binary, until, within};
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

use crate::dev::*;

/// An app that is the kv example.
const KV: &str = r#"exec "$FRAPPE" example-kv"#;

/// Runs `line` in a shell, in a new folder where `code/app.sh` holds `app`. The line ends by becoming
/// `frappe dev`, for which it has the word `$DEV`.
fn shell_dev(app: &str, line: &str) -> Dev {
    let scratch = tempfile::Builder::new().prefix("frappe local ").tempdir().unwrap();
    fs::create_dir(scratch.path().join("code")).unwrap();
    fs::write(scratch.path().join("code/app.sh"), app).unwrap();
    let mut command = Command::new("sh");
    command.args(["-ec", &line.replace("$DEV", r#"exec "$FRAPPE" dev --dir group"#)]);
    command.env("FRAPPE", frappe_binary()).env("RUST_LOG", "info,frappe_local=trace");
    command.env_remove("PYTHONUNBUFFERED").current_dir(&scratch).process_group(0);
    Dev { process: Process::spawn(&mut command, &scratch.path().join("dev.log")), scratch }
}

/// Saves the app as many editors do: beside the file, and then over it.
fn save(dev: &Dev, app: &str) {
    let code = dev.scratch.path().join("code");
    fs::write(code.join("app.sh.saving"), app).unwrap();
    fs::rename(code.join("app.sh.saving"), code.join("app.sh")).unwrap();
}

async fn says(dev: &Dev, text: &str, times: usize) {
    let what = format!("the output has {text:?} {times} times");
    until(&what, async || dev.process.output().matches(text).count() >= times).await;
}

fn app_pids(status: &Status) -> Vec<Option<u32>> {
    status.members.iter().map(|member| local(member).app_pid).collect()
}

/// Between the ports of members and those of outgoing connections, so neither takes it meanwhile.
fn free_port() -> u16 {
    let mut candidates = std::iter::repeat_with(|| fastrand::u16(30_000..32_768));
    candidates.find(|&port| TcpListener::bind(loopback(port)).is_ok()).unwrap()
}

fn loopback(port: u16) -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port).into()
}

async fn connect(port: u16) -> Kv {
    Kv::connect(loopback(port), PATIENCE).await.unwrap()
}

/// Clients that open a connection for each request and never retry. Each counts, and every answer must be its
/// next number.
struct Visitors {
    answers: Arc<AtomicU64>,
    stop: CancellationToken,
    tasks: Vec<AbortOnDropHandle<()>>,
}

impl Visitors {
    async fn start(port: u16) -> Self {
        let (answers, stop) = (Arc::new(AtomicU64::new(0)), CancellationToken::new());
        let visitor = |number: usize| {
            let (answers, stop) = (answers.clone(), stop.clone());
            AbortOnDropHandle::new(tokio::spawn(async move {
                let mut pace = tokio::time::interval(Duration::from_millis(20));
                for count in (1..).take_while(|_| !stop.is_cancelled()) {
                    assert_eq!(connect(port).await.run::<u64>(&format!("INCR visits-{number}")).await, count);
                    answers.fetch_add(1, Relaxed);
                    pace.tick().await;
                }
            }))
        };
        let visitors = Self { tasks: (0..4).map(visitor).collect(), answers, stop };
        visitors.are_served().await;
        visitors
    }

    async fn are_served(&self) {
        let goal = self.answers.load(Relaxed) + 20;
        until("more requests are answered", async || {
            assert!(!self.tasks.iter().any(AbortOnDropHandle::is_finished), "a request failed");
            self.answers.load(Relaxed) >= goal
        })
        .await;
    }

    async fn saw_no_failure(self) {
        self.are_served().await;
        self.stop.cancel();
        for task in self.tasks {
            within("the last request", task).await.expect("a request failed");
        }
        println!("{} requests, and none failed", self.answers.load(Relaxed));
    }
}
