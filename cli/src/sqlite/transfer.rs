//! `frappe sqlite list`, `import`, `export` and `remove`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use frappe_sqlite::client::{self, Client};
use indicatif::HumanBytes;

use super::{Source, database_name};
use crate::{announce, confirm::confirm, file::Output, print, progress, remark};

#[derive(clap::Args)]
pub struct Import {
    /// The file. What is committed in a -wal file beside it comes along.
    file: PathBuf,
    /// The database's path below FRAPPE_SQLITE_DIR [default: the file's name]
    #[arg(value_parser = database_name)]
    name: Option<String>,
    /// Replace the database if it exists
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(clap::Args)]
pub struct Export {
    /// The database's path below FRAPPE_SQLITE_DIR
    #[arg(value_parser = database_name)]
    name: String,
    /// The file to write, or - for standard output
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    overwrite: bool,
    #[command(flatten)]
    source: Source,
}

#[derive(clap::Args)]
pub struct Remove {
    /// The database's path below FRAPPE_SQLITE_DIR
    #[arg(value_parser = database_name)]
    name: String,
    /// Do not ask first
    #[arg(short, long)]
    yes: bool,
    #[command(flatten)]
    source: Source,
}

fn missing(name: &str) -> String {
    format!("there is no database {name}; `frappe sqlite list` shows those there are")
}

fn is_below(name: &str, folder: &str) -> bool {
    name.strip_prefix(folder).is_some_and(|rest| rest.starts_with('/'))
}

pub async fn list(source: Source) -> Result<()> {
    let databases = Client::new(source.connect().await?).list().await?;
    if databases.is_empty() {
        remark("The group has no databases.\n");
    }
    print(
        &databases.iter().map(|(name, size)| format!("{name}\t{}\n", HumanBytes(*size))).collect::<String>(),
    )
}

pub async fn import(Import { file, name, replace, source }: Import) -> Result<()> {
    let contents = client::Source::open(&file)?;
    let own_name = || database_name(&file.file_name().unwrap_or_default().to_string_lossy());
    let name =
        name.map_or_else(own_name, Ok).map_err(|why| anyhow!("{why}; give the database another name"))?;
    let mut client = Client::new(source.connect().await?);
    let databases = client.list().await?;
    if let Some((other, _)) =
        databases.iter().find(|(other, _)| is_below(other, &name) || is_below(&name, other))
    {
        bail!("cannot import {name} beside the database {other}, since a file cannot also be a folder");
    }
    client.open(&name).await?;
    let bar = progress::bar(format!("importing {name}"), contents.size());
    let imported = client.replace(Some(&contents), replace, |bytes| bar.inc(bytes as u64)).await;
    drop(bar);
    imported.with_context(|| format!("cannot import {name}"))?;
    announce(&format!("Imported {name}, {}.\n", HumanBytes(contents.size())))
}

pub async fn export(Export { name, file, overwrite, source }: Export) -> Result<()> {
    let output = Output::new(&file, overwrite)?;
    // SQLite would apply the leftovers of an older file to the new one.
    for suffix in ["-wal", "-journal"] {
        let leftover = format!("{}{suffix}", output.name());
        ensure!(
            !Path::new(&leftover).exists(),
            "{leftover} belongs to another database; choose another name"
        );
    }
    let mut client = Client::new(source.connect().await?);
    let view = client.open(&name).await?;
    ensure!(view.size > 0, missing(&name));
    let cannot_write = || format!("cannot write {}", output.name());
    let draft = output.begin().with_context(cannot_write)?;
    let bar = progress::bar(format!("exporting {name}"), view.size);
    client.export(view, &mut draft.file(), |bytes| bar.inc(bytes as u64)).await?;
    draft.finish().with_context(cannot_write)?;
    drop(bar);
    remark(&format!(
        "Exported {name} as of position {}, {}.\n",
        view.version.position,
        HumanBytes(view.size)
    ));
    Ok(())
}

pub async fn remove(Remove { name, yes, source }: Remove) -> Result<()> {
    let mut client = Client::new(source.connect().await?);
    let size = client.open(&name).await?.size;
    ensure!(size > 0, missing(&name));
    confirm(yes, &format!("Remove {name}, {}, from every member?", HumanBytes(size))).await?;
    client.replace(None, true, drop).await.with_context(|| format!("cannot remove {name}"))?;
    announce(&format!("Removed {name}.\n"))
}
