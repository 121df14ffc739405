//! Stock Redis clients that write without pause, spread over the members that are ready.
//!
//! A client moves to another member between two writes, as it would behind a load balancer. It never
//! repeats a write: one that gets an error, or no answer, counts as failed.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use anyhow::Result;
use frappe_status::{MemberStatus, Status};
use redis::{AsyncConnectionConfig, RedisResult, aio::MultiplexedConnection};
use tokio::{sync::watch, task::JoinHandle};
use tokio_util::sync::CancellationToken;

use super::history::History;

const CLIENTS: usize = 30;

pub struct Load {
    clients: Vec<JoinHandle<History>>,
    acknowledged: Arc<AtomicU64>,
}

impl Load {
    pub fn start(status: watch::Receiver<Status>, stop: CancellationToken) -> Self {
        let acknowledged = Arc::<AtomicU64>::default();
        let start = |client| tokio::spawn(write(client, status.clone(), acknowledged.clone(), stop.clone()));
        Self { clients: (0..CLIENTS).map(start).collect(), acknowledged }
    }

    pub fn acknowledged(&self) -> u64 {
        self.acknowledged.load(Ordering::Relaxed)
    }

    pub async fn finish(self) -> Result<Vec<History>> {
        Ok(futures::future::try_join_all(self.clients).await?)
    }
}

async fn write(
    client: usize,
    mut status: watch::Receiver<Status>,
    acknowledged: Arc<AtomicU64>,
    stop: CancellationToken,
) -> History {
    let mut history = History::new(client);
    let mut connection: Option<(u16, MultiplexedConnection)> = None;
    while !stop.is_cancelled() {
        let wanted = choose(&status.borrow_and_update(), client);
        if let Some(port) =
            wanted.filter(|port| connection.as_ref().is_none_or(|(present, _)| present != port))
        {
            connection = connect(port).await.ok().map(|fresh| (port, fresh)).or(connection);
        }
        let Some((_, open)) = &mut connection else {
            if !matches!(stop.run_until_cancelled(status.changed()).await, Some(Ok(()))) {
                break;
            }
            continue;
        };
        let (key, value) = history.next();
        let answer: RedisResult<u64> = redis::cmd("APPEND").arg(key).arg(value).query_async(open).await;
        match &answer {
            Ok(_) => drop(acknowledged.fetch_add(1, Ordering::Relaxed)),
            Err(_) => connection = None,
        }
        history.record(answer.err().map(|error| error.to_string()));
    }
    history
}

/// Members that are leaving serve until others are ready.
fn choose(status: &Status, client: usize) -> Option<u16> {
    let ports = |leaving: bool| -> Vec<u16> {
        status
            .members
            .iter()
            .filter(|member| member.ready && member.leaving == leaving)
            .filter_map(port)
            .collect()
    };
    let ports = [ports(false), ports(true)].into_iter().find(|ports| !ports.is_empty())?;
    Some(ports[client % ports.len()])
}

pub fn port(member: &MemberStatus) -> Option<u16> {
    member.local.as_ref().map(|local| local.app_port)
}

pub async fn connect(port: u16) -> RedisResult<MultiplexedConnection> {
    let patient = AsyncConnectionConfig::new().set_response_timeout(None).set_connection_timeout(None);
    redis::Client::open(("127.0.0.1", port))?.get_multiplexed_async_connection_with_config(&patient).await
}
