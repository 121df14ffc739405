//! A restore from a file or from standard input.

use std::{io::Seek, path::Path};

use anyhow::{Context, Result, ensure};
use frappe_driver::{GroupBackupClient, RestoreHandle, Until};
use futures::TryStreamExt;
use tokio_util::io::ReaderStream;

use super::{Preview, describe, with_advice};
use crate::{backup, file::Input, progress};

pub struct FromFile(Input);

impl FromFile {
    pub(super) fn check(path: &Path, until: Until, yes: bool) -> Result<(Self, Preview)> {
        let mut source = Self(Input::open(path)?);
        let name = source.0.name.clone();
        if source.is_stream() {
            ensure!(yes, "standard input carries the backup, so it cannot carry an answer; pass --yes");
            let preview =
                Preview { source: format!("{name}\n"), kept: "the backup".into(), reached: String::new() };
            return Ok((source, preview));
        }
        let checked = backup::check(&source.0, until).map_err(with_advice);
        let (summary, reach) = checked.with_context(|| format!("{name} cannot be restored"))?;
        source.0.file.rewind()?;
        let preview = Preview {
            source: format!("{name}\n{}", backup::describe(&summary)),
            kept: format!("the first {} of the backup", reach.position),
            reached: describe(reach),
        };
        Ok((source, preview))
    }

    /// A stream can be read only once, so it is checked while the members stage it.
    pub fn is_stream(&self) -> bool {
        self.0.bytes.is_none()
    }

    pub async fn prepare(self, backup_client: &GroupBackupClient, until: Until) -> Result<RestoreHandle> {
        let expected = self.0.bytes.unwrap_or(0);
        let bar = progress::bar("sending the backup".into(), expected);
        let content =
            ReaderStream::with_capacity(tokio::fs::File::from_std(self.0.file), backup::PIECE_BYTES);
        let content = content.inspect_ok(move |piece| progress::advance(&bar, piece.len(), expected));
        backup_client.prepare_restore(content, until).await.map_err(with_advice)
    }
}
