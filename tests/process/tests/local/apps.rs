//! The Rust SDK and the kv example across `frappe restore`, which begins an epoch at a lower position.

use std::{
    io::{self, Read},
    sync::Arc,
};

use frappe_api::v1::StatusRequest;
use frappe_process_tests::{PATIENCE, Process, eventually, frappe_binary, until, within};
use frappe_sdk::{Cursor, Entry, Error, Options, Replica, Snapshot, StateMachine};
use futures::future::join_all;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, copy_bidirectional},
    net::{TcpListener, TcpStream},
};

use crate::dev::*;

/// Stands in for a database of the app's own.
type Disk = Arc<Mutex<(u64, Option<Cursor>)>>;

/// How many commands there have been.
struct Count {
    now: (u64, Option<Cursor>),
    disk: Disk,
}

impl StateMachine for Count {
    type Output = u64;

    fn apply(&mut self, entry: &Entry) -> u64 {
        self.now = (self.now.0 + 1, Some(entry.cursor));
        self.now.0
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(io::empty())
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        assert!(snapshot.is_none());
        self.now = (0, None);
        self.flush()
    }

    fn durable(&self) -> Option<Cursor> {
        self.disk.lock().1
    }

    fn flush(&mut self) -> io::Result<()> {
        *self.disk.lock() = self.now;
        Ok(())
    }
}

async fn start(endpoint: &str, disk: &Disk) -> Replica<Count> {
    let mut options = Options::default();
    (options.endpoint, options.timeout) = (endpoint.into(), 2 * PATIENCE);
    let state = Count { now: *disk.lock(), disk: disk.clone() };
    within("the replica to catch up", Replica::start_with(state, options)).await.unwrap()
}

async fn count(replica: &Replica<Count>) -> u64 {
    replica.read(|count| count.now.0).await.unwrap()
}

async fn with_file(dev: &Dev, command: &[&str]) {
    let (dir, file) = (dev.dir(), dev.scratch.path().join("backup"));
    let output = frappe([command, &[file.to_str().unwrap(), "--dir", dir.to_str().unwrap()]].concat()).await;
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
async fn every_replica_starts_over_from_the_backup() {
    let dev = Dev::start(&["--", "sleep", "3600"]).await;
    let before = dev.ready().await;
    let endpoint = |index: usize| &local(&before.members[index]).endpoint[..];
    let (live_disk, closed_disk) = (Disk::default(), Disk::default());
    let live = start(endpoint(0), &live_disk).await;
    join_all((0..10).map(|_| live.execute("kept"))).await;
    with_file(&dev, &["backup"]).await;
    join_all((0..1000).map(|_| live.execute("undone"))).await;
    drop(start(endpoint(1), &closed_disk).await);

    // One more replica reaches its sidecar through a relay, which then swallows a command.
    let relay = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let (address, disk) = (relay.local_addr().unwrap().to_string(), Disk::default());
    let connect = async || (relay.accept().await.unwrap().0, TcpStream::connect(endpoint(2)).await.unwrap());
    let mut starting = Box::pin(async {
        let replica = start(&address, &disk).await;
        assert_eq!(replica.execute("undone").await, Ok(1011));
        replica
    });
    let mut ends = tokio::select! { ends = connect() => ends, _ = &mut starting => unreachable!() };
    let cut_off = tokio::select! {
        replica = starting => replica,
        ended = copy_bidirectional(&mut ends.0, &mut ends.1) => panic!("the relay has ended: {ended:?}"),
    };
    let (in_flight, mut swallowed) = (cut_off.submit("in flight").await.unwrap(), Vec::new());
    until("the command is swallowed", async || {
        ends.0.read_buf(&mut swallowed).await.unwrap();
        swallowed.windows(9).any(|bytes| bytes == b"in flight")
    })
    .await;

    let mut log = std::process::Command::new(frappe_binary());
    log.args(["log", "--follow", "--tail", "1", "--dir"]).arg(dev.dir());
    let log = Process::spawn(&mut log, &dev.scratch.path().join("followed"));
    until("the log is followed", async || log.output().starts_with("1011\t")).await;

    // Never the empty state, which the replay passes through.
    let reader = async {
        loop {
            match count(&live).await {
                10 => break,
                seen => assert_eq!(seen, 1011),
            }
        }
    };
    within("the restore", async { tokio::join!(with_file(&dev, &["restore", "--yes"]), reader) }).await;

    drop(ends);
    let relay_again = async {
        let mut ends = connect().await;
        copy_bidirectional(&mut ends.0, &mut ends.1).await
    };
    let checks = async {
        // Its state is still the old epoch's, at a far higher position than the new barrier's.
        assert_eq!(count(&cut_off).await, 10);
        assert_eq!(in_flight.await, Err(Error::Interrupted));
        // Each needs a new session, and gets one unasked.
        assert_eq!((live.execute("new").await, cut_off.execute("new").await), (Ok(11), Ok(12)));
    };
    tokio::select! { () = checks => {}, ended = relay_again => panic!("the relay has ended: {ended:?}") }

    until("the follower has gone on", async || log.output().contains("\n12\t")).await;
    assert!(log.output().contains("was restored") && log.output().matches("kept").count() == 10);

    for (replica, disk) in [(live, live_disk), (start(endpoint(1), &closed_disk).await, closed_disk)] {
        assert_eq!(count(&replica).await, 12);
        let (stored, cursor) = *disk.lock();
        assert!(stored == 12 && cursor.unwrap().epoch > before.epoch && replica.is_ready());
    }
}

#[tokio::test]
async fn kv_clients_stay_connected_and_snapshots_go_on_at_the_new_positions() {
    let dev = Dev::start(&["--sidecar-arg=--log-limit-bytes=65536"]).await;
    let before = dev.ready().await;
    let mut clients = join_all(before.members.iter().map(kv)).await;
    let mut filler = kv(&before.members[0]).await;
    let mut snapshot_after = async |epoch: u64, position: u64| {
        eventually("a snapshot is saved", async || {
            filler.run::<()>(&format!("SET filler {}", "x".repeat(30_000))).await;
            let status = app(&before.members[0]).log().status(StatusRequest {}).await.unwrap().into_inner();
            status.snapshot?.cursor.filter(|at| (at.epoch, at.position) > (epoch, position))
        })
        .await
    };
    snapshot_after(0, 0).await;
    clients[0].run::<()>("SET count 7").await;
    with_file(&dev, &["backup"]).await;
    for _ in 0..500 {
        clients[1].run::<u64>("INCR count").await;
    }
    let old = snapshot_after(before.epoch, 500).await;

    with_file(&dev, &["restore", "--yes"]).await;
    for (client, count) in clients.iter_mut().zip(7..) {
        assert_eq!(client.run::<u64>("GET count").await, count);
        assert_eq!(client.run::<u64>("INCR count").await, count + 1);
    }
    let now = app(&before.members[0]).barrier().await;
    assert!(now.epoch > old.epoch && snapshot_after(now.epoch, now.position).await.position < old.position);
    assert_same_state(&dev.ready().await).await;
}
