//! Finding members whose address has changed, without the operator if need be.
//!
//! While some member is silent, this one says hello at every address where one might be: the
//! seeds, what the lookup service gives, and the old addresses, which members may have swapped.
//! Whoever is there dials back, and so gives its own address at first hand.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use frappe_api::v1::{ResolveRequest, lookup_client::LookupClient};
use frappe_transport::{Expect, Security};
use futures::{StreamExt, future::join_all, stream};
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
            let (seeds, listed) = tokio::join!(resolve_seeds(&node), timeout(PATIENCE, look_up(&node)));
            candidates.extend(seeds.into_iter().chain(listed.ok().flatten().into_iter().flatten()));
            candidates.retain(|address| !address.is_empty() && !heard.contains(address));
            stream::iter(candidates).for_each_concurrent(AT_ONCE, |address| greet(&node, address)).await;
        }
        tokio::time::sleep(PERIOD).await;
    }
}

async fn greet(node: &Node, address: String) {
    let greeting = links::open(node, &address, Expect::AnyMember, true, stream::empty().boxed());
    if let Ok(Err(error)) = timeout(PATIENCE, greeting).await {
        tracing::debug!(address, "no member there: {error:#}");
    }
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
