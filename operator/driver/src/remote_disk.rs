//! A member's volume as a disk that can only be read, through its `Backup` service.
//!
//! This file owns the list of that member's files. Reads block, so they belong on the blocking pool. A failed
//! call is never reported as a missing or unreadable file, which the store would take for damage.

use std::{collections::HashMap, io, sync::Arc};

use frappe_api::backup::{ListFilesRequest, ReadFileRequest, backup_client::BackupClient};
use frappe_store::{Disk, File, Space};
use tokio::runtime::Handle;
use tonic::{Code, transport::Channel};

use crate::{
    BackupError, Survivor,
    backup_client::{STALL_TIMEOUT, call},
};

#[derive(Clone)]
struct Connection {
    member: String,
    client: BackupClient<Channel>,
    runtime: Handle,
}

pub(crate) struct RemoteDisk {
    connection: Connection,
    sizes: HashMap<String, u64>,
}

struct RemoteFile {
    connection: Connection,
    name: String,
    size: u64,
}

impl RemoteDisk {
    /// Returns `None` if the member runs the first release, which does not show its files.
    pub async fn open(survivor: &Survivor) -> Result<Option<Self>, BackupError> {
        let (member, mut client) = (survivor.status.name.clone(), survivor.client.clone());
        let list = async {
            match client.list_files(ListFilesRequest {}).await {
                Err(status) if status.code() == Code::Unimplemented => Ok(None),
                listed => listed.map(|response| Some(response.into_inner().sizes)),
            }
        };
        let sizes = call(&member, STALL_TIMEOUT, list).await?;
        Ok(sizes.map(|sizes| Self {
            connection: Connection { member, client, runtime: Handle::current() },
            sizes,
        }))
    }
}

impl Connection {
    async fn read(mut self, request: ReadFileRequest) -> Result<Vec<u8>, BackupError> {
        let mut content = Vec::with_capacity(request.length as usize);
        let mut pieces =
            call(&self.member, STALL_TIMEOUT, self.client.read_file(request)).await?.into_inner();
        while let Some(piece) = call(&self.member, STALL_TIMEOUT, pieces.message()).await? {
            content.extend_from_slice(&piece.data);
        }
        Ok(content)
    }
}

fn refuse<T>() -> io::Result<T> {
    Err(io::ErrorKind::ReadOnlyFilesystem.into())
}

impl Disk for RemoteDisk {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.sizes.keys().cloned().collect())
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn File>> {
        let size = *self.sizes.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::new(RemoteFile { connection: self.connection.clone(), name: name.into(), size }))
    }

    fn create(&self, _: &str) -> io::Result<Arc<dyn File>> {
        refuse()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refuse()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        refuse()
    }

    fn sync(&self) -> io::Result<()> {
        refuse()
    }

    fn space(&self) -> io::Result<Space> {
        refuse()
    }
}

impl File for RemoteFile {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let request = ReadFileRequest { name: self.name.clone(), offset, length: buffer.len() as u64 };
        // A task ends with an error when the runtime stops, so this thread cannot keep the process alive.
        let task = self.connection.runtime.spawn(self.connection.clone().read(request));
        let content = futures::executor::block_on(task)?.map_err(io::Error::other)?;
        if content.len() != buffer.len() {
            let Self { connection, name, .. } = self;
            return Err(io::Error::other(format!("{}: {name} has changed meanwhile", connection.member)));
        }
        buffer.copy_from_slice(&content);
        Ok(())
    }

    fn size(&self) -> io::Result<u64> {
        Ok(self.size)
    }

    fn write_at(&self, _: &[u8], _: u64) -> io::Result<()> {
        refuse()
    }

    fn resize(&self, _: u64) -> io::Result<()> {
        refuse()
    }

    fn sync(&self) -> io::Result<()> {
        refuse()
    }
}
