//! Keeps backups in an S3 bucket, and finds them again.
//!
//! A [`Bucket`] moves bytes. The [`catalogue`] names the scheduled backups in a folder, and says which
//! to restore and which have expired. This crate knows nothing of Kubernetes, of members or of what
//! is inside a backup: its caller brings the settings, the credentials and the bytes.

mod bucket;
pub mod catalogue;

pub use bucket::{Bucket, Settings, split_url};
pub use object_store::path::Path;
