//! An operator that runs as a local process, behind a proxy that can crash it or delay its watches.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::{Notify, mpsc},
    task::JoinSet,
    time::{Instant, sleep_until},
};

use crate::{
    Site,
    cluster::{self, IMAGE, Route},
};

#[derive(Clone, Copy)]
pub enum Fault {
    /// The operator is killed after each write has been carried out, before it hears the answer.
    CrashAfterEachWrite,
    DelayWatches(Duration),
}

pub struct FaultyOperator {
    crashes: Arc<AtomicUsize>,
    _tasks: JoinSet<()>,
}

/// Relays one connection of plain HTTP/1.1, on which each request starts a new read.
async fn relay(mut operator: TcpStream, mut server: TcpStream, fault: Fault, crash: Arc<Notify>) {
    let ((mut requests, mut to_operator), (mut answers, mut to_server)) = (operator.split(), server.split());
    let (writing, watching) = (AtomicBool::new(false), AtomicBool::new(false));
    let (delay, mut delayed) = mpsc::channel(1024);
    let ask = async {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = requests.read(&mut buffer).await {
            let text = String::from_utf8_lossy(&buffer[..length]);
            if let Some(line) = text.lines().next().filter(|line| line.ends_with(" HTTP/1.1")) {
                let lasting = !line.contains("dryRun") && !line.contains("/events");
                writing.store(!line.starts_with("GET ") && lasting, SeqCst);
                watching.store(line.contains("watch=true"), SeqCst);
            }
            to_server.write_all(&buffer[..length]).await.ok()?;
        }
        Some(())
    };
    let listen = async {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(length @ 1..) = answers.read(&mut buffer).await {
            let lag = match fault {
                Fault::CrashAfterEachWrite if writing.load(SeqCst) => {
                    crash.notify_waiters();
                    continue;
                }
                Fault::DelayWatches(lag) if watching.load(SeqCst) => lag,
                _ => Duration::ZERO,
            };
            delay.send((Instant::now() + lag, buffer[..length].to_vec())).await.ok()?;
        }
        Some(())
    };
    let answer = async {
        while let Some((due, bytes)) = delayed.recv().await {
            sleep_until(due).await;
            to_operator.write_all(&bytes).await.ok()?;
        }
        Some(())
    };
    tokio::select! { _ = ask => {}, _ = listen => {}, _ = answer => {} }
}

impl FaultyOperator {
    /// It takes no Lease, and runs until it is dropped.
    pub async fn start(site: &Site, fault: Fault) -> Self {
        let server = Route::through("proxy --port=0").await.unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let config = tempfile::NamedTempFile::new().unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let content = json!({
            "current-context": "test",
            "contexts": [{"name": "test", "context": {"cluster": "test"}}],
            "clusters": [{"name": "test", "cluster": {"server": url}}],
        });
        fs::write(&config, content.to_string()).unwrap();

        let (crash, crashes, mut tasks) =
            (Arc::new(Notify::new()), Arc::<AtomicUsize>::default(), JoinSet::new());
        let signal = crash.clone();
        tasks.spawn(async move {
            let server = server;
            while let Ok((operator, _)) = listener.accept().await {
                let upstream = TcpStream::connect(server.address).await.unwrap();
                operator.set_nodelay(true).and(upstream.set_nodelay(true)).unwrap();
                tokio::spawn(relay(operator, upstream, fault, signal.clone()));
            }
        });

        let mut operator = cluster::command(cluster::binary());
        operator.args(["operator", "--health-port=0", "--lookup-port=0", "--sidecar-image", IMAGE]);
        operator.args(["--watch-namespace", &site.namespace]).env("RUST_LOG", "error");
        let count = crashes.clone();
        tasks.spawn(async move {
            loop {
                let crashed = crash.notified();
                let mut process = operator.env("KUBECONFIG", config.path()).spawn().unwrap();
                tokio::select! {
                    () = crashed => process.kill().await.unwrap(),
                    status = process.wait() => panic!("the operator ended by itself: {status:?}"),
                }
                count.fetch_add(1, SeqCst);
            }
        });
        Self { crashes, _tasks: tasks }
    }

    pub fn crashes(&self) -> usize {
        self.crashes.load(SeqCst)
    }
}
