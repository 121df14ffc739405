//! Each mistake gets an error that says what to do, and harms nothing.

use std::{fs, process::Output};

use frappe_driver::status::Phase;
use tempfile::TempDir;

use crate::dev::*;

#[track_caller]
fn assert_refused(output: Output, advice: &str) {
    let error = String::from_utf8_lossy(&output.stderr);
    assert!(
        matches!(output.status.code(), Some(1 | 2)) && error.contains(advice),
        "{}: {error}",
        output.status
    );
    assert!(output.stdout.is_empty());
}

#[tokio::test]
async fn a_folder_that_is_no_groups_is_left_as_it_is() {
    let scratch = TempDir::new().unwrap();
    fs::write(scratch.path().join("thesis.txt"), "mine").unwrap();
    fs::create_dir(scratch.path().join("members")).unwrap();
    let path = |name: &str| scratch.path().join(name).to_str().unwrap().to_owned();
    let (dir, file, new) = (path(""), path("thesis.txt"), path("new"));
    let cases: [(&[&str], &str); 12] = [
        (&["dev", "--dir", &dir], "is not empty"),
        (&["dev", "--dir", &file], "cannot make the folder"),
        (&["dev", "--dir", &new, "--replicas", "-1"], "from 0 to 64"),
        (&["dev", "--dir", &new, "--max-voters", "10"], "1..=9"),
        (&["dev", "--dir", &new, "--", "./no-such-app"], "no such executable"),
        (&["dev", "--dir", &new, "--sqlite", "./app"], "goes after `--`"),
        (&["dev", "--dir", &new, "--sqlite", "--ready-path", "/"], "need an app"),
        (&["status", "--dir", &new], "start one with `frappe dev"),
        (&["scale", "3", "--dir", &dir], "there is no group"),
        (&["status"], "--dir DIR or --group NAME"),
        (&["status", "--dir", &dir, "--group", "kv"], "cannot be used with"),
        (&["status", "--group", "kv", "--kubeconfig", &new], "cannot find a cluster"),
    ];
    for (args, advice) in cases {
        assert_refused(frappe(args.iter().copied()).await, advice);
    }
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 2);
}

#[tokio::test]
async fn mistakes_leave_a_group_as_it_is() {
    let mut dev = Dev::start(&["--replicas", "1"]).await;
    let (before, spec_file) = (dev.ready().await, dev.dir().join("spec.json"));
    let spec = fs::read_to_string(&spec_file).unwrap();
    let cases = [
        ("dev --replicas 5", "is running already"),
        ("scale -1", "from 0 to 64"),
        ("scale 65", "from 0 to 64"),
        ("scale many", "from 0 to 64"),
        ("replace", "MEMBER"),
        ("replace dev-0 dev-9", "the members are: dev-0"),
        ("move-leader dev-9", "the members are: dev-0"),
        ("log --from 5", "the log ends at position 0"),
        ("log --member dev-9", "the members are: dev-0"),
    ];
    for (command, advice) in cases {
        assert_refused(dev.try_run(command).await, advice);
    }
    assert_eq!(fs::read_to_string(&spec_file).unwrap(), spec);

    fs::write(&spec_file, "{").unwrap();
    let troubled = dev
        .until("the damage shows", |s| s.blocked.as_ref().is_some_and(|why| why.contains("spec.json")))
        .await;
    assert_eq!(local(&troubled.members[0]).pid, local(&before.members[0]).pid);
    dev.stop().await;
    assert_refused(dev.try_run("dev").await, "spec.json is damaged");
    fs::write(&spec_file, spec.replace(r#""version": 1"#, r#""version": 3"#)).unwrap();
    assert_refused(dev.try_run("dev").await, "has format 3");
    fs::write(&spec_file, spec).unwrap();
    assert_refused(dev.try_run("scale 2").await, "resume it with `frappe dev");

    dev.resume(&[]);
    let after = dev.ready().await;
    assert_eq!((after.epoch, names(&after)), (before.epoch, names(&before)));
}

#[tokio::test]
async fn an_app_or_a_sidecar_that_crashes_is_reported_in_its_own_words() {
    let dev = Dev::spawn(&["--replicas", "1", "--", "sh", "-c", "echo no such table >&2; exit 3"]);
    let status = dev
        .until("the crash shows", |status| status.phase == Phase::Degraded && status.blocked.is_some())
        .await;
    assert!(status.blocked.unwrap().contains("exited with status 3: no such table"));
    assert_refused(dev.try_run("scale 1 --timeout 200ms").await, "no such table");

    let dev = Dev::spawn(&["--replicas", "1", "--sidecar-arg=--no-such-flag"]);
    let status = dev.until("the mistake shows", |status| status.blocked.is_some()).await;
    assert!(status.blocked.unwrap().contains("unexpected argument '--no-such-flag'"));
}

#[tokio::test]
async fn a_crashing_app_and_a_damaged_spec_show_as_two_problems() {
    let dev = Dev::spawn(&["--replicas", "1", "--", "sh", "-c", "echo no such table >&2; exit 3"]);
    dev.until("the crash shows", |status| status.blocked.is_some()).await;
    fs::write(dev.dir().join("spec.json"), "{").unwrap();
    dev.until("both show", |status| status.problems.len() == 3).await;

    let json: serde_json::Value = serde_json::from_str(&dev.run("status -o json").await).unwrap();
    assert_eq!(json["problems"][0]["kind"], "InvalidSpec");
    assert_eq!(json["problems"][1]["kind"], "MemberFailing");
    assert_eq!(json["problems"][1]["member"], "dev-0");
    assert_eq!(json["problems"][2]["kind"], "NoAppServing");
    let text = dev.run("status").await;
    assert_eq!(text.lines().filter(|line| line.starts_with("Blocked: ")).count(), 2, "{text}");
}
