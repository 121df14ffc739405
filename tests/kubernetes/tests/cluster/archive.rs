//! The continuous archive and the `Restore` resource, against a real S3 server.

use std::{
    fs,
    ops::RangeInclusive,
    time::{Duration, Instant},
};

use frappe_kubernetes::resource::{GroupStatus, Restore, RestorePhase, RestoreStatus};
use frappe_kubernetes_tests::{
    Load, Site, eventually, kv,
    s3::{self, S3},
    until, with_tools,
};
use futures::future::join_all;
use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use crate::{leader, names};

const INTERVAL: Duration = Duration::from_secs(6);

/// A time under load, and what the group held then.
struct Moment {
    time: Timestamp,
    /// How many moments had been marked, with this one.
    marks: String,
    counter: String,
    count: RangeInclusive<u64>,
}

impl Moment {
    async fn mark(site: &Site, load: &Load<'_>, pod: &str) -> Self {
        let marks = site.redis(pod, "INCR marks").await;
        let (counter, least) = load.acknowledged();
        load.goes_on().await;
        let time = Timestamp::now();
        load.goes_on().await;
        let most = load.acknowledged().1;
        site.redis(pod, "INCR marks").await;
        Self { time, marks, counter, count: least..=most }
    }

    async fn assert_restored(&self, site: &Site) {
        let status = site.ready().await;
        for pod in names(&status) {
            assert_eq!(site.redis(pod, "GET marks").await, self.marks);
            let count = site.redis(pod, &format!("GET {}", self.counter)).await.parse().unwrap();
            assert!(self.count.contains(&count), "{count} is not in {:?}", self.count);
            assert_eq!(site.redis(pod, "DBSIZE").await, "2");
        }
    }
}

async fn store_credentials(site: &Site, s3: &S3) {
    let authority = fs::read_to_string(s3.authority_file()).unwrap();
    let keys =
        json!({"AWS_ACCESS_KEY_ID": s3::KEY_ID, "AWS_SECRET_ACCESS_KEY": s3::KEY, "ca.crt": authority});
    site.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "s3"}, "stringData": keys}),
    )
    .await;
}

fn place(s3: &S3, path: &str) -> Value {
    json!({"url": format!("s3://{}/{path}", s3::BUCKET), "endpoint": s3.endpoint, "credentialsSecret": "s3"})
}

fn archiving(s3: &S3) -> Value {
    let mut backup = place(s3, "frappe");
    backup["archive"] = json!({"interval": format!("{}s", INTERVAL.as_secs())});
    backup
}

async fn has_window(site: &Site) -> GroupStatus {
    let has_window =
        |status: &GroupStatus| status.archive.as_ref().is_some_and(|it| it.earliest_time.is_some());
    site.status_where("the archive has a window", |status| status.holds("Ready") && has_window(status)).await
}

fn restore(name: &str, epoch: i64, mut spec: Value) -> Value {
    (spec["group"], spec["epoch"]) = (json!("kv"), json!(epoch));
    json!({"apiVersion": "frappe.dev/v1alpha1", "kind": "Restore", "metadata": {"name": name}, "spec": spec})
}

async fn outcome(site: &Site, name: &str) -> RestoreStatus {
    eventually(&format!("the Restore {name} has ended"), async || {
        site.api::<Restore>().get(name).await.unwrap().status.filter(|status| status.phase.is_final())
    })
    .await
}

/// Waits until the group's status shows the restore's epoch.
async fn success(site: &Site, name: &str) -> (RestoreStatus, i64) {
    let status = outcome(site, name).await;
    assert_eq!(status.phase, RestorePhase::Succeeded, "{status:#?}");
    let epoch = status.epoch.unwrap() as i64;
    site.status_where("the group is in the new epoch", |group| group.epoch == epoch).await;
    (status, epoch)
}

/// Returns three moments, and the increments that were acknowledged before the end.
async fn a_group_is_archived_until_it_is_lost(
    site: &Site,
    s3: &S3,
    folder: &str,
) -> ([Moment; 3], Vec<(Instant, u64)>) {
    store_credentials(site, s3).await;
    site.apply(&with_tools(kv(json!({"backup": archiving(s3)})))).await;
    let born = has_window(site).await;
    let load = Load::start(site).await;
    let first = Moment::mark(site, &load, leader(&born)).await;
    site.frappe("replace --all").await;
    let replaced = site.settled_without(&names(&born)).await;
    let second = Moment::mark(site, &load, leader(&replaced)).await;
    let archive = replaced.archive.as_ref().unwrap();
    assert!(archive.gaps.is_empty() && archive.earliest_time.unwrap() <= first.time, "{archive:#?}");

    site.stop_operator().await;
    let third = Moment::mark(site, &load, leader(&replaced)).await;
    let objects = s3.keys(folder).await.len();
    // The first of them may have been on its way already.
    until("the archive grows with no operator", async || s3.keys(folder).await.len() >= objects + 2).await;
    for _ in 0..5 {
        load.goes_on().await;
    }

    // A frozen sidecar uploads nothing when it is told to stop, and no operator starts it again.
    join_all(names(&replaced).into_iter().map(|pod| site.at_sidecar(pod, "kill -STOP $pid"))).await;
    let increments = load.increments();
    load.abandon();
    site.force_delete("-l frappe.dev/group=kv").await;
    site.kubectl(&format!("delete namespace {} --wait=false", site.namespace)).await;
    ([first, second, third], increments)
}

async fn at_most_the_last_interval_is_missing(site: &Site, counter: &str, increments: &[(Instant, u64)]) {
    let restored: u64 = site.redis("kv-0", &format!("GET {counter}")).await.parse().unwrap();
    let missing: Vec<_> =
        increments.iter().filter(|(_, count)| *count > restored).map(|(at, _)| *at).collect();
    let span =
        missing.iter().max().zip(missing.iter().min()).map_or(Duration::ZERO, |(last, first)| *last - *first);
    println!(
        "{} of {} acknowledged writes are missing, those of the last {span:.1?}; the interval is {INTERVAL:?}",
        missing.len(),
        increments.len()
    );
    assert!(span <= INTERVAL);
}

async fn requests_that_are_stale_or_wrong_change_nothing(site: &Site, done: &Value, epoch: i64) {
    let changed =
        site.try_kubectl(r#"patch restores.frappe.dev/second --type=merge -p {"spec":{"epoch":1}}"#, "");
    assert!(changed.await.unwrap_err().contains("cannot be changed"));
    site.kubectl("delete restores.frappe.dev/second").await;
    let long_ago = "2020-01-01T00:00:00Z";
    for (manifest, phase, words) in [
        (done.clone(), RestorePhase::Skipped, "nothing is changed"),
        (
            restore("early", epoch, json!({"untilTime": long_ago})),
            RestorePhase::Failed,
            "not in the archive, which has",
        ),
        (
            restore("late", epoch, json!({"untilTime": "2099-01-01T00:00:00Z"})),
            RestorePhase::Failed,
            "acceptEarlierEnd",
        ),
        (restore("abandoned", epoch, json!({"startBefore": long_ago})), RestorePhase::Failed, "its deadline"),
    ] {
        site.apply(&manifest).await;
        let status = outcome(site, manifest["metadata"]["name"].as_str().unwrap()).await;
        assert!(status.phase == phase && status.message.contains(words), "{status:#?}");
    }
    println!("{}", site.kubectl("get restores.frappe.dev").await);
    site.passes(2).await;
    assert_eq!(site.ready().await.epoch, epoch);
}

#[tokio::test]
async fn a_group_under_load_is_lost_with_no_warning_and_restored_to_its_last_seconds_and_to_chosen_times() {
    let mut site = Site::bare("archive", false).await;
    // This operator cares for its group although it may not even list Restores.
    let (s3, ()) = tokio::join!(S3::start(), site.install("--set rbac.restores=false"));
    let folder = format!("frappe/{}/kv/", site.namespace);
    let ([first, second, third], increments) =
        a_group_is_archived_until_it_is_lost(&site, &s3, &folder).await;

    site.move_to("unarchived").await;
    store_credentials(&site, &s3).await;
    let lost = place(&s3, &folder);
    site.apply(&kv(json!({"restoreFrom": lost, "backup": archiving(&s3)}))).await;
    let reborn = has_window(&site).await;
    assert!(reborn.restored_from.as_ref().unwrap().contains(&format!("{folder}archive/")));
    at_most_the_last_interval_is_missing(&site, &third.counter, &increments).await;

    // Of two that ask at once, one acts.
    let request = |name| restore(name, reborn.epoch, json!({"from": lost, "untilTime": third.time}));
    site.apply(&json!({"apiVersion": "v1", "kind": "List", "items": [request("third"), request("twin")]}))
        .await;
    let twin_won = outcome(&site, "twin").await.phase == RestorePhase::Succeeded;
    let (winner, loser) = if twin_won { ("twin", "third") } else { ("third", "twin") };
    let (_, epoch) = success(&site, winner).await;
    assert_ne!(outcome(&site, loser).await.phase, RestorePhase::Succeeded);
    third.assert_restored(&site).await;

    site.redis("kv-0", "SET note kept").await;
    let to_second = restore("second", epoch, json!({"from": lost, "untilTime": second.time}));
    site.apply(&to_second).await;
    let (status, _) = success(&site, "second").await;
    assert_eq!(status.restored_through.unwrap().time.as_microsecond(), second.time.as_microsecond());
    second.assert_restored(&site).await;

    site.export("TIME", &status.undo_time.unwrap().to_string());
    site.runbook("restore-resource").await;
    let (_, epoch) = success(&site, "go-back").await;
    requests_that_are_stale_or_wrong_change_nothing(&site, &to_second, epoch).await;
    assert_eq!(site.redis("kv-0", "GETDEL note").await, "kept");
    third.assert_restored(&site).await;
    assert_eq!(site.events("Succeeded").await.len(), 3);
    assert_eq!(site.ready().await.observed_generation, 1, "nothing has written to the group's spec");

    site.export("AWS_ENDPOINT_URL", &s3.endpoint);
    site.export("AWS_CA_BUNDLE", s3.authority_file().to_str().unwrap());
    site.export("AWS_ACCESS_KEY_ID", s3::KEY_ID);
    site.export("AWS_SECRET_ACCESS_KEY", s3::KEY);
    let line = format!("restore s3://{}/{folder} --until-time {} --yes", s3::BUCKET, first.time);
    println!("{}", site.try_frappe(&line, None).await.unwrap());
    first.assert_restored(&site).await;
}
