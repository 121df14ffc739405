//! Runs a group as local processes.
