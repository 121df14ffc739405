//! Runs a group as local processes.
//!
//! A folder plays the part of the cluster: it holds the spec, the records, and a claim and a volume
//! for each member. One [`Group`] owns the folder, and runs the same driver as the operator does.
//! Everyone else acts through the [`Folder`], by editing the spec and reading the status.

mod archive;
mod copies;
mod entry;
mod folder;
mod group;
mod heartbeat;
mod host;
mod output;
mod owner;
mod ports;
mod probe;
mod process;
mod proxy;
mod reload;
mod removed;
mod scratch;
mod sqlite;
mod template;
mod watcher;

pub use archive::Archive;
pub use folder::{App, Folder, Spec};
pub use group::{Group, Options};
pub use output::Screen;
