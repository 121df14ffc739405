//! Finds out which process holds a TCP socket, so that a proxy knows who has dialled it.
//!
//! It asks the kernel about that one socket, as sock_diag(7) describes. A read of `/proc/net/tcp` would
//! walk every socket of the machine, and a proxy that is slow to relay makes the members dial again.

use std::{
    fs,
    io::{self, Read},
    net::SocketAddrV4,
};

use socket2::{Domain, Socket, Type};

// From <linux/netlink.h> and <linux/sock_diag.h>. The crate must also compile where those are missing.
const AF_NETLINK: i32 = 16;
const NETLINK_SOCK_DIAG: i32 = 4;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLM_F_REQUEST: u16 = 1;
const AF_INET: u8 = 2;
const IPPROTO_TCP: u8 = 6;

/// The size of an `nlmsghdr` and an `inet_diag_req_v2`.
const REQUEST_BYTES: u32 = 72;
/// Where an answer has `nlmsg_type` and `idiag_inode`.
const TYPE_OFFSET: usize = 4;
const INODE_OFFSET: usize = 84;

/// The inode of the socket with these addresses. It is `NotFound` if there is no such socket.
pub(crate) fn inode(local: SocketAddrV4, remote: SocketAddrV4) -> io::Result<u32> {
    let mut kernel = Socket::new(Domain::from(AF_NETLINK), Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()))?;
    kernel.send(&request(local, remote))?;
    let mut answer = [0; 1024];
    let length = kernel.read(&mut answer)?;
    let answer = &answer[..length];
    if answer[TYPE_OFFSET..][..2] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() {
        return Err(io::ErrorKind::NotFound.into());
    }
    Ok(u32::from_ne_bytes(answer[INODE_OFFSET..][..4].try_into().unwrap()))
}

fn request(local: SocketAddrV4, remote: SocketAddrV4) -> Vec<u8> {
    let mut request = Vec::new();
    request.extend(REQUEST_BYTES.to_ne_bytes());
    request.extend(SOCK_DIAG_BY_FAMILY.to_ne_bytes());
    request.extend(NLM_F_REQUEST.to_ne_bytes());
    request.extend([0; 8]); // no sequence number, and no sender's id
    request.extend([AF_INET, IPPROTO_TCP, 0, 0]);
    request.extend([0xff; 4]); // in any state
    request.extend(local.port().to_be_bytes());
    request.extend(remote.port().to_be_bytes());
    for address in [local, remote] {
        request.extend(address.ip().octets());
        request.extend([0; 12]); // the field has room for IPv6
    }
    request.extend([0; 4]); // on any interface
    request.extend([0xff; 8]); // with any cookie
    request
}

/// Whether the process has the socket with this inode open.
pub(crate) fn holds(pid: u32, inode: u32) -> bool {
    let socket = format!("socket:[{inode}]");
    let descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
    descriptors.filter_map(|entry| fs::read_link(entry.path()).ok()).any(|link| link.as_os_str() == &*socket)
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::{
        net::{Ipv4Addr, TcpListener, TcpStream},
        os::{fd::AsRawFd, unix::fs::MetadataExt},
    };

    use super::*;

    /// If this fails, so does every proxied test: the kernel may have been built without `INET_DIAG`.
    #[test]
    fn the_dialling_end_of_a_connection_is_found() {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let local = SocketAddrV4::new(Ipv4Addr::LOCALHOST, client.local_addr().unwrap().port());
        let remote = SocketAddrV4::new(Ipv4Addr::LOCALHOST, client.peer_addr().unwrap().port());

        let found = inode(local, remote).unwrap();
        let descriptor = fs::metadata(format!("/proc/self/fd/{}", client.as_raw_fd())).unwrap();
        assert_eq!(u64::from(found), descriptor.ino());
        assert!(holds(std::process::id(), found));
        assert_eq!(inode(local, local).unwrap_err().kind(), io::ErrorKind::NotFound);
        drop(client);
        assert!(!holds(std::process::id(), found));
    }
}
