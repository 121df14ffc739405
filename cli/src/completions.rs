//! Completions for shells and for kubectl, and the names under which the binary may be installed.

use std::path::Path;

use anyhow::Result;
use clap::{Command, CommandFactory};
use clap_complete::Shell;

use crate::{Cli, print};

/// kubectl runs a program of this name for `kubectl frappe`.
pub const PLUGIN: &str = "kubectl-frappe";

/// And one of this name to complete the plugin's arguments.
pub const PLUGIN_COMPLETER: &str = "kubectl_complete-frappe";

#[derive(clap::Args)]
#[command(
    after_help = "To use them now:\n  source <(frappe completions bash)\n  frappe completions fish | source"
)]
pub struct Options {
    /// The shell that will read them
    shell: Shell,
}

pub fn run(options: Options) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut Cli::command(), "frappe", &mut script);
    print(&String::from_utf8(script)?)
}

pub fn is_invoked_as(name: &str) -> bool {
    std::env::args_os().next().is_some_and(|program| Path::new(&program).ends_with(name))
}

/// Answers kubectl, which passes the words typed so far. With no candidate it completes file names.
pub fn for_kubectl() -> Result<()> {
    let words: Vec<_> = std::env::args_os().skip(1).map(|word| word.to_string_lossy().into_owned()).collect();
    let mut command = Cli::command();
    command.build();
    print(&candidates(&command, &words).iter().map(|word| format!("{word}\n")).collect::<String>())
}

fn candidates(top: &Command, words: &[String]) -> Vec<String> {
    let (partial, before) = words.split_last().map_or(("", words), |(last, before)| (last, before));
    let command = before.iter().find_map(|word| top.find_subcommand(word)).unwrap_or(top);
    let mut all: Vec<String> = if partial.starts_with('-') {
        let shown = command.get_arguments().filter(|argument| !argument.is_hide_set());
        shown.filter_map(|argument| Some(format!("--{}", argument.get_long()?))).collect()
    } else {
        command.get_subcommands().map(|command| command.get_name().into()).collect()
    };
    all.retain(|word| word.starts_with(partial));
    all
}
