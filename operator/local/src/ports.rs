//! Finds free loopback ports.

use std::{
    net::{Ipv4Addr, TcpListener, UdpSocket},
    ops::Range,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// Below the ports that the kernel gives to outgoing connections, one of which could otherwise take
/// a member's port while it restarts.
const RANGE: Range<u16> = 10_000..30_000;
const MARK_OFFSET: u16 = 20_000;

/// A member keeps its ports for as long as nothing else takes them. All are 0 before its first start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ports {
    pub endpoint: u16,
    pub peer: u16,
    pub app: u16,
}

/// Keeps other local groups off an app's port, on which the app may listen late or never. Otherwise another
/// group's sidecar could be taken for this member's app.
///
/// It is a UDP socket of another number, which is in no app's way and ends with this process.
pub struct Reservation {
    _mark: UdpSocket,
}

impl Reservation {
    /// Returns `None` if the port is reserved already.
    fn of(port: u16) -> Option<Self> {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, port.wrapping_add(MARK_OFFSET)))
            .ok()
            .map(|_mark| Self { _mark })
    }
}

impl Ports {
    /// These ports where they are free, and otherwise new ones that are not among `reserved`. `own` is the member's
    /// reservation, which is made anew.
    pub fn keep_or_replace(
        self,
        reserved: impl Iterator<Item = Self>,
        own: &mut Option<Reservation>,
    ) -> Result<Self> {
        let mut taken: Vec<u16> =
            reserved.flat_map(|ports| [ports.endpoint, ports.peer, ports.app]).collect();
        let mut secure = |old: u16, mut held: Option<Reservation>| {
            let random = std::iter::repeat_with(|| fastrand::u16(RANGE)).take(1000);
            let found =
                std::iter::once(old).chain(random.filter(|port| !taken.contains(port))).find_map(|port| {
                    let reservation = held.take().or_else(|| Reservation::of(port))?;
                    is_free(port).then_some((port, reservation))
                });
            taken.extend(found.as_ref().map(|(port, _)| *port));
            found.context("there is no free port on 127.0.0.1")
        };
        let (endpoint, peer) = (secure(self.endpoint, None)?.0, secure(self.peer, None)?.0);
        let (app, reservation) = secure(self.app, own.take())?;
        *own = Some(reservation);
        Ok(Self { endpoint, peer, app })
    }
}

pub fn is_free(port: u16) -> bool {
    port != 0 && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

pub fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_group_does_not_get_an_apps_port_although_nothing_listens_on_it() {
        let mut own = None;
        let Ports { app, .. } = Ports::default().keep_or_replace([].into_iter(), &mut own).unwrap();
        let others =
            Ports { endpoint: app, peer: app, app }.keep_or_replace([].into_iter(), &mut None).unwrap();
        assert!(![others.endpoint, others.peer, others.app].contains(&app));
    }
}
