//! One loopback port that leads to the ready apps: the local counterpart of a Service.
//!
//! It passes bytes on and knows no protocol, so a connection stays with the app that it first reached. To
//! spare clients a failure, it holds a new connection while no app is ready, and whoever stops an app first
//! [drains](Router::drain) it.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    io,
    net::{self, Ipv4Addr},
    sync::Arc,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use rustix::process::{Resource, getrlimit};
use tokio::{
    io::copy_bidirectional,
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
    time::{Instant, sleep, timeout, timeout_at},
};

use crate::ports;

/// How long a new connection waits for a ready app. That allows for the restart of a group's only app.
const PATIENCE: Duration = Duration::from_secs(10);

/// A connection that is older is taken to be one that its client keeps, and nobody waits for its end.
const SHORT_LIVED: Duration = Duration::from_secs(5);

/// On loopback, only an app whose queue of connections is full takes this long to accept or refuse.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The pause after no app has taken a connection, or after the listener has failed to accept one.
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// A ready app.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Route {
    pub port: u16,
    pub rank: Rank,
}

/// The reasons to prefer another app, the strongest first. Apps of the lowest rank take turns.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    /// It runs changed code that has yet to show that it stays up.
    pub on_trial: bool,
    pub leaving: bool,
    /// It runs old code, and will be restarted.
    pub outdated: bool,
}

/// Knows where new connections may go, and which connections are open.
#[derive(Clone, Default)]
pub struct Router(watch::Sender<Table>);

#[derive(Default)]
struct Table {
    routes: Vec<Route>,
    /// The app's port and the time of its start, for each open connection by its number.
    open: BTreeMap<usize, (u16, Instant)>,
    next_number: usize,
    /// How many connections have found no ready app, and wait for one.
    waiting: usize,
    /// Whether the last connection found no app. Only the first of a series is logged.
    is_turning_away: bool,
}

/// Counts as an open connection to an app until it is dropped.
struct Ticket {
    router: Router,
    number: usize,
    port: u16,
}

impl Drop for Ticket {
    fn drop(&mut self) {
        self.router.0.send_modify(|table| {
            table.open.remove(&self.number);
        });
    }
}

/// Counts as a connection that waits for a ready app until it is dropped.
struct Waiting(Router);

impl Waiting {
    fn begin(router: &Router) -> Self {
        router.0.send_modify(|table| table.waiting += 1);
        Self(router.clone())
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        self.0.0.send_modify(|table| table.waiting -= 1);
    }
}

pub fn listen(port: u16) -> Result<net::TcpListener> {
    let address = ports::address(port);
    match net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)) {
        Err(error) if error.kind() == io::ErrorKind::AddrInUse => {
            bail!("{address} is in use; stop what listens there, or give --port another port, or `off`")
        }
        bound => bound
            .and_then(|listener| listener.set_nonblocking(true).map(|()| listener))
            .with_context(|| format!("cannot listen on {address}; give --port another port, or `off`")),
    }
}

impl Router {
    pub fn set_routes(&self, routes: Vec<Route>) {
        self.0.send_modify(|table| table.routes = routes);
    }

    /// Whether anyone waits for the routes to change, so that they should be kept fresh.
    pub fn has_waiting_clients(&self) -> bool {
        self.0.borrow().waiting > 0
    }

    /// Never completes if a client waits already.
    pub async fn client_begins_to_wait(&self) {
        if self.has_waiting_clients() {
            return std::future::pending().await;
        }
        let _ = self.0.subscribe().wait_for(|table| table.waiting > 0).await;
    }

    /// Sends no more connections to the app on this port, and waits for the end of its short-lived ones.
    /// The caller leaves that app out of the routes that it sets meanwhile.
    pub async fn drain(&self, port: u16) {
        self.0.send_modify(|table| table.routes.retain(|route| route.port != port));
        let mut table = self.0.subscribe();
        loop {
            let youngest = table.borrow_and_update().open.values().rev().find(|open| open.0 == port).copied();
            let Some((_, opened)) = youngest else { return };
            if opened.elapsed() >= SHORT_LIVED {
                return;
            }
            let _ = timeout_at(opened + SHORT_LIVED, table.changed()).await;
        }
    }

    /// Dropping this future closes the listener. Connections that are open go on.
    pub async fn serve(self, listener: net::TcpListener) -> Result<Infallible> {
        let listener = TcpListener::from_std(listener).context("cannot listen for clients")?;
        let most = most_connections();
        let room = Arc::new(Semaphore::new(most));
        let mut has_warned = false;
        loop {
            if room.available_permits() == 0 && !std::mem::replace(&mut has_warned, true) {
                tracing::warn!(
                    "{most} clients are connected, and more must wait; `ulimit -n` sets the limit"
                );
            }
            let place = room.clone().acquire_owned().await?;
            match listener.accept().await {
                Ok((client, _)) => {
                    let router = self.clone();
                    tokio::spawn(async move {
                        if let Err(error) = router.relay(client).await {
                            tracing::debug!("a client's connection broke: {error}");
                        }
                        drop(place);
                    });
                }
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn relay(&self, mut client: TcpStream) -> io::Result<()> {
        let found = timeout(PATIENCE, self.connect()).await;
        let mut was_turning_away = false;
        self.0.send_if_modified(|table| {
            was_turning_away = std::mem::replace(&mut table.is_turning_away, found.is_err());
            false
        });
        let Ok((mut app, _ticket)) = found else {
            if !was_turning_away {
                tracing::warn!("closing a client's connection: no ready app has taken it in {PATIENCE:?}");
            }
            return Ok(());
        };
        client.set_nodelay(true)?;
        app.set_nodelay(true)?;
        copy_bidirectional(&mut client, &mut app).await.map(drop)
    }

    /// Tries each ready app, over and over, until one takes the connection.
    async fn connect(&self) -> (TcpStream, Ticket) {
        let (mut refused, mut waiting) = (Vec::new(), None);
        loop {
            let Some(ticket) = self.choose(&refused) else {
                waiting.get_or_insert_with(|| Waiting::begin(self));
                refused.clear();
                sleep(RETRY_PAUSE).await;
                continue;
            };
            match timeout(CONNECT_TIMEOUT, TcpStream::connect((Ipv4Addr::LOCALHOST, ticket.port))).await {
                Ok(Ok(app)) => return (app, ticket),
                _ => refused.push(ticket.port),
            }
        }
    }

    /// The choice and the ticket are one step, so a drain sees every connection that is on its way.
    fn choose(&self, refused: &[u16]) -> Option<Ticket> {
        let mut chosen = None;
        self.0.send_if_modified(|table| {
            let usable = || table.routes.iter().filter(|route| !refused.contains(&route.port));
            let Some(lowest) = usable().map(|route| route.rank).min() else { return false };
            let best: Vec<&Route> = usable().filter(|route| route.rank == lowest).collect();
            let (number, port) = (table.next_number, best[table.next_number % best.len()].port);
            table.next_number += 1;
            table.open.insert(number, (port, Instant::now()));
            chosen = Some((number, port));
            true
        });
        chosen.map(|(number, port)| Ticket { router: self.clone(), number, port })
    }
}

/// A connection takes two file descriptors, and a third of all are left for running the group.
fn most_connections() -> usize {
    const WITHOUT_A_LIMIT: u64 = 1 << 20;
    (getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX).min(WITHOUT_A_LIMIT) / 3) as usize
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn route(port: u16) -> Route {
        Route { port, rank: Rank::default() }
    }

    #[test]
    fn the_best_apps_take_turns_and_a_leaving_one_is_the_last_resort() {
        let router = Router::default();
        let leaving = Route { port: 1, rank: Rank { leaving: true, ..Rank::default() } };
        router.set_routes(vec![leaving, route(2), route(3)]);
        let choice = |refused: &[u16]| router.choose(refused).map(|ticket| ticket.port);
        assert_eq!([choice(&[]), choice(&[]), choice(&[])], [Some(2), Some(3), Some(2)]);
        assert_eq!([choice(&[3]), choice(&[2, 3]), choice(&[1, 2, 3])], [Some(2), Some(1), None]);
    }

    #[tokio::test]
    async fn a_connection_goes_to_the_next_app_if_one_refuses() {
        // A socket that is bound and does not listen refuses connections, and keeps its port from others.
        let refusing = tokio::net::TcpSocket::new_v4().unwrap();
        refusing.bind((Ipv4Addr::LOCALHOST, 0).into()).unwrap();
        let listening = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
        let ports = [refusing.local_addr().unwrap().port(), listening.local_addr().unwrap().port()];
        let router = Router::default();
        router.set_routes(ports.map(route).into());
        assert_eq!(router.connect().await.1.port, ports[1]);
    }

    #[tokio::test]
    async fn a_client_that_finds_no_app_is_known_to_wait_until_it_gives_up() {
        let router = Router::default();
        let (mut news, mut client) = (Box::pin(router.client_begins_to_wait()), Box::pin(router.connect()));
        assert!(news.as_mut().now_or_never().is_none());
        assert!(client.as_mut().now_or_never().is_none());
        assert!(router.has_waiting_clients() && news.now_or_never().is_some());
        drop(client);
        assert!(!router.has_waiting_clients());
    }

    #[tokio::test]
    async fn a_drain_waits_for_a_young_connection_and_not_for_an_old_one() {
        let router = Router::default();
        router.set_routes(vec![route(1)]);
        let (old, young) = (router.choose(&[]).unwrap(), router.choose(&[]).unwrap());
        router.0.send_modify(|table| table.open.get_mut(&old.number).unwrap().1 -= SHORT_LIVED);
        let mut drain = Box::pin(router.drain(1));
        assert!(drain.as_mut().now_or_never().is_none());
        assert!(router.choose(&[]).is_none());
        drop(young);
        assert!(drain.now_or_never().is_some());
    }
}
