//! A client of each of a group's Services, which opens a new connection for every request and never retries.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use k8s_openapi::api::core::v1::Service;
use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    task::JoinSet,
    time::{sleep, timeout},
};

use crate::{Site, cluster, until};

const SERVICES: [&str; 2] = ["kv", "kv-leader"];
const PAUSE: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(25);

#[derive(Default)]
struct Record {
    answers: [usize; 2],
    failures: Vec<String>,
}

pub struct ServiceClients {
    record: Arc<Mutex<Record>>,
    clients: JoinSet<()>,
}

async fn ping(address: SocketAddr) -> Result<(), String> {
    let exchange = async {
        let mut stream = TcpStream::connect(address).await?;
        stream.write_all(b"*1\r\n$4\r\nPING\r\n").await?;
        stream.read_exact(&mut [0; b"+PONG\r\n".len()]).await
    };
    timeout(PATIENCE, exchange).await.map_err(|_| "no answer")?.map(drop).map_err(|error| error.to_string())
}

impl ServiceClients {
    pub async fn start(site: &Site) -> Self {
        let mut started = Self { record: Arc::default(), clients: JoinSet::new() };
        if !cluster::reaches_pods() {
            cluster::skip("on kind, a Service cannot be reached from outside the cluster");
            return started;
        }
        for (index, name) in SERVICES.into_iter().enumerate() {
            let service = site.api::<Service>().get(name).await.unwrap();
            let address = SocketAddr::new(service.spec.unwrap().cluster_ip.unwrap().parse().unwrap(), 6379);
            until(&format!("the Service {name} answers"), async || ping(address).await.is_ok()).await;
            let record = started.record.clone();
            started.clients.spawn(async move {
                loop {
                    match ping(address).await {
                        Ok(()) => record.lock().answers[index] += 1,
                        Err(why) => {
                            let now = k8s_openapi::jiff::Timestamp::now();
                            record.lock().failures.push(format!("{now:.1} {name}: {why}"));
                        }
                    }
                    sleep(PAUSE).await;
                }
            });
        }
        started
    }

    pub async fn assert_never_refused(self) {
        let before = self.record.lock().answers;
        until("both Services go on answering", async || {
            let answers = self.record.lock().answers;
            self.clients.is_empty() || answers.iter().zip(before).all(|(&now, before)| now > before + 3)
        })
        .await;
        assert_eq!(self.record.lock().failures, [""; 0]);
    }
}
