//! Decides the next steps for a group, with no I/O.

mod plan;
mod policy;
mod view;

pub use plan::*;
pub use policy::*;
pub use view::*;
