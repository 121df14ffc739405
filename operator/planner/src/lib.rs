//! Decides the next steps for a group, with no I/O.
