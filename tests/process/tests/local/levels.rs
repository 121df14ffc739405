//! The feature level of a local group, and the flag that holds it.

use serde_json::Value;

use crate::dev::*;

#[tokio::test]
async fn a_new_group_is_at_the_latest_level_when_it_is_first_ready() {
    let dev = Dev::spawn(&["--replicas", "4"]);
    let status = dev.ready().await;
    assert_eq!((status.feature_level, generation(&status)), (Some(4), 1));

    let json: Value = serde_json::from_str(&dev.run("status -o json").await).unwrap();
    assert_eq!(json["featureLevel"], 4);
    assert_eq!(json["members"][3]["version"], env!("CARGO_PKG_VERSION"));
    let text = dev.run("status").await;
    assert!(text.contains("Feature level: 4.") && text.contains(env!("CARGO_PKG_VERSION")), "{text}");
}

#[tokio::test]
async fn a_held_level_stays_until_the_hold_is_lifted_and_then_never_falls() {
    let mut dev = Dev::start(&["--feature-level", "1"]).await;
    dev.run("replace --all").await;
    assert_eq!(dev.ready().await.feature_level, Some(1));
    for (args, level) in [
        (&[][..], 1),
        (&["--feature-level", "2"], 2),
        (&["--feature-level", "auto"], 4),
        (&["--feature-level", "1"], 4),
    ] {
        dev.stop().await;
        dev.resume(args);
        assert_eq!(dev.ready().await.feature_level, Some(level), "{args:?}");
    }
    let refusal = dev.try_run("dev --feature-level 0").await;
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("give a whole number from 1, or auto"));
}
