//! Scheduled backups and `restoreFrom`, by the runbook, against a real S3 server.

use frappe_kubernetes::resource::{BackupStatus, BackupSuccess, GroupStatus, ReplicationGroup};
use frappe_kubernetes_tests::{
    Load, Site, eventually, kv,
    s3::{self, S3},
    until,
};
use k8s_openapi::{api::core::v1::ConfigMap, jiff::Timestamp};
use kube::ResourceExt;
use serde_json::{Value, json};

use crate::{leader, monitoring};

/// More than one part of an upload.
const BALLAST_MIB: usize = 17;

fn key(url: &str) -> &str {
    url.strip_prefix(&format!("s3://{}/", s3::BUCKET)).unwrap()
}

async fn backups_where(site: &Site, what: &str, holds: impl Fn(&BackupStatus) -> bool) -> GroupStatus {
    site.status_where(what, |status| status.backup.as_ref().is_some_and(&holds)).await
}

/// Waits for a backup that began after `time`.
async fn backup_after(site: &Site, time: Timestamp) -> BackupSuccess {
    let later = |backups: &BackupStatus| backups.last_success.as_ref().is_some_and(|last| last.time > time);
    backups_where(site, "there is a new backup", later).await.backup.unwrap().last_success.unwrap()
}

/// What the event of this backup says after its URL.
pub async fn route(site: &Site, backup: &BackupSuccess) -> String {
    eventually("the backup has an event", async || {
        let events = site.events("BackedUp").await;
        events.iter().find_map(|event| Some(event.split_once(&backup.url)?.1.to_owned()))
    })
    .await
}

/// It uses a folder of its own, and leaves the spec as it found it.
async fn a_suspended_group_archives_and_is_backed_up_on_request(site: &Site, s3: &S3) {
    let (lives, url) = (site.lives().await, |prefix| format!("s3://{}/{prefix}", s3::BUCKET));
    site.change(json!({"backup": {"url": url("other"), "suspend": true, "archive": {"interval": "2s", "keepFor": "1h"}}}))
        .await;
    let has_window =
        |status: &GroupStatus| status.archive.as_ref().is_some_and(|it| it.latest_time.is_some());
    let suspended = site.status_where("the archive has a window", has_window).await;
    assert_eq!(suspended.backup.unwrap().due, None);
    assert!(s3.keys("other").await.iter().all(|key| key.contains("/kv/archive/")));

    let spec = site.pod("kv-0").await.spec.unwrap();
    let mounts_them = |container| json!(container).to_string().contains("frappe-backup");
    assert!(
        mounts_them(&spec.init_containers.as_ref().unwrap()[0]) && !spec.containers.iter().any(mounts_them)
    );

    let asked = Timestamp::now();
    site.runbook("now").await;
    let resource = site.api::<ReplicationGroup>().get("kv").await.unwrap();
    let backups = resource.status.clone().unwrap().backup.unwrap();
    assert_eq!(backups.last_request.as_ref(), Some(&resource.annotations()["frappe.dev/backup-now"]));
    let made = backups.last_success.unwrap();
    assert!(made.time > asked && s3.keys("other").await.iter().any(|found| found == key(&made.url)));

    // A later step empties the status, and with it the record that this request was served.
    site.kubectl("annotate rg/kv frappe.dev/backup-now-").await;
    site.change(json!({"backup": {"suspend": null}})).await;
    backups_where(site, "a backup is scheduled again", |backups| backups.due.is_some()).await;
    monitoring::assert_the_chart_and_the_manual_name_real_metrics(site).await;

    site.change(json!({"backup": {"url": url("frappe"), "archive": null}})).await;
    site.status_where("there is no archive", |status| status.archive.is_none()).await;
    assert_eq!(site.lives().await, lives);
}

/// Leaves backups being made every few seconds.
async fn backups_fail_visibly_are_not_repeated_and_expire(site: &Site, s3: &S3) {
    let folder = format!("frappe/{}/kv", site.namespace);
    site.runbook("credentials").await;
    site.runbook("schedule").await;
    let failing = backups_where(site, "a backup fails", |backups| backups.consecutive_failures > 0).await;
    assert!(failing.holds("Ready") && failing.holds("BackupFailed"), "{failing:#?}");
    assert!(site.frappe("status").await.contains("UnknownIssuer"));
    assert!(site.events("BackupFailed").await[0].contains("UnknownIssuer"));

    site.runbook("authority").await;
    assert!(site.runbook("check").await.contains(&format!("s3://{}/{folder}/", s3::BUCKET)));
    // The runbook's time of day must not come in the middle of what follows.
    site.change(json!({"backup": {"schedule": "0 0 29 2 *"}})).await;
    let (first, keys) = (backup_after(site, Timestamp::UNIX_EPOCH).await, s3.keys(&folder).await);
    assert!(!site.ready().await.holds("BackupFailed"));
    let operator = site.operators().await[0].name_any();
    let shown = site.metric(&operator, "frappe_group_backup_last_success_timestamp_seconds").await;
    assert_eq!(shown, first.time.as_second() as f64);
    assert_eq!(route(site, &first).await, "", "a member has made it");
    a_suspended_group_archives_and_is_backed_up_on_request(site, s3).await;
    for logs in ["deployment/frappe", "kv-0 -c frappe"] {
        let logs = site.kubectl(&format!("logs {logs}")).await;
        assert!(!logs.is_empty() && logs.lines().all(|line| line.parse::<Value>().is_ok()), "{logs}");
    }

    // As if the operator had crashed between the upload and the status.
    site.stop_operator().await;
    site.kubectl(r#"patch rg/kv --subresource=status --type=merge -p {"status":{"backup":null}}"#).await;
    site.start_operator().await;
    assert_eq!(backup_after(site, Timestamp::UNIX_EPOCH).await, first);
    assert_eq!(s3.keys(&folder).await, keys);

    let epoch = failing.epoch;
    let others = [
        "20200101T000000Z-1.frappe".into(),
        "mine.frappe".into(),
        format!("old/20200101T000000Z-{epoch}.frappe"),
    ];
    let others = others.map(|name| format!("{folder}/{name}"));
    for other in &others {
        s3.put(other, "not this epoch's backup".into()).await;
    }
    // Its time has passed since the last backup, as after a while with no operator.
    site.change(json!({"backup": {"schedule": "*/3 * * * * *", "keep": 2}})).await;
    until("the oldest has expired, and two are kept", async || {
        let keys = s3.keys(&folder).await;
        assert!(others.iter().all(|other| keys.contains(other)), "{keys:?}");
        keys.len() == others.len() + 2 && !keys.iter().any(|found| found == key(&first.url))
    })
    .await;
}

/// A group of one member, beside `kv`.
async fn apply_small(site: &Site, s3: &S3, name: &str, mut source: Value) {
    (source["endpoint"], source["credentialsSecret"]) = (json!(s3.endpoint), json!("s3"));
    let mut manifest = kv(json!({"replicas": 1, "restoreFrom": source}));
    manifest["metadata"]["name"] = json!(name);
    site.apply(&manifest).await;
}

async fn bad_backups_are_refused_by_name_and_found_no_group(site: &Site, s3: &S3, name: &str, good: &[u8]) {
    let mut corrupt = good.to_vec();
    corrupt[good.len() / 2] ^= 1;
    // After the magic come the format's version and a checksum of the two.
    let mut newer = good.to_vec();
    newer[8] += 1;
    let checksum = crc32c::crc32c(&newer[..12]);
    newer[12..16].copy_from_slice(&checksum.to_le_bytes());
    s3.put("bad/1", good[..good.len() - 1].to_vec()).await;
    s3.put("bad/2", corrupt).await;
    s3.put("bad/3", newer).await;
    for key in ["short", "two/20200101T000000Z-1.frappe", "two/20200102T000000Z-2.frappe"] {
        s3.put(key, good.to_vec()).await;
    }

    for (path, words) in [
        ("bad/0", "does not exist"),
        ("bad/", "no scheduled backup"),
        ("bad/1", "cut short"),
        ("bad/2", "checksum"),
        ("bad/3", "has format version 2"),
        ("two/", "more than one history"),
        ("short", "acceptEarlierEnd"),
    ] {
        let url = format!("s3://{}/{path}", s3::BUCKET);
        let mut source = json!({"url": url});
        if path == "short" {
            source["untilTime"] = json!("2099-01-01T02:00:00+02:00");
        }
        apply_small(site, s3, name, source).await;
        let status = eventually(words, async || {
            let status = site.api::<ReplicationGroup>().get(name).await.unwrap().status?;
            status
                .blocked
                .as_ref()
                .is_some_and(|why| why.contains(&url) && why.contains(words))
                .then_some(status)
        });
        let status = status.await;
        assert!(status.holds("Stalled") && status.epoch == 0, "{status:#?}");
    }
    assert_eq!(site.api::<ConfigMap>().get_opt(&format!("{name}-birth")).await.unwrap(), None);
}

async fn an_empty_group_is_not_backed_up_beside_an_earlier_ones_backups(site: &Site, s3: &S3, good: &[u8]) {
    let folder = format!("frappe/{}/empty", site.namespace);
    s3.put(&format!("{folder}/20200101T000000Z-1.frappe"), good.to_vec()).await;
    let url = format!("s3://{}/frappe", s3::BUCKET);
    let backup =
        json!({"schedule": "@daily", "url": url, "endpoint": s3.endpoint, "credentialsSecret": "s3"});
    let mut manifest = kv(json!({"replicas": 1, "backup": backup}));
    manifest["metadata"]["name"] = json!("empty");
    site.apply(&manifest).await;
    eventually("the first backup is held back", async || {
        let status = site.api::<ReplicationGroup>().get("empty").await.unwrap().status?;
        status.backup?.last_failure.filter(|failure| failure.message.contains("held back"))
    })
    .await;
    assert_eq!(s3.keys(&folder).await.len(), 1);
}

#[tokio::test]
async fn a_group_under_load_is_backed_up_lost_with_its_namespace_and_restored_into_another() {
    let mut site = Site::bare("backup", false).await;
    let (s3, ()) = tokio::join!(S3::start(), site.install("--set logFormat=json"));
    site.export("S3_ENDPOINT", &s3.endpoint);
    site.export("S3_CA_FILE", s3.authority_file().to_str().unwrap());
    site.export("AWS_ACCESS_KEY_ID", s3::KEY_ID);
    site.export("AWS_SECRET_ACCESS_KEY", s3::KEY);
    site.export("OLD_NAMESPACE", &site.namespace.clone());
    let born = site.create(&kv(json!({"sidecar": {"logFormat": "json"}}))).await;
    let load = Load::start(&site).await;
    backups_fail_visibly_are_not_repeated_and_expire(&site, &s3).await;

    site.redis("kv-0", "SET release good").await;
    let position = site.metric("kv-0", "frappe_committed_position").await as u64;
    // It must not expire before it has been read.
    site.change(json!({"backup": {"keep": 100}})).await;
    let small = backup_after(&site, Timestamp::now()).await;
    let small_file = s3.get(key(&small.url)).await;
    site.change(json!({"backup": {"keep": 2}})).await;
    site.redis("kv-0", "SET release bad").await;
    site.fill(leader(&born), BALLAST_MIB).await;
    let (counter, acknowledged) = load.acknowledged();
    assert!(backup_after(&site, Timestamp::now()).await.bytes > (BALLAST_MIB as u64) << 20);
    load.goes_on().await;
    site.delete_namespace().await;
    load.abandon();

    site.move_to("restored").await;
    site.runbook("credentials").await;
    site.runbook("authority").await;
    let folder = small.url.rsplit_once('/').unwrap().0;
    s3.put(&format!("{}/20990101T000000Z-{}.frappe", key(folder), born.epoch), small_file.clone()).await;
    apply_small(&site, &s3, "by-time", json!({"url": format!("{folder}/"), "untilTime": small.time})).await;
    let refusals = bad_backups_are_refused_by_name_and_found_no_group(&site, &s3, "by-position", &small_file);
    tokio::join!(site.runbook("restore-from"), refusals);
    let restored = site.ready().await;
    assert!(restored.epoch > born.epoch && restored.members.len() == 3);
    assert!(restored.restored_from.as_ref().unwrap().starts_with(folder));
    assert!(restored.restored_through.as_ref().unwrap().time > small.time);
    for pod in ["kv-0", "kv-1", "kv-2"] {
        let value: u64 = site.redis(pod, &format!("GET {counter}")).await.parse().unwrap();
        assert!(value >= acknowledged, "{value} of {acknowledged} acknowledged writes");
        assert_eq!(site.redis(pod, "GET release").await, "bad");
        assert_eq!(site.redis(pod, "DBSIZE").await, (BALLAST_MIB + 2).to_string());
    }

    let source = json!({"url": restored.restored_from, "untilPosition": position});
    apply_small(&site, &s3, "by-position", source).await;
    // To a group that has been bootstrapped, the field means nothing.
    site.redis("kv-0", "SET release later").await;
    site.change(json!({"restoreFrom": {"untilPosition": position}})).await;
    for name in ["by-time", "by-position"] {
        site.kubectl(&format!("wait --for=condition=Ready rg/{name} --timeout=180s")).await;
        assert_eq!(site.redis(&format!("{name}-0"), "GET release").await, "good");
    }
    assert_eq!(site.ready().await.epoch, restored.epoch);
    assert_eq!(site.redis("kv-1", "GET release").await, "later");
    an_empty_group_is_not_backed_up_beside_an_earlier_ones_backups(&site, &s3, &small_file).await;
}
