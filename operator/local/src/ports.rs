//! Finds free loopback ports.

use std::{
    net::{Ipv4Addr, TcpListener},
    ops::Range,
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

/// Below the ports that the kernel gives to outgoing connections, one of which could otherwise take
/// a member's port while it restarts.
const RANGE: Range<u16> = 10_000..30_000;

/// A member keeps its ports for as long as nothing else takes them. All are 0 before its first start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Ports {
    pub endpoint: u16,
    pub peer: u16,
    pub app: u16,
}

impl Ports {
    /// These ports where they are free, and otherwise new ones that are not among `reserved`.
    pub fn keep_or_replace(self, reserved: impl Iterator<Item = Self>) -> Result<Self> {
        let mut taken: Vec<u16> =
            reserved.flat_map(|ports| [ports.endpoint, ports.peer, ports.app]).collect();
        let mut secure = |old: u16| {
            let random = std::iter::repeat_with(|| fastrand::u16(RANGE)).take(1000);
            let port =
                std::iter::once(old).chain(random.filter(|port| !taken.contains(port))).find(|&p| is_free(p));
            taken.extend(port);
            port.context("there is no free port on 127.0.0.1")
        };
        Ok(Self { endpoint: secure(self.endpoint)?, peer: secure(self.peer)?, app: secure(self.app)? })
    }
}

pub fn is_free(port: u16) -> bool {
    port != 0 && TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

pub fn address(port: u16) -> String {
    format!("127.0.0.1:{port}")
}
