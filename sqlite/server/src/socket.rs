//! The socket in `FRAPPE_SQLITE_DIR`, and the frames on it.

use std::{
    fs::{self, File, Permissions},
    io,
    os::{
        fd::AsRawFd,
        unix::{
            fs::PermissionsExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
};

use bytes::{Buf, Bytes, BytesMut};
use frappe_sqlite_wire::{HEADER_BYTES, OWN_FOLDER, SOCKET_FILE, frame_length};
use tokio::io::{AsyncRead, AsyncReadExt};

/// An address holds only about 100 bytes, so a longer path is reached through a descriptor of its folder.
fn with_address<T>(dir: &Path, act: impl FnOnce(PathBuf) -> io::Result<T>) -> io::Result<T> {
    let path = dir.join(OWN_FOLDER).join(SOCKET_FILE);
    if path.as_os_str().len() < 100 {
        return act(path);
    }
    let folder = File::open(dir.join(OWN_FOLDER))?;
    act(format!("/proc/self/fd/{}/{SOCKET_FILE}", folder.as_raw_fd()).into())
}

/// Connects to the server of this `FRAPPE_SQLITE_DIR`.
pub fn connect(dir: &Path) -> io::Result<UnixStream> {
    with_address(dir, UnixStream::connect)
}

/// The listener does not block. Whoever can reach the folder may connect, since the app may run as any user.
pub fn listen(dir: &Path) -> io::Result<UnixListener> {
    with_address(dir, |path| {
        let _ = fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        fs::set_permissions(&path, Permissions::from_mode(0o777))?;
        listener.set_nonblocking(true).map(|()| listener)
    })
}

/// What has been read from a connection.
#[derive(Default)]
pub struct Input(BytesMut);

impl Input {
    /// The body of the next frame. If this is cancelled, nothing is lost.
    pub async fn next(&mut self, stream: &mut (impl AsyncRead + Unpin)) -> io::Result<Bytes> {
        loop {
            let length =
                self.0.first_chunk().map(|header| frame_length(*header).ok_or(io::ErrorKind::InvalidData));
            let end = HEADER_BYTES + length.transpose()?.unwrap_or(0);
            if self.0.len() >= end {
                let mut frame = self.0.split_to(end).freeze();
                frame.advance(HEADER_BYTES);
                if self.0.is_empty() {
                    // An idle connection must not keep the room that a large frame took.
                    self.0 = BytesMut::new();
                }
                return Ok(frame);
            }
            self.0.reserve((end - self.0.len()).max(1024));
            if stream.read_buf(&mut self.0).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}
