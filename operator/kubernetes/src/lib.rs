//! The `ReplicationGroup` and `Restore` resources, and their operator.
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
mod errors;
mod freshness;
mod host;
mod lease;
mod lookup;
mod metrics;
mod objects;
mod placement;
mod publisher;
pub mod resource;
pub mod start_hook;

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    sync::Arc,
};

use anyhow::Context as _;
use k8s_openapi::apimachinery::pkg::version::Info;
use kube::Client;
use tokio::{
    net::TcpListener,
    signal::unix::{SignalKind, signal},
};

use crate::{
    cache::Cache, controller::Context, errors::describe, host::image::Upgrades, lease::Candidate,
    metrics::Metrics, objects::Installation,
};

/// The flags of `frappe operator`.
#[derive(Clone, Debug, clap::Args)]
pub struct Options {
    /// The sidecar image of new groups, which they then keep.
    #[arg(long, value_name = "IMAGE")]
    pub sidecar_image: String,

    /// How many groups with spec.rollout.followOperator may be taking that image at a time.
    #[arg(long, value_name = "N", default_value_t = 2)]
    pub concurrent_upgrades: usize,

    /// Give pods no user and no fsGroup, because the platform assigns them, as OpenShift does.
    #[arg(long)]
    pub platform_assigns_ids: bool,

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
    let version = client.apiserver_version().await.map_err(|error| anyhow::anyhow!(describe(&error)))?;
    let (cache, watches) = Cache::new(&client, &options.namespaces, !options.no_nodes);
    let context = Arc::new(Context {
        installation: Installation {
            sidecar_image: options.sidecar_image.clone(),
            lookup_address: options.lookup_address.clone(),
            namespace: client.default_namespace().into(),
            ipv6: options.address.is_ipv6(),
            minor_version: minor_version(&version),
            platform_assigns_ids: options.platform_assigns_ids,
        },
        upgrades: Upgrades::new(options.concurrent_upgrades, cache.clone()),
        identity: options.identity.clone(),
        lease: options.lease.clone(),
        metrics: Arc::new(Metrics::new()),
        desk: Default::default(),
        cache: cache.clone(),
        client: client.clone(),
    });
    let seats = frappe_transport::Seats::new("health", 64);
    let health =
        frappe_transport::serve_probes(options.listen(options.health_port).await?, context.clone(), seats);
    let lookup = lookup::serve(options.listen(options.lookup_port).await?, cache);

    let mut candidate = options.lease.as_ref().map(|name| Candidate::new(client, name, &options.identity));
    let result = tokio::select! {
        result = act(candidate.as_mut(), context, &options.namespaces) => result,
        result = lookup => result.context("the Lookup service failed"),
        _ = watches => Err(anyhow::anyhow!("the watches ended")),
        () = health => Err(anyhow::anyhow!("the health port closed")),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    // The next replica need not wait for the Lease to expire.
    if let Some(candidate) = &mut candidate {
        candidate.released().await;
    }
    result
}

/// Some clouds write it as `30+`.
fn minor_version(version: &Info) -> u32 {
    version.minor.trim_end_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0)
}

/// Cares for groups and Restores whenever this operator holds the Lease, or always if it has none.
async fn act(
    mut candidate: Option<&mut Candidate>,
    context: Arc<Context>,
    namespaces: &[String],
) -> anyhow::Result<()> {
    loop {
        let held = match &mut candidate {
            Some(candidate) => Some(candidate.acquire().await?),
            None => None,
        };
        let lost = async {
            match held {
                Some(mut held) => drop(held.wait_for(|&held| !held).await),
                None => std::future::pending().await,
            }
        };
        tracing::info!("acting as {}", context.identity);
        context.metrics.active.set(1);
        tokio::select! {
            error = controller::run(context.clone()) => return Err(error),
            error = backup::restores::run(context.clone(), namespaces) => return Err(error),
            () = lost => {}
        }
        tracing::warn!("another replica has the Lease; standing by");
        context.metrics.active.set(0);
    }
}
