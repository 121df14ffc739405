//! `frappe demo`: the main job, with local processes, checked.
//!
//! Three things run side by side: the group, the clients that write to it, and a script that changes
//! it just as the other commands would. Afterwards every member is asked for every write.

mod display;
mod history;
mod load;

use std::{cell::RefCell, time::Duration};

use anyhow::{Context, Result, anyhow, ensure};
use frappe_local::{Folder, Group};
use frappe_status::{Phase, Status};
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout},
};
use tokio_util::sync::CancellationToken;

use self::{display::Display, history::Verdict, load::Load};
use crate::{
    change::{is_replaced, is_scaled},
    interruption,
};

/// How long the group is left alone after each step, so that the chart shows its level.
const INTERLUDE: Duration = Duration::from_secs(2);

/// A step takes a second or two; this only keeps a broken demo from hanging.
const STEP_TIMEOUT: Duration = Duration::from_secs(90);

pub async fn run() -> Result<()> {
    let interrupted = interruption()?;
    let mut dir = tempfile::Builder::new()
        .prefix("frappe-demo-")
        .tempdir()
        .context("cannot make a temporary folder")?;
    let options = frappe_local::Options { dir: dir.path().into(), name: "demo".into(), ..Default::default() };
    let group = Group::open(options)?;
    let (publish, status) = watch::channel(Status::default());
    let demo = Demo { folder: group.folder().clone(), status, display: RefCell::new(Display::new()) };

    let mut outcome = Err(anyhow!("interrupted"));
    let show = async {
        tokio::select! {
            () = interrupted => {}
            finished = demo.perform() => {
                dir.disable_cleanup(finished.is_err());
                outcome = finished.with_context(|| format!("the demo has failed; its logs are in {}", dir.path().display()));
            }
        }
    };
    group.run(show, |status, _, _| drop(publish.send_replace(status.clone()))).await?;
    outcome
}

struct Demo {
    folder: Folder,
    status: watch::Receiver<Status>,
    display: RefCell<Display>,
}

impl Demo {
    async fn perform(&self) -> Result<()> {
        let stop = CancellationToken::new();
        let load = Load::start(self.status.clone(), stop.clone());
        tokio::select! {
            outcome = self.script() => outcome?,
            () = self.animate(&load) => {}
        }
        stop.cancel();
        let check = async {
            let histories = load.finish().await?;
            let status = self.status.borrow().clone();
            Verdict::reach(&histories, &status).await
        };
        let verdict = timeout(STEP_TIMEOUT, check).await.context("the check took too long")??;
        self.display.borrow_mut().conclude(&self.status.borrow(), &verdict);
        ensure!(verdict.is_clean(), "the history is not what the clients were told");
        Ok(())
    }

    async fn script(&self) -> Result<()> {
        self.step("start 3 members", |status| is_scaled(status, 3, &[])).await?;

        self.folder.edit(|spec| spec.replicas = 5)?;
        self.step("grow to 5", |status| is_scaled(status, 5, &[])).await?;

        self.folder.edit(|spec| spec.replicas = 3)?;
        self.step("shrink to 3", |status| is_scaled(status, 3, &[])).await?;

        let everyone: Vec<String> =
            self.status.borrow().members.iter().map(|member| member.name.clone()).collect();
        self.folder.request_replacement(&everyone)?;
        self.step("replace every member at once", |status| is_replaced(status, &everyone, &[])).await?;

        let status = self.wait(|status| status.phase == Phase::Ready).await?;
        let leader = status.leader.clone().context("the group has no leader")?;
        let pid =
            |status: &Status| status.members.iter().find(|member| member.name == leader)?.local.as_ref()?.pid;
        let victim = pid(&status).context("the leader has no process")?;
        kill_process(Pid::from_raw(victim.try_into()?).context("no such process")?, Signal::KILL)?;
        let back =
            |status: &Status| status.phase == Phase::Ready && pid(status).is_some_and(|pid| pid != victim);
        self.step("kill -9 the leader, which then rejoins", back).await
    }

    async fn step(&self, title: &'static str, done: impl Fn(&Status) -> bool) -> Result<()> {
        self.display.borrow_mut().begin(title);
        self.wait(done).await.with_context(|| format!("cannot {title}"))?;
        self.display.borrow_mut().end(&self.status.borrow());
        sleep(INTERLUDE).await;
        Ok(())
    }

    async fn wait(&self, done: impl Fn(&Status) -> bool) -> Result<Status> {
        let mut status = self.status.clone();
        let Ok(reached) = timeout(STEP_TIMEOUT, status.wait_for(done)).await else {
            let Status { blocked, message, .. } = self.status.borrow().clone();
            return Err(anyhow!(blocked.unwrap_or(message)));
        };
        Ok(reached?.clone())
    }

    async fn animate(&self, load: &Load) {
        let started = Instant::now();
        loop {
            sleep(display::FRAME).await;
            self.display.borrow_mut().frame(started.elapsed(), load.acknowledged(), &self.status.borrow());
        }
    }
}
