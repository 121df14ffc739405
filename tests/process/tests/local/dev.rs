//! A `frappe dev` to test against, and the user's means of looking at it.

use std::{
    collections::BTreeSet,
    fs,
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Command, Output},
    time::Duration,
};

use frappe_driver::{
    Status,
    status::{LocalMember, MemberStatus, Phase, Role},
};
use frappe_local::Folder;
use frappe_process_tests::{App, Kv, PATIENCE, Process, eventually, frappe_binary, until, within};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use tempfile::TempDir;
use tokio_util::{sync::CancellationToken, task::AbortOnDropHandle};

pub struct Dev {
    pub process: Process,
    pub scratch: TempDir,
}

impl Dev {
    /// Starts a new group and waits until it is ready.
    pub async fn start(args: &[&str]) -> Self {
        let dev = Self::spawn(args);
        dev.ready().await;
        dev
    }

    pub fn spawn(args: &[&str]) -> Self {
        Self::spawn_release(&frappe_binary(), args)
    }

    pub fn spawn_release(binary: &Path, args: &[&str]) -> Self {
        let scratch = tempfile::Builder::new().prefix("frappe local ").tempdir().unwrap();
        Self { process: spawn(binary, scratch.path(), args), scratch }
    }

    pub fn spawn_with_environment(environment: &[(String, String)], args: &[&str]) -> Self {
        let scratch = TempDir::new().unwrap();
        let mut command = dev_command(&frappe_binary(), scratch.path());
        command.args(args).envs(environment.iter().cloned());
        Self { process: Process::spawn(&mut command, &scratch.path().join("dev.log")), scratch }
    }

    /// Runs the group that `scratch` holds already.
    pub fn open(scratch: TempDir) -> Self {
        Self::open_with(scratch, &[])
    }

    pub fn open_with(scratch: TempDir, args: &[&str]) -> Self {
        Self { process: spawn(&frappe_binary(), scratch.path(), args), scratch }
    }

    /// Runs `frappe dev` again on the same folder, once the last one has ended.
    pub fn resume(&mut self, args: &[&str]) {
        self.resume_release(&frappe_binary(), args);
    }

    pub fn resume_release(&mut self, binary: &Path, args: &[&str]) {
        self.process = spawn(binary, self.scratch.path(), args);
    }

    /// Resumes with a line in the log for each pass, which [`Dev::passes`] counts.
    pub fn resume_logging_passes(&mut self, args: &[&str]) {
        let mut command = dev_command(&frappe_binary(), self.scratch.path());
        command.args(args).env("RUST_LOG", "info,frappe_local=trace");
        self.process = Process::spawn(&mut command, &self.scratch.path().join("dev.log"));
    }

    /// Waits until `frappe dev` has made so many whole passes over the group. A test that shows that
    /// nothing happens waits for these, because on a busy machine a fixed time may hold no pass at all.
    pub async fn passes(&self, count: usize) {
        let made = || self.process.output().matches("a pass has ended").count();
        // The first pass that ends may have begun before this call.
        let goal = made() + count + 1;
        until(&format!("{count} passes are made"), async || made() >= goal).await;
    }

    pub async fn stop(&mut self) {
        ctrl_c(&self.process);
        assert!(self.process.exited().await.success());
    }

    pub fn dir(&self) -> PathBuf {
        self.scratch.path().join("group")
    }

    pub async fn try_run(&self, command: &str) -> Output {
        let dir = self.dir();
        frappe(command.split(' ').chain(["--dir", dir.to_str().unwrap()])).await
    }

    /// Runs a command on this group and returns what it prints.
    pub async fn run(&self, command: &str) -> String {
        let output = self.try_run(command).await;
        assert!(output.status.success(), "{command}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    pub async fn until(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        eventually(what, async || Folder::open(&self.dir()).ok()?.status().ok().filter(&condition)).await
    }

    pub async fn ready(&self) -> Status {
        self.until("the group is ready", |status| status.phase == Phase::Ready).await
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.scratch.disable_cleanup(true);
            let status = fs::read_to_string(self.dir().join("status.json")).unwrap_or_default();
            eprintln!("{}\n{status}\nkept: {}", self.process.output(), self.scratch.path().display());
        }
    }
}

fn dev_command(binary: &Path, scratch: &Path) -> Command {
    let mut command = Command::new(binary);
    command.args(["dev", "--dir", "group"]).current_dir(scratch).process_group(0);
    command
}

fn spawn(binary: &Path, scratch: &Path, args: &[&str]) -> Process {
    Process::spawn(dev_command(binary, scratch).args(args), &scratch.join("dev.log"))
}

pub async fn frappe<'a>(args: impl IntoIterator<Item = &'a str>) -> Output {
    let mut command = tokio::process::Command::new(frappe_binary());
    // One command can be a whole replacement, with hundreds of megabytes to move.
    let output = tokio::time::timeout(5 * PATIENCE, command.args(args).kill_on_drop(true).output());
    output.await.expect("waited in vain for frappe to finish").unwrap()
}

/// As a terminal sends it: to the whole process group, which `process` must lead.
pub fn ctrl_c(process: &Process) {
    kill_process_group(pid(process.pid()), Signal::INT).unwrap();
}

fn pid(id: u32) -> Pid {
    Pid::from_raw(id.try_into().unwrap()).unwrap()
}

pub fn local(member: &MemberStatus) -> &LocalMember {
    member.local.as_ref().unwrap()
}

/// The sidecar's folder on the member's volume.
pub fn store(member: &MemberStatus) -> PathBuf {
    Path::new(&local(member).data_dir).join("frappe")
}

/// Signals the member's sidecar.
pub fn signal(member: &MemberStatus, signal: Signal) {
    kill_process(pid(local(member).pid.unwrap()), signal).unwrap();
}

pub fn app(member: &MemberStatus) -> App {
    App::new(&local(member).endpoint)
}

pub async fn kv(member: &MemberStatus) -> Kv {
    Kv::connect(([127, 0, 0, 1], local(member).app_port).into(), PATIENCE).await.unwrap()
}

pub fn with_role(status: &Status, role: Role) -> Vec<&MemberStatus> {
    status.members.iter().filter(|member| member.role == role).collect()
}

pub fn names(status: &Status) -> Vec<&str> {
    status.members.iter().map(|member| &member.name[..]).collect()
}

/// How many RECONs the trunk holds.
pub fn generation(status: &Status) -> u64 {
    status.branches[0].generation
}

/// Checks that every member's store has the same contents.
pub async fn assert_same_state(status: &Status) {
    until("the stores agree", async || {
        let mut digests = BTreeSet::new();
        for member in &status.members {
            digests.insert(kv(member).await.run::<String>("DEBUG DIGEST").await);
        }
        digests.len() == 1
    })
    .await;
}

/// The parent of a process that has not exited.
fn parent(id: u32) -> Option<u32> {
    let stat = fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let mut fields = stat.rsplit(')').next()?.split_whitespace();
    fields.next().filter(|state| *state != "Z")?;
    fields.next()?.parse().ok()
}

pub fn descendants(of: u32) -> BTreeSet<u32> {
    let all =
        fs::read_dir("/proc").unwrap().filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    all.filter(|&id| std::iter::successors(parent(id), |&id| parent(id)).any(|id| id == of)).collect()
}

pub fn survivors(of: &BTreeSet<u32>) -> Vec<u32> {
    of.iter().copied().filter(|&id| parent(id).is_some()).collect()
}

/// A Redis client that counts without pause, on the first member that is ready and by preference
/// staying. Each answer must be the next number, so no write may fail, be lost or be repeated.
pub struct Counter {
    stop: CancellationToken,
    task: AbortOnDropHandle<u64>,
}

impl Counter {
    pub async fn start(dev: &Dev) -> Self {
        Self::start_with(dev, "count", Duration::from_millis(2)).await
    }

    /// For a load of another size or pace. [`Self::verify`] does not know this key.
    pub async fn start_with(dev: &Dev, key: &str, pause: Duration) -> Self {
        let increment = format!("INCR {key}");
        let first = dev.ready().await.members.remove(0);
        let mut client = kv(&first).await;
        let mut count: u64 = client.run(&increment).await;
        let (folder, stop) = (Folder::open(&dev.dir()).unwrap(), CancellationToken::new());
        let stopped = stop.clone();
        let task = tokio::spawn(async move {
            let mut connection = (first.name, client);
            while !stopped.is_cancelled() {
                let members = folder.status().unwrap().members;
                let best = members.iter().filter(|member| member.ready).min_by_key(|member| member.leaving);
                if let Some(best) = best.filter(|best| best.name != connection.0) {
                    connection = (best.name.clone(), kv(best).await);
                }
                count += 1;
                assert_eq!(connection.1.run::<u64>(&increment).await, count);
                tokio::time::sleep(pause).await;
            }
            count
        });
        Self { stop, task: AbortOnDropHandle::new(task) }
    }

    /// Stops, and returns the count.
    pub async fn finish(self) -> u64 {
        self.stop.cancel();
        within("the last write", self.task).await.expect("a write failed")
    }

    /// Stops, and checks the count on every member.
    pub async fn verify(self, status: &Status) {
        let count = self.finish().await;
        for member in &status.members {
            assert_eq!(kv(member).await.run::<Option<u64>>("GET count").await, Some(count));
        }
    }
}
