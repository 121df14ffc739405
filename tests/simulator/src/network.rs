//! What happens to an envelope between two members.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use frappe_core::{Envelope, Message, Micros};

use crate::TIMEOUT;

/// Whether a message from one member to another gets through.
pub type Filter = Box<dyn FnMut(usize, usize, &Message) -> bool>;

/// The default is perfect: in order, with no loss and no limit on bandwidth.
#[derive(Default)]
pub struct Network {
    pub loss: f64,
    pub duplication: f64,
    /// The chance that an envelope is held back for up to several timeouts.
    pub straggling: f64,
    /// Reorders envelopes that are sent closer together than this.
    pub jitter: Micros,
    /// What every envelope takes beyond the least, which is a millisecond.
    pub distance: Micros,
    /// The bytes a second that each connection carries.
    pub bandwidth: Option<u64>,
    /// The same for the connections to a member whose link is slower than the others'.
    pub slow_links: BTreeMap<usize, u64>,
    /// When each connection will have sent all that is queued on it.
    pub busy_until: BTreeMap<Connection, Micros>,
    /// Directed: a cut may be one-way.
    pub cuts: BTreeSet<(usize, usize)>,
    pub filter: Option<Filter>,
    /// While it is `Some`, every envelope that is sent, so that a script can deliver it again.
    pub tape: Option<Vec<(usize, usize, Envelope)>>,
}

/// State transfer has a connection of its own, so it does not queue before the commits.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Connection {
    pub from: usize,
    pub to: usize,
    pub bulk: bool,
}

const LATENCY: Micros = 1000;

impl Network {
    /// The delay of each copy that arrives.
    pub fn route(
        &mut self,
        connection: Connection,
        envelope: &mut Envelope,
        now: Micros,
        rng: &mut Rng,
    ) -> [Option<Micros>; 2] {
        let Connection { from, to, .. } = connection;
        if let Some(tape) = &mut self.tape {
            tape.push((from, to, envelope.clone()));
        }
        if self.cuts.contains(&(from, to)) || rng.f64() < self.loss {
            return [None; 2];
        }
        if let Some(filter) = &mut self.filter {
            envelope.retain(|message| filter(from, to, message));
        }
        let mut least = LATENCY + self.distance;
        if let Some(bandwidth) = self.slow_links.get(&to).copied().or(self.bandwidth) {
            let busy_until = self.busy_until.entry(connection).or_default();
            // A sidecar's queue is bounded too, and drops what does not fit.
            if *busy_until > now + 8 * TIMEOUT {
                return [None; 2];
            }
            *busy_until = now.max(*busy_until) + envelope.to_bytes().len() as u64 * 1_000_000 / bandwidth;
            least += *busy_until - now;
        }
        [true, rng.f64() < self.duplication].map(|arrives| {
            let spread = if rng.f64() < self.straggling { 4 * TIMEOUT } else { self.jitter };
            arrives.then(|| least + rng.u64(..=spread))
        })
    }

    /// How long a hello takes, unless it never arrives. Its connection repairs any other loss.
    pub fn connect(&self, from: usize, to: usize) -> Option<Micros> {
        (!self.cuts.contains(&(from, to))).then_some(LATENCY + self.distance)
    }

    /// Cuts both ways between each of one side and each of the other.
    pub fn separate(&mut self, one: &[usize], other: &[usize]) {
        self.cuts.extend(one.iter().flat_map(|&a| other.iter().flat_map(move |&b| [(a, b), (b, a)])));
    }
}
