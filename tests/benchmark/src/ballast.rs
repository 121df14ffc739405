//! An app with large state that costs no memory, and its client.
//!
//! Six copies of gigabytes would not fit beside each other on a small machine. So the bulk of the state
//! is *ballast*: bytes that the app generates for each snapshot, and checks one by one in each restore.
//! The rest is a tally of the commands, which shows any that was lost, repeated or changed.
//!
//! A request is its length in four bytes and a command. An empty one is a linearizable read. The answer
//! to both is the [`Tally`].

use std::{
    io::{self, Read},
    net::{Ipv4Addr, SocketAddr},
};

use anyhow::ensure;
use bytes::{Buf, Bytes};
use frappe_process_tests::noise;
use frappe_sdk::{Entry, MAX_COMMAND_BYTES, Replica, Snapshot, StateMachine};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::state::MEGABYTE;

/// Begins the command that sets the size of the ballast.
const GROW: &[u8] = b"grow";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Tally {
    pub commands: u64,
    /// The sum of the commands' checksums, so that a client can work it out without knowing their order.
    pub checksum: u64,
    pub ballast_megabytes: u64,
}

impl Tally {
    const BYTES: usize = 24;

    pub fn add(&mut self, command: &[u8]) {
        self.commands += 1;
        self.checksum = self.checksum.wrapping_add(crc32c::crc32c(command).into());
        if let Some(Ok(megabytes)) = command.strip_prefix(GROW).map(<[u8; 8]>::try_from) {
            self.ballast_megabytes = u64::from_be_bytes(megabytes);
        }
    }

    fn encode(self) -> Vec<u8> {
        [self.commands, self.checksum, self.ballast_megabytes].map(u64::to_be_bytes).concat()
    }

    fn decode(bytes: [u8; Self::BYTES]) -> Self {
        let mut bytes = &bytes[..];
        Self { commands: bytes.get_u64(), checksum: bytes.get_u64(), ballast_megabytes: bytes.get_u64() }
    }
}

/// The command that gives the state this much ballast.
pub fn grow(megabytes: u64) -> Bytes {
    [GROW, &megabytes.to_be_bytes()].concat().into()
}

impl StateMachine for Tally {
    type Output = Self;

    fn apply(&mut self, entry: &Entry) -> Self {
        self.add(&entry.command);
        *self
    }

    fn snapshot(&mut self) -> io::Result<impl Read + Send + 'static> {
        Ok(Frozen { unread: self.encode().into(), megabytes: 0..self.ballast_megabytes })
    }

    fn restore(&mut self, snapshot: Option<Snapshot>) -> io::Result<()> {
        *self = Self::default();
        let Some(mut snapshot) = snapshot else { return Ok(()) };
        let mut tally = [0; Self::BYTES];
        snapshot.read_exact(&mut tally)?;
        *self = Self::decode(tally);
        let mut megabyte = vec![0; MEGABYTE];
        for number in 0..self.ballast_megabytes {
            snapshot.read_exact(&mut megabyte)?;
            if megabyte != noise(number, MEGABYTE) {
                return Err(io::Error::other(format!("megabyte {number} of the snapshot has changed")));
            }
        }
        match snapshot.read(&mut megabyte)? {
            0 => Ok(()),
            _ => Err(io::Error::other("the snapshot is too long")),
        }
    }

    fn state_hash(&self) -> Option<Vec<u8>> {
        Some(self.encode())
    }
}

/// A snapshot: the tally, then the ballast.
struct Frozen {
    unread: Bytes,
    /// The numbers of the megabytes that are still to be generated.
    megabytes: std::ops::Range<u64>,
}

impl Read for Frozen {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.unread.is_empty()
            && let Some(number) = self.megabytes.next()
        {
            self.unread = noise(number, MEGABYTE);
        }
        (&mut self.unread).reader().read(buffer)
    }
}

/// Runs the app. Its port opens once it has caught up, which is how `frappe dev` knows that it is ready.
pub async fn serve(port: u16) -> anyhow::Result<()> {
    let replica = Replica::start(Tally::default()).await?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    loop {
        tokio::select! {
            error = replica.stopped() => return Err(error.into()),
            accepted = listener.accept() => drop(tokio::spawn(answer(accepted?.0, replica.clone()))),
        }
    }
}

/// A failure closes the connection, which the client counts as a failed request.
async fn answer(mut socket: TcpStream, replica: Replica<Tally>) -> anyhow::Result<()> {
    socket.set_nodelay(true)?;
    loop {
        let length = socket.read_u32().await? as usize;
        ensure!(length <= MAX_COMMAND_BYTES, "the request is too long");
        let mut command = vec![0; length];
        socket.read_exact(&mut command).await?;
        let result =
            if length == 0 { replica.read(|tally| *tally).await } else { replica.execute(command).await };
        let tally = result.inspect_err(|error| eprintln!("a request failed: {error}"))?;
        socket.write_all(&tally.encode()).await?;
    }
}

/// One connection to the app.
pub struct Client {
    pub address: SocketAddr,
    socket: TcpStream,
}

impl Client {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        Ok(Self { address, socket })
    }

    pub async fn execute(&mut self, command: &[u8]) -> io::Result<Tally> {
        let length = (command.len() as u32).to_be_bytes();
        self.socket.write_all_buf(&mut Buf::chain(&length[..], command)).await?;
        let mut tally = [0; Tally::BYTES];
        self.socket.read_exact(&mut tally).await?;
        Ok(Tally::decode(tally))
    }

    pub async fn read(&mut self) -> io::Result<Tally> {
        self.execute(&[]).await
    }
}
