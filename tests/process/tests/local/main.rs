//! The command line and the local host, as their users see them: real `frappe dev` processes, with
//! the real configuration manager deciding.
#![cfg(target_os = "linux")]

mod apps;
mod backups;
mod bad_input;
mod changes;
mod dev;
mod healing;
mod levels;
mod lifecycle;
mod planned;
mod repairs;
mod screens;
mod speculation;
mod upgrades;
