//! The kv example, through stock clients and raw sockets.

use std::process::Command;

use frappe_process_tests::{Group, Process, Setup, noise, until, within};
use futures::future::join_all;
use rustix::process::Signal;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

/// Waits until every member gives this answer, and checks that their whole states are equal.
pub async fn assert_all_reach(group: &Group, query: &str, expected: &str) {
    let digests = group.members.iter().map(async |member| {
        let mut kv = member.kv().await;
        let what = format!("{} answers {expected}", member.name);
        until(&what, async || kv.run::<Option<String>>(query).await.as_deref() == Some(expected)).await;
        kv.run::<String>("DEBUG DIGEST").await
    });
    let digests = join_all(digests).await;
    assert!(digests.iter().all(|digest| *digest == digests[0]), "{digests:?}");
}

async fn exchange(group: &Group, request: &[u8]) -> String {
    let mut socket = TcpStream::connect(group[0].kv_address()).await.unwrap();
    socket.write_all(request).await.unwrap();
    let mut replies = Vec::new();
    within("the connection to close", socket.read_to_end(&mut replies)).await.unwrap();
    String::from_utf8_lossy(&replies).into_owned()
}

#[tokio::test]
async fn redis_cli_reads_through_one_member_what_it_wrote_through_another() {
    let mut group = Setup::voters(3).start().await;
    group.start_kv(&[]).await;
    let steps = [("SET greeting hello", "OK"), ("APPEND greeting !", "6"), ("-3 MGET greeting", "hello!")];
    for (member, (words, expected)) in group.members.iter().zip(steps) {
        let mut command = Command::new("redis-cli");
        command.args(["-u", &format!("redis://{}", member.kv_address())]).args(words.split(' '));
        let mut cli = Process::spawn(&mut command, &group.dir().join(format!("cli-{}", member.name)));
        assert!(cli.exited().await.success());
        assert_eq!(cli.output().trim(), expected);
    }
}

#[tokio::test]
async fn a_pipeline_behaves_as_if_sent_one_by_one_and_bad_input_harms_nobody() {
    let mut group = Setup::voters(3).start().await;
    group[0].spawn_kv(&[]);
    let mut bystander = group[0].kv().await;
    let pipeline =
        "GET n\r\nINCR n\r\nINCR n\r\nGET n\r\nPING\r\nSET n x EX 0\r\nDEL n\r\nEXISTS n\r\nQUIT\r\n";
    let replies = "$-1\r\n:1\r\n:2\r\n$1\r\n2\r\n+PONG\r\n\
                   -ERR invalid expire time in 'set' command\r\n:1\r\n:0\r\n+OK\r\n";
    assert_eq!(exchange(&group, pipeline.as_bytes()).await, replies);

    let long = [&b"INCR n\r\n".repeat(3000)[..], b"QUIT\r\n"].concat();
    assert_eq!(
        exchange(&group, &long).await,
        (1..=3000).map(|n| format!(":{n}\r\n")).collect::<String>() + "+OK\r\n"
    );

    let huge = exchange(&group, b"INCR n\r\n*3\r\n$3\r\nSET\r\n$1\r\nn\r\n$999999999\r\n").await;
    assert_eq!(huge, ":3001\r\n-ERR Protocol error: a request may have 2 MiB\r\n");
    group[1].app().propose(noise(0, 1000)).await;
    assert_eq!(bystander.run::<u64>("GET n").await, 3001);
}

#[tokio::test]
async fn a_key_expires_everywhere_although_nothing_else_is_written() {
    let mut group = Setup::voters(2).start().await;
    group.start_kv(&[]).await;
    let mut kv = group[1].kv().await;
    kv.run::<()>("SET lasting 1 EX 3600").await;
    kv.run::<()>("SET brief 1 PX 200").await;
    until("the key has expired", async || !kv.run::<bool>("EXISTS brief").await).await;
    assert_eq!(group[0].kv().await.run::<u64>("DBSIZE").await, 1);
    assert!((3000..=3600).contains(&kv.run::<u64>("TTL lasting").await));
}

#[tokio::test]
async fn overwrites_leave_the_volumes_small_and_new_and_restarted_apps_get_the_state() {
    let mut group = Setup::voters(3).flag("--log-limit-bytes=262144").start().await;
    group.start_kv(&[]).await;
    let mut kv = group[1].kv().await;
    for round in 0..150 {
        kv.run::<()>(&format!("SET {} {}", round % 4, round.to_string().repeat(16 << 10))).await;
    }
    kv.run::<()>("SET last word").await;
    for member in &group.members {
        until("6 MB of overwrites take under 2 MB", async || member.volume_bytes() < 2_000_000).await;
    }
    let new = group.add().await;
    group[new].spawn_kv(&[]);
    group[0].start().await;
    group[2].spawn_kv(&[]);
    // The port opens only once the app has caught up.
    assert_eq!(group[new].kv().await.run::<u64>("DBSIZE").await, 5);
    assert_all_reach(&group, "GET last", "word").await;
    group.assert_sound().await;
}

#[tokio::test]
async fn an_app_that_is_told_to_stop_finishes_the_write_in_hand() {
    let mut group = Setup::voters(2).patient().start().await;
    group[0].spawn_kv(&[]);
    let mut kv = group[0].kv().await;
    kv.run::<u64>("INCR n").await;
    group[1].freeze().await;
    let mut socket = TcpStream::connect(group[0].kv_address()).await.unwrap();
    socket.write_all(b"PING\r\n").await.unwrap();
    socket.read_exact(&mut [0; 7]).await.unwrap();
    socket.write_all(b"INCR n\r\n").await.unwrap();
    // The app has one thread, so by this answer it has seen the write.
    kv.run::<String>("PING").await;

    let mut app = group[0].kv.take().unwrap();
    app.signal(Signal::TERM);
    until("its port is closed", async || TcpStream::connect(group[0].kv_address()).await.is_err()).await;
    group[1].thaw();
    let mut reply = String::new();
    within("the reply", socket.read_to_string(&mut reply)).await.unwrap();
    assert_eq!(reply, ":2\r\n");
    assert!(app.exited().await.success());
}
