//! Finding members whose address has changed, without the operator if need be.
//!
//! While some member is silent, this one says hello at every address where one might be: the
//! seeds, what the lookup service gives, and the old addresses, which members may have swapped.
//! Whoever is there dials back, and so gives its own address at first hand.

use std::{collections::BTreeSet, future::ready, sync::Arc, time::Duration};

use frappe_api::v1::{ResolveRequest, lookup_client::LookupClient};
use frappe_core::MAX_MEMBERS;
use frappe_transport::{Expect, Security};
use futures::{FutureExt, StreamExt, future::join_all, stream};
use tokio::time::timeout;

use crate::{links, node::Node};

const PERIOD: Duration = Duration::from_secs(1);
/// For a name to resolve, and for a hello to be answered.
const PATIENCE: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 32;

pub fn join_host_port(host: &str, port: u32) -> String {
    if host.contains(':') && !host.starts_with('[') {
        format!("[{host}]:{port}")
    } else {
        format!("{host}:{port}")
    }
}

pub async fn run(node: Arc<Node>) {
    // Known addresses get the first chance.
    tokio::time::sleep(PERIOD / 4).await;
    loop {
        let (mut heard, mut candidates) = (BTreeSet::from([node.sidecar.address.clone()]), BTreeSet::new());
        let lost = {
            let state = node.lock();
            for peer in state.replica.peers() {
                if peer.alive { &mut heard } else { &mut candidates }.insert(peer.contact.address.clone());
            }
            !candidates.is_empty() || state.replica.leader().is_none()
        };
        if lost {
            candidates.extend(listed(&node).await);
            candidates.retain(|address| !address.is_empty() && !heard.contains(address));
            stream::iter(candidates)
                .for_each_concurrent(AT_ONCE, |address| greet(&node, address).map(drop))
                .await;
        }
        tokio::time::sleep(PERIOD).await;
    }
}

/// Says hello wherever a member may be, until one vouches for this epoch or all have had their
/// chance. Members that a recovery left behind could otherwise wake as a quorum of their own.
pub async fn look_for_later_epoch(node: &Node) {
    let known: BTreeSet<_> = node.lock().replica.peers().map(|peer| peer.contact.address.clone()).collect();
    let others =
        stream::once(listed(node)).flat_map(stream::iter).filter(|address| ready(!known.contains(address)));
    let addresses = stream::iter(known.clone()).chain(others);
    let addresses =
        addresses.filter(|address| ready(!address.is_empty() && *address != node.sidecar.address));
    let vouched = addresses.map(|address| greet(node, address)).buffer_unordered(4 * MAX_MEMBERS).any(ready);
    let _ = timeout(PATIENCE, vouched.boxed()).await;
}

/// True if a member is there, and vouches for this epoch.
async fn greet(node: &Node, address: String) -> bool {
    let greeting = links::open(node, &address, Expect::AnyMember, true, stream::empty().boxed());
    match timeout(PATIENCE, greeting).await {
        Ok(Ok((hello, _))) => return hello.vouches,
        Ok(Err(error)) => tracing::debug!(address, "no member there: {error:#}"),
        Err(_) => {}
    }
    false
}

async fn listed(node: &Node) -> Vec<String> {
    let (seeds, listed) = tokio::join!(resolve_seeds(node), timeout(PATIENCE, look_up(node)));
    seeds.into_iter().chain(listed.ok().flatten().into_iter().flatten()).collect()
}

async fn resolve_seeds(node: &Node) -> Vec<String> {
    let seeds =
        node.sidecar.options.seeds.iter().map(|seed| timeout(PATIENCE, tokio::net::lookup_host(seed)));
    join_all(seeds)
        .await
        .into_iter()
        .flatten()
        .flatten()
        .flatten()
        .map(|address| address.to_string())
        .collect()
}

async fn look_up(node: &Node) -> Option<Vec<String>> {
    let options = &node.sidecar.options;
    let (name, namespace) = options.group.rsplit_once('.').unwrap_or((&options.group, ""));
    let channel =
        frappe_transport::dial(options.lookup.as_ref()?, &Security::plaintext(), Expect::AnyMember).await;
    let request = ResolveRequest { namespace: namespace.into(), name: name.into() };
    let members = LookupClient::new(channel.ok()?).resolve(request).await.ok()?.into_inner().members;
    Some(members.iter().map(|member| join_host_port(&member.host, member.peer_port)).collect())
}
