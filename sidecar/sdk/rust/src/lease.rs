//! A lease as its task sees it. Its time runs on this process's own clock, so it ends even if the sidecar is frozen.

use std::time::Instant;

use tokio::{sync::watch, time::timeout_at};

/// A fencing token. Each grant of a lease has a higher one than all before it, also across a restore.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Token {
    pub epoch: u64,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Grant {
    Awaited,
    Held { token: Token, until: Instant },
    Lost,
}

impl Grant {
    /// Takes the sidecar's word. A lease that has lapsed for a moment stays lost, since its task may have seen that.
    pub fn renew(&mut self, token: Token, until: Instant, now: Instant) {
        *self = match *self {
            Self::Awaited if until <= now => Self::Awaited,
            Self::Awaited => Self::Held { token, until },
            Self::Held { token: held, until: end } if held == token && now < end => {
                Self::Held { token, until: until.max(end) }
            }
            Self::Held { .. } | Self::Lost => Self::Lost,
        };
    }
}

/// What [`Replica::lease`](crate::Replica::lease) gives its task. Give a clone to any work that the task spawns.
#[derive(Clone, Debug)]
pub struct Lease {
    pub(crate) token: Token,
    pub(crate) grants: watch::Receiver<Grant>,
}

impl Lease {
    /// Send it with each request to a resource that the lease guards, and have that refuse lower ones.
    pub fn token(&self) -> Token {
        self.token
    }

    fn end(&self) -> Option<Instant> {
        match *self.grants.borrow() {
            Grant::Held { until, .. } if Instant::now() < until && self.grants.has_changed().is_ok() => {
                Some(until)
            }
            _ => None,
        }
    }

    /// Once this is false, it stays so.
    pub fn is_held(&self) -> bool {
        self.end().is_some()
    }

    /// Returns when the lease is lost, or its task has ended.
    pub async fn lost(&self) {
        let mut grants = self.grants.clone();
        while let Some(end) = self.end() {
            let _ = timeout_at(end.into(), grants.changed()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_late_grant_is_ignored_and_a_late_renewal_or_another_token_loses_the_lease() {
        let (start, token) = (Instant::now(), Token { epoch: 1, number: 4 });
        let at = |seconds| start + Duration::from_secs(seconds);
        let renewed = |mut grant: Grant, token, until, now| {
            grant.renew(token, at(until), at(now));
            grant
        };
        let held = Grant::Held { token, until: at(9) };
        assert_eq!(renewed(Grant::Awaited, token, 9, 9), Grant::Awaited);
        assert_eq!(renewed(Grant::Awaited, token, 9, 8), held);
        assert_eq!(renewed(held, token, 12, 8), Grant::Held { token, until: at(12) });
        assert_eq!(renewed(held, token, 12, 9), Grant::Lost);
        assert_eq!(renewed(held, Token { epoch: 2, number: 1 }, 12, 8), Grant::Lost);
    }
}
