//! The TypeScript example, from its own Dockerfile and manifest.

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, BTreeSet},
    ops::Range,
    time::Duration,
};

use frappe_kubernetes_tests::until;
use futures::future::join_all;
use serde_json::json;
use tokio::time::{Instant, sleep};

use crate::example::Example;

const SUBMIT_PAUSE: Duration = Duration::from_millis(250);
/// Far longer than the pause, so that jobs are waiting at every step of the change.
const DELAYS_MS: Range<u64> = 1000..6000;
/// A job whose `take` was never answered comes back after this long.
const LEASE_MS: u64 = 5000;

/// What the clients know of the jobs, by their ids.
#[derive(Default)]
struct Jobs {
    /// Each job's delay, counted from before it was first sent.
    not_before: RefCell<BTreeMap<String, Instant>>,
    completed: RefCell<BTreeSet<String>>,
}

/// Submits delayed jobs, of which the last goes out after the change.
async fn submit(scheduler: &Example, jobs: &Jobs, changed: &Cell<bool>) {
    loop {
        let (is_last, delay_ms) = (changed.get(), fastrand::u64(DELAYS_MS));
        let id = format!("job-{}", jobs.not_before.borrow().len());
        jobs.not_before.borrow_mut().insert(id.clone(), Instant::now() + Duration::from_millis(delay_ms));
        let job =
            json!({"queue": "mail", "payload": id, "delayMs": delay_ms, "maxAttempts": 100, "backoffMs": 0});
        scheduler.ok(&format!("PUT /jobs/{id}"), &job).await;
        if is_last {
            return;
        }
        sleep(SUBMIT_PAUSE).await;
    }
}

/// Never returns.
async fn work(scheduler: &Example, jobs: &Jobs, worker: &str) {
    let take = json!({"worker": worker, "leaseMs": LEASE_MS, "waitMs": 1000});
    loop {
        let (status, job) = scheduler.send("POST /queues/mail/take", &take).await;
        if status == 204 {
            continue;
        }
        assert_eq!(status, 200, "{job}");
        let id = job["id"].as_str().unwrap();
        let not_before = jobs.not_before.borrow().get(id).copied();
        assert!(not_before.is_some_and(|time| time <= Instant::now()), "it came early: {job}");
        assert_eq!(job["payload"], id);

        let report = json!({"lease": job["lease"], "result": worker});
        match scheduler.send(&format!("POST /jobs/{id}/complete"), &report).await {
            (200, _) => assert!(jobs.completed.borrow_mut().insert(id.into()), "{id} was completed twice"),
            (409, _) => println!("the lease on {id} expired, so the job must come again"),
            other => panic!("completing {id}: {other:?}"),
        }
    }
}

#[tokio::test]
async fn every_delayed_job_comes_and_none_early_while_the_leader_is_lost_and_all_are_replaced() {
    let Some(scheduler) = Example::start("scheduler").await else { return };
    let distant = scheduler.ok("PUT /jobs/distant", &json!({"queue": "mail", "delayMs": 3_600_000})).await;
    assert_eq!(distant["state"], "delayed");

    let (jobs, changed) = (Jobs::default(), Cell::new(false));
    let change = async {
        scheduler.lose_the_leader_and_replace_all().await;
        changed.set(true);
    };
    let all_completed = async {
        tokio::join!(submit(&scheduler, &jobs, &changed), change);
        let submitted = jobs.not_before.borrow().len();
        until("every job is completed", async || jobs.completed.borrow().len() == submitted).await;
    };
    tokio::select! {
        () = all_completed => {}
        _ = join_all(["ann", "bob"].map(|worker| work(&scheduler, &jobs, worker))) => unreachable!(),
    }

    let completed = jobs.completed.take();
    assert!(completed.len() > 1, "no job was submitted during the change");
    for id in completed {
        let job = scheduler.get(&format!("/jobs/{id}")).await;
        assert_eq!(job["state"], "succeeded", "{job}");
    }
    assert_eq!(scheduler.get("/jobs/distant").await, distant, "it waits on, for the same time");
}
