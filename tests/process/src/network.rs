//! A group's own loopback subnet, and the faults between its members.
//!
//! Each member has an address to itself, so ports are fixed and tests cannot collide. In a proxied
//! group a member advertises a second address, where a proxy relays to it. The proxy finds the
//! process behind each connection, so it can treat every ordered pair differently.

use std::{
    collections::{HashMap, HashSet},
    io,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};

use crate::sockets;

// Below the ephemeral ports, and not the defaults, which something else may hold on every address.
const CLAIM_PORT: u16 = 17069;
pub(crate) const APP_PORT: u16 = 17070;
pub(crate) const PEER_PORT: u16 = 17071;
pub(crate) const HEALTH_PORT: u16 = 17072;
pub(crate) const KV_PORT: u16 = 17073;

#[derive(Default)]
struct Faults {
    /// Connections from the first to the second carry nothing, as if every packet were lost.
    cut: HashSet<(usize, usize)>,
    /// Connections made in an earlier era carry nothing ever again, but stay open.
    era: u64,
    delay: Duration,
    /// The bytes a second that each connection to these members carries.
    bandwidths: HashMap<usize, u64>,
}

pub struct Network {
    subnet: [u8; 2],
    /// Keeps other groups out of the subnet.
    _claim: std::net::TcpListener,
    faults: watch::Sender<Faults>,
    pids: Arc<Mutex<HashMap<usize, u32>>>,
    proxies: JoinSet<()>,
}

impl Network {
    pub fn claim() -> Self {
        let try_one = || {
            let subnet = [fastrand::u8(64..128), fastrand::u8(..)];
            let claim =
                std::net::TcpListener::bind((Ipv4Addr::new(127, subnet[0], subnet[1], 1), CLAIM_PORT));
            Some((subnet, claim.ok()?))
        };
        let (subnet, _claim) = (0..100).find_map(|_| try_one()).expect("these tests need all of 127.0.0.0/8");
        Self { subnet, _claim, faults: Default::default(), pids: Arc::default(), proxies: JoinSet::new() }
    }

    /// The subnet's `index`th address.
    pub fn host(&self, index: usize) -> Ipv4Addr {
        Ipv4Addr::new(127, self.subnet[0], self.subnet[1], u8::try_from(index + 2).unwrap())
    }

    pub(crate) fn pids(&self) -> Arc<Mutex<HashMap<usize, u32>>> {
        self.pids.clone()
    }

    /// Starts the proxy of a member, and returns its host.
    pub(crate) async fn proxy(&mut self, to: usize) -> Ipv4Addr {
        let (front, back) = (self.host(128 + to), SocketAddr::from((self.host(to), PEER_PORT)));
        let listener = TcpListener::bind((front, PEER_PORT)).await.unwrap();
        let (faults, pids) = (self.faults.subscribe(), self.pids());
        self.proxies.spawn(async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                while relays.try_join_next().is_some() {}
                relays.spawn(relay(client, back, to, pids.lock().clone(), faults.clone()));
            }
        });
        front
    }

    /// Stops the messages of `from` to `to`.
    pub fn cut(&self, from: usize, to: usize) {
        assert!(!self.proxies.is_empty(), "faults need a proxied group");
        self.faults.send_if_modified(|faults| faults.cut.insert((from, to)));
    }

    /// Stops all messages between the two sides.
    pub fn partition(&self, one: &[usize], other: &[usize]) {
        for (&a, &b) in one.iter().flat_map(|a| other.iter().map(move |b| (a, b))) {
            self.cut(a, b);
            self.cut(b, a);
        }
    }

    /// Lets the messages that were held up go on, at full speed.
    pub fn heal(&self) {
        self.faults.send_modify(|faults| {
            faults.cut.clear();
            faults.bandwidths.clear();
        });
    }

    /// Silences every open connection for good, without closing it. New ones work.
    pub fn abandon_connections(&self) {
        self.faults.send_modify(|faults| faults.era += 1);
    }

    /// Limits what each connection to a member carries.
    pub fn limit(&self, to: usize, bytes_per_second: u64) {
        self.faults.send_modify(|faults| _ = faults.bandwidths.insert(to, bytes_per_second));
    }

    /// Delays all that members send each other.
    pub fn delay(&self, delay: Duration) {
        self.faults.send_modify(|faults| faults.delay = delay);
    }
}

async fn relay(
    client: TcpStream,
    back: SocketAddr,
    to: usize,
    pids: HashMap<usize, u32>,
    faults: watch::Receiver<Faults>,
) -> io::Result<()> {
    let era = faults.borrow().era;
    let server = TcpStream::connect(back).await?;
    let dialler = client.peer_addr()?;
    let front = client.local_addr()?;
    let from = tokio::task::spawn_blocking(move || owner(dialler, front, &pids)).await??;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let open = move |faults: &Faults| faults.era == era && !faults.cut.contains(&(from, to));
    let ((client_in, client_out), (server_in, server_out)) = (client.into_split(), server.into_split());
    tokio::select! {
        result = pump(client_in, server_out, faults.clone(), to, open) => result,
        result = pump(server_in, client_out, faults, to, open) => result,
    }
}

/// Copies one direction. The end of the input is held up like any other news.
async fn pump(
    mut input: OwnedReadHalf,
    mut output: OwnedWriteHalf,
    mut faults: watch::Receiver<Faults>,
    member: usize,
    open: impl Fn(&Faults) -> bool,
) -> io::Result<()> {
    let (sender, mut in_flight) = mpsc::channel(256);
    let read = async move {
        let mut buffer = vec![0; 64 << 10];
        while let Ok(count @ 1..) = input.read(&mut buffer).await {
            drop(sender.send((Instant::now(), buffer[..count].to_vec())).await);
        }
        Ok(())
    };
    let write = async {
        loop {
            let next = in_flight.recv().await;
            let delay = faults.wait_for(&open).await.map_err(io::Error::other)?.delay;
            let Some((sent, bytes)) = next else { return Ok(()) };
            if !delay.is_zero() {
                sleep_until(sent + delay).await;
            }
            output.write_all(&bytes).await?;
            let bandwidth = faults.borrow().bandwidths.get(&member).copied();
            if let Some(bandwidth) = bandwidth {
                sleep(Duration::from_secs_f64(bytes.len() as f64 / bandwidth as f64)).await;
            }
        }
    };
    tokio::try_join!(read, write).map(drop)
}

/// The member whose process holds the socket with these local and remote addresses.
fn owner(local: SocketAddr, remote: SocketAddr, pids: &HashMap<usize, u32>) -> io::Result<usize> {
    let (SocketAddr::V4(local), SocketAddr::V4(remote)) = (local, remote) else {
        unreachable!("the subnet is IPv4")
    };
    let inode = sockets::inode(local, remote)?;
    let holder = pids.iter().find(|&(_, &pid)| sockets::holds(pid, inode));
    holder.map(|(&member, _)| member).ok_or(io::ErrorKind::NotFound.into())
}
