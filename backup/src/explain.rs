//! An error as a status shows it.

/// The error with its causes, each said once, and short enough for a status: a service that is no object store
/// may answer with a whole web page.
pub fn explain(error: &anyhow::Error) -> String {
    const MAX_BYTES: usize = 900;
    let mut text = error.to_string();
    for cause in error.chain().map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    text[..text.floor_char_boundary(MAX_BYTES)].into()
}
