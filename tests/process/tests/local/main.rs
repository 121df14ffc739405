//! The command line and the local host, as their users see them: real `frappe dev` processes, with
//! the real configuration manager deciding.
#![cfg(target_os = "linux")]

mod app_health;
mod apps;
mod archive;
mod backups;
mod bad_input;
mod changes;
mod check;
mod copies;
mod dev;
mod dev_loop;
mod files;
mod headline;
mod healing;
mod levels;
mod lifecycle;
mod log;
mod maintenance;
mod owners;
mod planned;
mod propose;
mod repairs;
mod rivals;
mod salvage;
mod screens;
mod slow_disks;
mod speculation;
mod stores;
mod upgrades;
