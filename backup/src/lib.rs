//! Keeps backups in an S3 bucket, and finds them again.
//!
//! A [`Bucket`] moves bytes. The [`catalogue`] names the scheduled backups in a folder, and says which
//! have expired. [`choice`] says which to restore. This crate knows nothing of Kubernetes, of members or
//! of a backup's format: its caller brings the settings, the credentials and the bytes.

mod bucket;
pub mod catalogue;
pub mod choice;

pub use bucket::{Bucket, Settings, split_url};
pub use object_store::path::Path;
