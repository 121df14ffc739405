//! What a Rust app links to replicate its state.
