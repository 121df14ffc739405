//! Keeps backups and the continuous archive in a bucket, and finds them again.
//!
//! A [`Bucket`] moves bytes. A group has one folder in it, which holds two things:
//!
//! - scheduled backups, which the [`catalogue`] names, [`scheduled`] makes and [`choice`] chooses from;
//! - the [`archive`].
//!
//! [`select`] turns a URL and an [`Until`] into one backup to restore, from either. This crate knows nothing of
//! Kubernetes or of members: the sidecar, the operator and the command line all use it, and bring the settings, the
//! credentials and the bytes.

pub mod archive;
mod bucket;
pub mod catalogue;
pub mod choice;
mod config;
mod connection;
mod explain;
mod reason;
pub mod scheduled;
pub mod select;
mod settings;
mod signing;
mod stores;
pub mod time;
mod until;
mod url;
mod wire;

pub use bucket::Bucket;
pub use config::{Config, Policy};
pub use explain::explain;
pub use object_store::path::Path;
pub use settings::Settings;
pub use until::{Reach, Refusal, Scan, Until};
pub use url::Url;
pub use wire::{MAX_REPORTED_WINDOWS, gaps, unbroken_window};
