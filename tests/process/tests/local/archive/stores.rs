//! One whole round against each real store.

use frappe_process_tests::{Azurite, SeaweedFs};

use super::*;
use crate::backups::fails;

/// `root` ends with a slash. A script has the credentials only if it begins with `signed_in`.
async fn round(root: &str, environment: &[(String, String)]) {
    let url = format!("{root}kv/");
    let signed_in: String =
        environment.iter().map(|(name, value)| format!("export {name}='{value}'; ")).collect();
    let dev = Dev::spawn_with_environment(environment, &flags(&format!("--archive={url}"), &[ALONE]));
    archived(&dev, 0).await;
    let early = point(&dev, increment(&dev, 3).await).await;
    archived(&dev, increment(&dev, 3).await).await;

    dev.run("backup --now").await;
    let listed = listing(&dev, "--dir group").await;
    assert_eq!(
        (&listed["windows"][0]["latestPosition"], listed["backups"].as_array().unwrap().len()),
        (&6.into(), 1)
    );
    let here = succeeds(&dev, &format!("{signed_in}frappe backup --list {url} -o json")).await;
    assert_eq!(serde_json::from_str::<Value>(&here).unwrap(), listed);
    let report = succeeds(&dev, &format!("{signed_in}frappe backup --verify {url}")).await;
    assert!(report.contains("1 scheduled backup") && report.contains("  0 to 6  "), "{report}");

    let object = format!("{root}elsewhere/one.frappe");
    let back_up = format!("{signed_in}frappe backup {object} --dir group");
    succeeds(&dev, &back_up).await;
    increment(&dev, 1).await;
    fails(&dev, &back_up, "--overwrite").await;
    let report = succeeds(&dev, &format!("{back_up} --overwrite; frappe backup --verify {object}")).await;
    assert!(report.contains(&format!("{object} is whole.")), "{report}");

    assert!(restore_to(&dev, &url, early).await.contains("with the group's credentials"));
    let printed = succeeds(&dev, &format!("{signed_in}frappe restore {object} --dir group --yes")).await;
    assert!(printed.contains("The members fetch it, with this machine's credentials"), "{printed}");
    assert_count(&dev, 7).await;
}

#[tokio::test]
async fn a_group_is_archived_to_s3_and_restored_from_there() {
    let store = SeaweedFs::start().await;
    round(&store.url(""), &store.environment()).await;
}

#[tokio::test]
async fn a_group_is_archived_to_azure_and_restored_from_there() {
    let store = Azurite::start().await;
    round(&store.url(""), &store.environment()).await;
}
