//! What happens to an envelope between two members.

use std::collections::BTreeSet;

use fastrand::Rng;
use frappe_core::{Envelope, Message, Micros};

use crate::TIMEOUT;

/// Whether a message from one member to another gets through.
pub type Filter = Box<dyn FnMut(usize, usize, &Message) -> bool>;

/// The default is perfect: in order, with no loss.
#[derive(Default)]
pub struct Network {
    pub loss: f64,
    pub duplication: f64,
    /// The chance that an envelope is held back for up to several timeouts.
    pub straggling: f64,
    /// Reorders envelopes that are sent closer together than this.
    pub jitter: Micros,
    /// Directed: a cut may be one-way.
    pub cuts: BTreeSet<(usize, usize)>,
    pub filter: Option<Filter>,
    /// While it is `Some`, every envelope that is sent, so that a script can deliver it again.
    pub tape: Option<Vec<(usize, usize, Envelope)>>,
}

const LATENCY: Micros = 1000;

impl Network {
    /// The delay of each copy that arrives.
    pub fn route(
        &mut self,
        from: usize,
        to: usize,
        envelope: &mut Envelope,
        rng: &mut Rng,
    ) -> [Option<Micros>; 2] {
        if let Some(tape) = &mut self.tape {
            tape.push((from, to, envelope.clone()));
        }
        if self.cuts.contains(&(from, to)) || rng.f64() < self.loss {
            return [None; 2];
        }
        if let Some(filter) = &mut self.filter {
            envelope.retain(|message| filter(from, to, message));
        }
        [true, rng.f64() < self.duplication].map(|arrives| {
            let spread = if rng.f64() < self.straggling { 4 * TIMEOUT } else { self.jitter };
            arrives.then(|| LATENCY + rng.u64(..=spread))
        })
    }

    /// Cuts both ways between each of one side and each of the other.
    pub fn separate(&mut self, one: &[usize], other: &[usize]) {
        self.cuts.extend(one.iter().flat_map(|&a| other.iter().flat_map(move |&b| [(a, b), (b, a)])));
    }
}
