//! Lines up rows of text in columns.

use console::{Alignment, measure_text_width, pad_str};

/// Shows only these columns, each as wide as its widest cell. A cell's colours take no room.
pub fn align<const N: usize>(rows: &[[String; N]], columns: impl IntoIterator<Item = usize>) -> String {
    let width = |column: usize| rows.iter().map(|row| measure_text_width(&row[column])).max().unwrap_or(0);
    let columns: Vec<_> = columns.into_iter().map(|column| (column, width(column))).collect();
    let line = |row: &[String; N]| {
        let padded =
            columns.iter().map(|&(column, width)| pad_str(&row[column], width, Alignment::Left, None));
        format!("{}\n", padded.collect::<Vec<_>>().join("  ").trim_end())
    };
    rows.iter().map(line).collect()
}
