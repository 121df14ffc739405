//! Where the apps' output goes: to the terminal, to their logs, and beyond their member's end.

use serde_json::Value;

use super::*;

fn read(dev: &Dev, file: &str) -> String {
    fs::read_to_string(dev.scratch.path().join(file)).unwrap_or_default()
}

#[tokio::test]
async fn each_line_is_shown_once_with_its_members_name_unless_that_is_turned_off() {
    let app = r#"echo "run $(cat code/run)"; echo to stderr >&2; trap 'printf goodbye; exit' TERM
                 python3 -c 'import time; print("not held back"); time.sleep(600)' & wait"#;
    let mut dev = shell_dev(app, "echo 1 > code/run; $DEV --replicas 2 -- sh code/app.sh");
    says(&dev, " | not held back\n", 2).await;
    dev.stop().await;
    let output = dev.process.output();
    for member in ["dev-0", "dev-1"] {
        let shown: Vec<_> =
            output.lines().filter_map(|line| line.strip_prefix(&format!("{member} | "))).collect();
        assert_eq!(shown, ["run 1", "to stderr", "not held back", "goodbye"]);
        assert_eq!(read(&dev, &format!("group/members/{member}/app.log")), shown.join("\n"));
    }

    fs::write(dev.scratch.path().join("code/run"), "2").unwrap();
    dev.resume(&["--quiet"]);
    until("it is logged", async || read(&dev, "group/members/dev-0/app.log").contains("run 2")).await;
    dev.stop().await;
    assert_eq!(dev.process.output().matches(" | ").count(), output.matches(" | ").count());
}

#[tokio::test]
async fn json_logs_stay_json_whatever_an_app_writes() {
    let app = r#"printf '"quoted" \033[1m\377\n'
                 head -c 100000 /dev/zero | tr '\0' x; echo; echo last; sleep 600"#;
    let dev = shell_dev(app, "$DEV --replicas 1 --log-format json -- sh code/app.sh > table");
    says(&dev, r#""last""#, 1).await;
    let output = dev.process.output();
    let whole_lines = output.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    let lines: Vec<Value> = whole_lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let of_app: Vec<_> = lines.iter().filter(|line| line["target"] == "app").collect();
    assert!(of_app.iter().all(|line| line["fields"]["member"] == "dev-0" && line["timestamp"].is_string()));
    let cut = "x".repeat(8192) + " [the rest of this line is only in app.log]";
    let messages: Vec<_> = of_app.iter().map(|line| line["fields"]["message"].as_str().unwrap()).collect();
    assert_eq!(messages, ["\"quoted\" \x1b[1m\u{fffd}", &cut, "last"]);
}

#[tokio::test]
async fn a_terminal_that_is_stuck_or_closed_holds_up_neither_the_apps_nor_the_group() {
    // Descriptor 4 is a pipe that nobody reads, and then one whose reader has gone.
    for pipe in ["exec 4<>pipe", "exec 3<>pipe 4>pipe 3<&-"] {
        let port = free_port();
        let chatty =
            format!("for _ in 1 2 3 4 5; do seq -f %0500g 1000; sleep 0.1; done; echo all said; {KV}");
        let flags = format!("--replicas 1 --port {port}");
        let mut dev =
            shell_dev(&chatty, &format!("mkfifo pipe; {pipe}; $DEV {flags} -- sh code/app.sh >&4 2>&4"));
        until("the app serves", async || read(&dev, "group/members/dev-0/app.log").contains("serving")).await;
        let (before, visitors) = (app_pids(&dev.ready().await), Visitors::start(port).await);
        dev.run("scale 2").await;
        assert_eq!(app_pids(&dev.ready().await)[0], before[0]);
        visitors.saw_no_failure().await;
        assert_eq!(read(&dev, "group/members/dev-0/app.log").lines().nth(5000), Some("all said"));
        dev.stop().await;
    }
}

#[tokio::test]
async fn a_removed_members_logs_are_kept_and_its_volume_is_not() {
    let dev =
        shell_dev(&format!(r#"echo "I am $FRAPPE_MEMBER"; {KV}"#), "$DEV --replicas 1 -- sh code/app.sh");
    dev.ready().await;
    dev.run("replace --all").await;
    assert!(!dev.dir().join("members/dev-0").exists());
    assert!(read(&dev, "group/removed/dev-0/app.log").starts_with("I am dev-0\n"));
    assert!(!read(&dev, "group/removed/dev-0/sidecar.log").is_empty());
    assert_eq!(fs::read_dir(dev.dir().join("removed/dev-0")).unwrap().count(), 2);
}
