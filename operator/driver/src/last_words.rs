//! Picks the line of a process's output that a host quotes when that process fails.

/// The line goes into the status, and into its one-line message.
const MAX_CHARS: usize = 600;

/// The last line that speaks of an error, or else the very last.
pub fn last_words(output: &str) -> Option<String> {
    let lines = || output.lines().map(str::trim).filter(|line| !line.is_empty());
    let line = lines().rfind(|line| line.to_lowercase().contains("error")).or_else(|| lines().next_back())?;
    Some(line.replace(char::is_control, " ").chars().take(MAX_CHARS).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_short_and_printable_line_is_quoted() {
        assert_eq!(last_words("starting\nKeyError: 7\nworker exiting\n").unwrap(), "KeyError: 7");
        assert_eq!(last_words("starting\nno\x1bsuch table\n\n").unwrap(), "no such table");
        assert_eq!(last_words(&"é".repeat(5000)).unwrap().chars().count(), MAX_CHARS);
        assert_eq!(last_words(" \n"), None);
    }
}
