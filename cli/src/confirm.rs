//! Asks the user at the terminal before something that cannot be undone.

use std::io::{self, IsTerminal};

use anyhow::{Result, ensure};

use crate::remark;

pub async fn ask(question: &str, advice: &str) -> Result<bool> {
    ensure!(io::stdin().is_terminal(), "there is no terminal to ask at; {advice}");
    remark(&format!("{question} [y/N] "));
    let answer = tokio::task::spawn_blocking(|| io::stdin().lines().next().transpose()).await??;
    Ok(matches!(answer.unwrap_or_default().trim().to_lowercase().as_str(), "y" | "yes"))
}

pub async fn confirm(yes: bool, question: &str) -> Result<()> {
    ensure!(yes || ask(question, "pass --yes to go ahead").await?, "nothing was changed");
    Ok(())
}
