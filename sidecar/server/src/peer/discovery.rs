//! Says hello at every address where a member might be: the seeds, what the lookup service gives,
//! and the known addresses, which members may have swapped.
//!
//! That serves two ends. It carries out the epoch check, and it finds members whose address has
//! changed without the operator's help: whoever is there dials back, and so gives its own address.

use std::{collections::BTreeSet, future::ready, sync::Arc, time::Duration};

use frappe_api::v1::{ResolveRequest, lookup_client::LookupClient};
use frappe_core::MAX_MEMBERS;
use frappe_member::{CheckId, Hello};
use frappe_transport::{Expect, Security};
use futures::{FutureExt, StreamExt, future::join_all, stream};
use tokio::time::timeout;

use super::outgoing;
use crate::{active::Active, options::Options, process::join_host_port};

const SEARCH_PERIOD: Duration = Duration::from_secs(1);
/// How long a name may take to resolve, and a hello to be answered.
const PATIENCE: Duration = Duration::from_secs(2);
const SEARCHED_AT_ONCE: usize = 32;

/// Searches for as long as some member is silent, or no leader is heard. Never returns.
pub async fn find_lost_members(active: Arc<Active>) {
    // The links to the known addresses get the first chance.
    tokio::time::sleep(SEARCH_PERIOD / 4).await;
    loop {
        let mut heard = BTreeSet::from([active.process.identity.address.clone()]);
        let mut candidates = BTreeSet::new();
        let is_someone_lost = {
            let member = active.member();
            for peer in member.replica().peers() {
                if peer.alive { &mut heard } else { &mut candidates }.insert(peer.contact.address.clone());
            }
            !candidates.is_empty() || member.replica().leader().is_none()
        };
        if is_someone_lost {
            candidates.extend(listed(&active.process.options).await);
            candidates.retain(|address| !address.is_empty() && !heard.contains(address));
            let search = async |address| {
                if let Some(hello) = greet(&active, address).await
                    && let Err(refusal) = active.input(|member| member.hear_hello(&hello))
                {
                    tracing::debug!("found no member to link with: {refusal}");
                }
            };
            stream::iter(candidates).for_each_concurrent(SEARCHED_AT_ONCE, search).boxed().await;
        }
        tokio::time::sleep(SEARCH_PERIOD).await;
    }
}

/// Passes the member the hello of whoever answers, until its check is over or nobody is left to ask.
pub async fn check_epoch(active: Arc<Active>, check: CheckId) {
    let known: BTreeSet<_> =
        active.member().replica().peers().map(|peer| peer.contact.address.clone()).collect();
    let others = stream::once(listed(&active.process.options)).flat_map(stream::iter);
    let addresses = stream::iter(known.clone())
        .chain(others.filter(|address| ready(!known.contains(address))))
        .filter(|address| ready(!address.is_empty() && *address != active.process.identity.address));
    let greetings = addresses.map(|address| greet(&active, address)).buffer_unordered(4 * MAX_MEMBERS);
    let mut hellos = greetings.filter_map(ready).boxed();
    while let Some(hello) = hellos.next().await {
        if !active.input(|member| member.answered_epoch_check(check, &hello)) {
            return;
        }
    }
    active.input(|member| member.asked_everyone(check));
}

async fn greet(active: &Active, address: String) -> Option<Hello> {
    let greeting = outgoing::open(active, &address, Expect::AnyMember, true, stream::empty().boxed());
    let answer = timeout(PATIENCE, greeting).await.ok()?;
    let (hello, _) =
        answer.inspect_err(|error| tracing::debug!(address, "no member there: {error:#}")).ok()?;
    Some(hello)
}

async fn listed(options: &Options) -> Vec<String> {
    let (seeds, listed) = tokio::join!(resolve_seeds(options), timeout(PATIENCE, look_up(options)));
    seeds.into_iter().chain(listed.ok().flatten().unwrap_or_default()).collect()
}

async fn resolve_seeds(options: &Options) -> Vec<String> {
    let lookups = options.seeds.iter().map(|seed| timeout(PATIENCE, tokio::net::lookup_host(seed)));
    let resolved = join_all(lookups).await.into_iter().filter_map(|lookup| lookup.ok()?.ok());
    resolved.flatten().map(|address| address.to_string()).collect()
}

async fn look_up(options: &Options) -> Option<Vec<String>> {
    let channel =
        frappe_transport::dial(options.lookup.as_ref()?, &Security::plaintext(), Expect::AnyMember).await;
    let request = ResolveRequest::for_group(&options.group);
    let members = LookupClient::new(channel.ok()?).resolve(request).await.ok()?.into_inner().members;
    Some(members.iter().map(|member| join_host_port(&member.host, member.peer_port)).collect())
}
