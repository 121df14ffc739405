//! `frappe log`: prints the committed log, of a running group, a backup or an archive.

mod backup;
mod bucket;
mod entry;
mod group;
mod line;

use std::path::PathBuf;

use anyhow::{Result, ensure};

pub use self::{
    entry::entry_at,
    line::{Kind, Line},
};
use crate::{bucket::url_in, file::Input, print, remark, target};

#[derive(clap::Args)]
pub struct Options {
    /// Read this backup, or the archive in the folder at this URL, and no group. With `-`, read
    /// standard input.
    #[arg(value_name = "FILE|URL", conflicts_with_all = ["dir", "group", "kubernetes", "follow", "member"])]
    file: Option<PathBuf>,
    /// How to print it; in JSON, one line for each position
    #[arg(short, long, default_value = "text")]
    output: Output,
    /// Go on printing commands as they commit
    #[arg(short, long)]
    follow: bool,
    /// Begin at this position
    #[arg(long, value_name = "POSITION", default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    from: u64,
    /// Begin with the last N positions
    #[arg(long, value_name = "N", conflicts_with = "from")]
    tail: Option<u64>,
    /// Read this member's copy [default: any that is ready]
    #[arg(long)]
    member: Option<String>,
    #[command(flatten)]
    target: target::Options,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Output {
    Text,
    Json,
}

pub async fn run(options: Options) -> Result<()> {
    match &options.file {
        Some(file) => match url_in(file)? {
            Some(url) => bucket::print(&url, &options).await,
            None => backup::print(&Input::open(file)?, &options),
        },
        None => group::print(&options).await,
    }
}

impl Options {
    /// The last position not to print, of a log that ends at `end`.
    fn start_after(&self, end: u64) -> Result<u64> {
        let after = self.tail.map_or(self.from - 1, |count| end.saturating_sub(count));
        ensure!(after <= end, "the log ends at position {end}; give --from at most {}", end + 1);
        Ok(after)
    }

    fn print(&self, lines: impl Iterator<Item = Line>) -> Result<()> {
        let mut text = String::new();
        for line in lines {
            text += &match self.output {
                Output::Text => line.to_string(),
                Output::Json => line.to_json()?,
            };
            text.push('\n');
        }
        print(&text)
    }
}

fn remark_clipped(through: u64) {
    remark(&format!("The commands through {through} are only in a snapshot now.\n"));
}
