//! `frappe dev --watch`: what a change of the code does, be it good or bad.

use std::os::unix::fs::PermissionsExt;

use frappe_driver::status::ProblemKind;
use frappe_local::Folder;

use super::*;
use crate::backups::fails;

const DONE: &str = "every app runs the changed code";

/// The apps' processes, once the group has had time to restart more of them.
async fn pids_after_some_passes(dev: &Dev) -> Vec<Option<u32>> {
    dev.passes(3).await;
    app_pids(&dev.until("there is a status", |_| true).await)
}

#[tokio::test]
async fn each_app_is_restarted_once_the_one_before_is_ready_and_the_sidecars_run_on() {
    let dev = shell_dev(KV, "$DEV --watch . -- sh code/app.sh");
    says(&dev, "caught up; serving", 3).await;
    let before = dev.ready().await;
    kv(&before.members[0]).await.run::<()>("SET kept yes").await;
    save(&dev, &format!(r#"echo waiting; until [ -e ".go-$FRAPPE_MEMBER" ]; do sleep 0.05; done; {KV}"#));
    for turn in 0..3 {
        says(&dev, &format!("dev-{turn} | waiting"), 1).await;
        assert_eq!(pids_after_some_passes(&dev).await[turn + 1..], app_pids(&before)[turn + 1..]);
        fs::write(dev.scratch.path().join(format!(".go-dev-{turn}")), "").unwrap();
    }
    says(&dev, DONE, 1).await;
    let after = dev.ready().await;
    assert_eq!(kv(&after.members[2]).await.run::<String>("GET kept").await, "yes");
    let sidecars = |status: &Status| status.members.iter().map(|m| local(m).pid).collect::<Vec<_>>();
    assert_eq!(sidecars(&after), sidecars(&before));

    // The group's folder and the file with this output lie in the watched folder too.
    assert_eq!(pids_after_some_passes(&dev).await, app_pids(&after));
    assert_eq!(dev.process.output().matches("restarting the app of").count(), 3);
    assert!(dev.process.output().contains("INFO code/app.sh has changed"));
}

#[tokio::test]
async fn a_broken_change_stops_at_the_first_app_and_the_next_change_tries_again() {
    let port = free_port();
    let dev = shell_dev(KV, &format!("$DEV --port {port} --watch code/app.sh -- sh code/app.sh"));
    says(&dev, "caught up; serving", 3).await;
    let (before, visitors) = (app_pids(&dev.ready().await), Visitors::start(port).await);

    save(&dev, "echo no such table; exit 3");
    says(&dev, "the changed app of dev-0 has failed, so the old code keeps running on dev-1, dev-2", 1).await;
    assert_eq!(pids_after_some_passes(&dev).await[1..], before[1..]);

    // This one opens its port, and never follows the log.
    let listen =
        "import os, socket, time; port = socket.create_server(('127.0.0.1', int(os.environ['PORT'])))";
    save(&dev, &format!(r#"exec python3 -c "{listen}; time.sleep(600)""#));
    says(&dev, "the changed app of dev-0 is not ready after 10s, so the old code keeps running", 1).await;
    assert_eq!(pids_after_some_passes(&dev).await[1..], before[1..]);

    save(&dev, KV);
    says(&dev, DONE, 1).await;
    assert!(app_pids(&dev.ready().await).iter().all(|pid| !before.contains(pid)));
    visitors.saw_no_failure().await;
}

#[tokio::test]
async fn a_change_reaches_all_apps_when_all_are_crashing() {
    let dev = shell_dev("exit 3", "$DEV --watch code -- sh code/app.sh");
    dev.until("no app serves", |s| {
        s.problems.iter().any(|problem| problem.kind == ProblemKind::NoAppServing)
    })
    .await;
    save(&dev, "exit 4");
    says(&dev, "has failed; the next change tries again", 1).await;
    assert_eq!(dev.process.output().matches("restarting the app of").count(), 3);
    save(&dev, KV);
    says(&dev, DONE, 1).await;
    assert_eq!(dev.ready().await.problems, []);
}

#[tokio::test]
async fn an_app_runs_on_while_its_program_is_deleted_and_half_built() {
    let built = "cp code/app.sh program; chmod +x program";
    let line = format!("{built}; $DEV --replicas 1 --watch program --watch code -- ./program");
    let dev = shell_dev(&format!("#!/bin/sh\n{KV}"), &line);
    says(&dev, "caught up; serving", 1).await;
    let (before, program) = (app_pids(&dev.ready().await), dev.scratch.path().join("program"));

    fs::remove_file(&program).unwrap();
    save(&dev, "edited");
    assert_eq!(pids_after_some_passes(&dev).await, before);
    fs::write(&program, format!("#!/bin/sh\necho rebuilt; {KV}")).unwrap();
    says(&dev, r#"no app is restarted while there is no executable "./program""#, 1).await;
    assert_eq!(pids_after_some_passes(&dev).await, before);

    fs::set_permissions(&program, fs::Permissions::from_mode(0o755)).unwrap();
    says(&dev, DONE, 1).await;
    assert_eq!(dev.process.output().matches("dev-0 | rebuilt").count(), 1);
}

#[tokio::test]
async fn the_watched_paths_are_remembered_and_a_wrong_one_is_refused() {
    let mut dev = shell_dev("", "$DEV --replicas 1 --watch code");
    dev.ready().await;
    dev.stop().await;
    for (flags, why) in [
        ("--dir other --watch cod", "cannot watch cod"),
        ("--dir group --watch group/members", "belongs to the group"),
        ("--dir group --watch code --watch off", "must stand alone"),
    ] {
        fails(&dev, &format!("frappe dev {flags}"), why).await;
    }
    assert!(!dev.scratch.path().join("other").exists());

    dev.resume(&[]);
    dev.ready().await;
    save(&dev, "edited");
    says(&dev, DONE, 1).await;
    dev.stop().await;

    fs::remove_dir_all(dev.scratch.path().join("code")).unwrap();
    fails(&dev, "frappe dev --dir group", "give --watch another path, or `off`").await;
    dev.resume(&["--watch", "off"]);
    dev.ready().await;
    assert!(Folder::open(&dev.dir()).unwrap().spec().unwrap().unwrap().watch.is_empty());
}
