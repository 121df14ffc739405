//! An upgrade from the last release, with its real chart and image, which `tests/released` provides.

use frappe_kubernetes::resource::GroupStatus;
use frappe_kubernetes_tests::{
    Journal, Load, Site,
    cluster::{self, IMAGE, RELEASED_TAG},
    kv,
    s3::{self, S3},
    until,
};
use serde_json::json;

use crate::{LATEST_LEVEL, backup::route, recons};

const RELEASED_VERSION: &str = "0.1.0";
const PRESENT_VERSION: &str = env!("CARGO_PKG_VERSION");

/// Waits for the end of a rollout, after which every sidecar must report this version.
async fn rolled_to(site: &Site, version: &str) -> GroupStatus {
    let status = site.settled_without(&[]).await;
    let versions: Vec<_> = status.members.iter().map(|member| member.version.as_deref()).collect();
    assert_eq!(versions, [Some(version); 3]);
    status
}

/// Has a backup made as the schedule would, and returns what its event says of who made it.
async fn back_up(site: &Site) -> String {
    site.runbook("now").await;
    route(site, &site.ready().await.backup.unwrap().last_success.unwrap()).await
}

/// One test takes every step, because each needs the group that the one before it leaves. The apps
/// stay those of the last release throughout.
#[tokio::test]
async fn an_upgrade_adopts_the_group_untouched_and_it_rolls_both_ways_until_its_level_rises() {
    let Some(source) = cluster::released_source() else { return };
    let released_image = format!("localhost/frappe:{RELEASED_TAG}");
    let site = Site::bare("last-release", false).await;
    let (chart, flags) = (source.join("charts/frappe"), format!("--set image.tag={RELEASED_TAG}"));
    let (s3, ()) = tokio::join!(S3::start(), site.install_chart(&chart, &flags));
    // The released operator left this name free, and the present one has a use for it.
    let authority = std::fs::read_to_string(s3.authority_file()).unwrap();
    let keys =
        json!({"AWS_ACCESS_KEY_ID": s3::KEY_ID, "AWS_SECRET_ACCESS_KEY": s3::KEY, "ca.crt": authority});
    site.apply(
        &json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"name": "kv-backup"}, "stringData": keys}),
    )
    .await;
    let url = format!("s3://{}", s3::BUCKET);
    let backup = json!({"schedule": "0 0 29 2 *", "url": url, "endpoint": s3.endpoint, "credentialsSecret": "kv-backup"});
    let mut manifest = kv(json!({"backup": backup}));
    manifest["spec"]["template"]["spec"]["containers"][0]["image"] = json!(released_image);
    let born = site.create(&manifest).await;
    assert_eq!(born.feature_level, None, "the released operator knows of no levels");
    let load = Load::start(&site).await;
    let mut journal = Journal::start(&site).await;
    let lives = site.lives().await;
    let claims = site.claims().await;

    site.install("").await;
    until("only the new operator is left", async || site.operators().await.len() == 1).await;
    site.status_where("the new operator has reported", |status| status.feature_level.is_some()).await;
    site.passes(5).await;
    let adopted = rolled_to(&site, RELEASED_VERSION).await;
    assert_eq!(site.lives().await, lives, "no pod or container has restarted");
    assert_eq!(site.claims().await, claims);
    assert_eq!(recons(&adopted), recons(&born));
    assert_eq!(adopted.feature_level, Some(1));
    assert_eq!(back_up(&site).await, ", by way of the operator");

    site.change(json!({"featureLevel": 1, "sidecar": {"image": IMAGE}})).await;
    rolled_to(&site, PRESENT_VERSION).await;
    site.passes(3).await;
    assert_eq!(site.ready().await.feature_level, Some(1), "the level is held");

    site.change(json!({"sidecar": {"image": released_image}})).await;
    rolled_to(&site, RELEASED_VERSION).await;

    site.change(json!({"featureLevel": null, "sidecar": {"image": IMAGE}})).await;
    site.status_where("the level has risen", |status| status.feature_level == Some(LATEST_LEVEL)).await;
    assert_eq!(rolled_to(&site, PRESENT_VERSION).await.epoch, born.epoch);
    assert_eq!(back_up(&site).await, "");

    load.finish().await.assert_flawless();
    assert_eq!(journal.fewest_ready_pods(), 3);
}
