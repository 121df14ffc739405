//! One part of the memory budget: bytes that are taken in the order of asking, and given back by a drop.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};

pub struct Share {
    name: &'static str,
    limit: usize,
    free: Arc<Semaphore>,
    waiters: watch::Sender<usize>,
}

pub struct Charge(OwnedSemaphorePermit);

impl Share {
    pub fn new(name: &'static str, limit: usize) -> Arc<Self> {
        Arc::new(Self { name, limit, free: Arc::new(Semaphore::new(limit)), waiters: watch::Sender::new(0) })
    }

    pub fn name(&self) -> &'static str {
        self.name
    }

    pub fn limit(&self) -> usize {
        self.limit
    }

    pub fn used(&self) -> usize {
        self.limit - self.free.available_permits()
    }

    /// What is larger than the whole share takes the whole share, so that it can run alone.
    fn permits(&self, bytes: usize) -> u32 {
        u32::try_from(bytes.min(self.limit)).unwrap_or(u32::MAX)
    }

    pub fn try_take(&self, bytes: usize) -> Option<Charge> {
        self.free.clone().try_acquire_many_owned(self.permits(bytes)).ok().map(Charge)
    }

    pub async fn take(&self, bytes: usize) -> Charge {
        if let Some(charge) = self.try_take(bytes) {
            return charge;
        }
        self.waiters.send_modify(|waiters| *waiters += 1);
        let _waiting = Waiting(self);
        let permit = self.free.clone().acquire_many_owned(self.permits(bytes)).await;
        Charge(permit.expect("the semaphore is never closed"))
    }

    pub fn is_covered_by(&self, charge: &Charge, bytes: usize) -> bool {
        charge.0.num_permits() >= self.permits(bytes) as usize
    }

    pub fn is_scarce(&self) -> bool {
        self.used() > self.limit / 2
    }

    pub fn waiters(&self) -> usize {
        *self.waiters.borrow()
    }

    pub fn is_wanted(&self) -> bool {
        self.waiters() > 0
    }

    /// Returns once somebody waits for this share.
    pub async fn wanted(&self) {
        let _ = self.waiters.subscribe().wait_for(|waiters| *waiters > 0).await;
    }
}

struct Waiting<'a>(&'a Share);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        // Nobody waits for the number to fall.
        self.0.waiters.send_if_modified(|waiters| {
            *waiters -= 1;
            false
        });
    }
}

impl Charge {
    pub fn shrink_to(&mut self, bytes: usize) {
        drop(self.0.split(self.0.num_permits().saturating_sub(bytes)));
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures::poll;

    use super::*;

    #[tokio::test]
    async fn a_large_taker_is_not_overtaken_and_holders_learn_that_it_waits() {
        let share = Share::new("test", 100);
        let mut held = share.try_take(60).unwrap();
        held.shrink_to(10);
        assert_eq!(share.used(), 10);
        let (mut wanted, mut large) = (pin!(share.wanted()), pin!(share.take(1000)));
        assert!(poll!(&mut wanted).is_pending() && poll!(&mut large).is_pending());
        assert!(poll!(wanted).is_ready() && share.try_take(1).is_none());
        drop(held);
        assert!(share.is_covered_by(&large.await, 1000));
        assert!(!share.is_wanted() && share.used() == 0);
    }
}
