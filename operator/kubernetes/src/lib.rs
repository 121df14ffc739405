//! The `ReplicationGroup` resource and its operator.
//!
//! ```text
//! watches ──> cache ──> one task for each group ──> driver ──> host ──> pods, claims, records
//!               │                 ├──> backup jobs <──> S3
//!               │                 └──> publisher ──> status, events, metrics
//!               └──> Lookup
//! ```
//!
//! Every decision is the planner's; this crate says what exists and carries steps out. The Lease
//! keeps two operators from getting in each other's way, but safety does not rest on it.

mod backup;
mod cache;
pub mod client;
mod controller;
mod freshness;
mod host;
mod lookup;
mod metrics;
mod objects;
mod placement;
mod publisher;
pub mod resource;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use anyhow::Context as _;
use kube::Client;
use kube_lease_manager::LeaseManagerBuilder;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
    sync::watch,
};

use crate::{cache::Cache, controller::Context, metrics::Metrics, objects::Installation};

const LEASE_SECONDS: u64 = 15;
/// The holder renews the Lease this long before it would expire.
const LEASE_GRACE_SECONDS: u64 = 8;
const LEASE_RELEASE_TIMEOUT: Duration = Duration::from_secs(5);

/// The flags of `frappe operator`.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The sidecar image of new groups, which they then keep.
    #[arg(long, value_name = "IMAGE")]
    pub sidecar_image: String,

    /// Manage groups in this namespace only. May be repeated [default: every namespace].
    #[arg(long = "watch-namespace", value_name = "NAMESPACE")]
    pub namespaces: Vec<String>,

    /// Read neither nodes nor persistent volumes, and so know neither zones nor cordons.
    #[arg(long)]
    pub no_nodes: bool,

    /// Act only while holding the Lease of this name, in the operator's own namespace.
    #[arg(long, value_name = "NAME")]
    pub lease: Option<String>,

    /// This replica's name in the Lease and in events.
    #[arg(long, env = "POD_NAME", default_value = "frappe-operator")]
    pub identity: String,

    /// The operator's own address. Its ports and the sidecars' are opened in that family.
    #[arg(long, env = "POD_IP", default_value = "127.0.0.1")]
    pub address: IpAddr,

    /// The port for /livez, /readyz and /metrics.
    #[arg(long, default_value_t = 7072)]
    pub health_port: u16,

    /// The port for the Lookup service.
    #[arg(long, default_value_t = 7073)]
    pub lookup_port: u16,

    /// The HOST:PORT at which sidecars reach the Lookup service.
    #[arg(long, value_name = "HOST:PORT")]
    pub lookup_address: Option<String>,
}

impl Options {
    /// A pod listens on all its addresses, so that a port-forward works too.
    async fn listen(&self, port: u16) -> anyhow::Result<TcpListener> {
        let host = match self.address {
            address if address.is_loopback() => address,
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let address = SocketAddr::new(host, port);
        TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
    }
}

/// Runs the operator until SIGTERM or SIGINT.
pub fn run(options: Options) -> anyhow::Result<()> {
    // The work is light, and a thread for each core of a large node would only cost memory.
    tokio::runtime::Builder::new_multi_thread()
        .worker_threads(2)
        .enable_all()
        .build()?
        .block_on(operate(options))
}

async fn operate(options: Options) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let client = Client::try_default().await.context("cannot find a Kubernetes cluster")?;
    let (cache, watches) = Cache::new(&client, &options.namespaces, !options.no_nodes);
    let context = Arc::new(Context {
        installation: Installation {
            sidecar_image: options.sidecar_image.clone(),
            lookup_address: options.lookup_address.clone(),
            namespace: client.default_namespace().into(),
            ipv6: options.address.is_ipv6(),
        },
        identity: options.identity.clone(),
        lease: options.lease.clone(),
        metrics: Arc::new(Metrics::new()),
        cache: cache.clone(),
        client: client.clone(),
    });
    let seats = frappe_transport::Seats::new("health", 64);
    let health =
        frappe_transport::serve_probes(options.listen(options.health_port).await?, context.clone(), seats);
    let lookup = lookup::serve(options.listen(options.lookup_port).await?, cache);

    let always = watch::Sender::new(true);
    let (held, renewal) = match &options.lease {
        None => (always.subscribe(), None),
        Some(name) => {
            let lease = LeaseManagerBuilder::new(client.clone(), name)
                .with_namespace(client.default_namespace())
                .with_identity(&options.identity)
                .with_duration(LEASE_SECONDS)
                .with_grace(LEASE_GRACE_SECONDS);
            let lease = lease.build().await.with_context(|| format!("cannot use the Lease {name}"))?;
            let (held, renewal) = lease.watch().await;
            (held, Some(renewal))
        }
    };

    let result = tokio::select! {
        result = act_while(held, context) => result,
        result = lookup => result.context("the Lookup service failed"),
        _ = watches => Err(anyhow::anyhow!("the watches ended")),
        () = health => Err(anyhow::anyhow!("the health port closed")),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    // Now that nobody listens to it, the renewal gives the Lease up, and the next replica need not wait.
    if let Some(renewal) = renewal {
        let _ = tokio::time::timeout(LEASE_RELEASE_TIMEOUT, renewal).await;
    }
    result
}

async fn act_while(mut held: watch::Receiver<bool>, context: Arc<Context>) -> anyhow::Result<()> {
    const ENDED: &str = "the Lease is no longer being renewed";
    loop {
        held.wait_for(|&held| held).await.context(ENDED)?;
        tracing::info!("acting as {}", context.identity);
        context.metrics.active.set(1);
        tokio::select! {
            error = controller::run(context.clone()) => return Err(error),
            lost = held.wait_for(|&held| !held) => drop(lost.context(ENDED)?),
        }
        tracing::warn!("another replica has the Lease; standing by");
        context.metrics.active.set(0);
    }
}
