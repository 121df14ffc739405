//! `frappe dev --ready-path`: an app that listens is not ready until it says so.

use std::path::Path;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use super::*;
use crate::backups::fails;

/// It answers GET /ready with the file of that name in the member's folder. It does not follow the log.
const FILE_SERVER: &str = r#"exec python3 -m http.server "$PORT" --bind 127.0.0.1 -d "$FRAPPE_DATA_DIR""#;
const WITHOUT_THE_SIDECARS_CHECKS: &str = "--sidecar-arg=--app-timeout-ms=0";

async fn who_answers(port: u16) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(loopback(port)).await.unwrap(), String::new());
    stream.write_all(b"GET /ready HTTP/1.0\r\n\r\n").await.unwrap();
    within("the answer", stream.read_to_string(&mut answer)).await.unwrap();
    answer.split_once("\r\n\r\n").unwrap().1.to_owned()
}

async fn until_ready_are(dev: &Dev, expected: [bool; 2]) -> Status {
    let is_so = |status: &Status| status.members.iter().map(|member| member.ready).eq(expected);
    dev.until(&format!("the members' readiness is {expected:?}"), is_so).await
}

#[tokio::test]
async fn only_an_app_that_answers_its_probe_is_ready_and_gets_clients() {
    let port = free_port();
    let flags = format!("--replicas 2 --port {port} --ready-path /ready {WITHOUT_THE_SIDECARS_CHECKS}");
    let mut dev = shell_dev(FILE_SERVER, &format!("$DEV {flags} -- sh code/app.sh"));
    let not_found = "is not ready: it answers GET /ready with 404 Not Found";
    says(&dev, not_found, 2).await;
    let members = until_ready_are(&dev, [false, false]).await.members;
    let mark = |index: usize| Path::new(&local(&members[index]).data_dir).join("app/ready");

    fs::write(mark(1), "dev-1").unwrap();
    until_ready_are(&dev, [false, true]).await;
    assert_eq!([who_answers(port).await, who_answers(port).await], ["dev-1", "dev-1"]);
    fs::write(mark(0), "dev-0").unwrap();
    until_ready_are(&dev, [true, true]).await;
    assert_ne!(who_answers(port).await, who_answers(port).await);
    fs::remove_file(mark(1)).unwrap();
    until_ready_are(&dev, [true, false]).await;
    assert_eq!([who_answers(port).await, who_answers(port).await], ["dev-0", "dev-0"]);

    dev.stop().await;
    fails(&dev, "frappe dev --dir group --ready-path ready", "is not the path of a URL, such as /ready")
        .await;
    let said = dev.process.output().matches(not_found).count();
    dev.resume(&[WITHOUT_THE_SIDECARS_CHECKS]);
    says(&dev, not_found, said + 1).await;
    dev.stop().await;
    dev.resume(&[WITHOUT_THE_SIDECARS_CHECKS, "--ready-path", "off"]);
    until_ready_are(&dev, [true, true]).await;
}
