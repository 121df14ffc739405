//! Figures gathered over several runs, shown as median and range.

pub struct Table {
    columns: Vec<&'static str>,
    /// Each row's name, and its samples by column.
    rows: Vec<(String, Vec<Vec<f64>>)>,
}

impl Table {
    pub fn new(columns: &[&'static str]) -> Self {
        Self { columns: columns.into(), rows: Vec::new() }
    }

    pub fn add(&mut self, row: &str, column: &str, value: f64) {
        let index = self.rows.iter().position(|(name, _)| name == row).unwrap_or_else(|| {
            self.rows.push((row.into(), vec![Vec::new(); self.columns.len()]));
            self.rows.len() - 1
        });
        let column = self.columns.iter().position(|&name| name == column).expect("a known column");
        // So a run that fails late does not take the figures before it along.
        eprintln!("{row}, {}: {}", self.columns[column], number(value));
        let samples = &mut self.rows[index].1[column];
        samples.push(value);
        samples.sort_by(f64::total_cmp);
    }

    /// With `ratio`, a last column divides the first column's median by the second's.
    pub fn print(&self, ratio: bool) {
        let heads: Vec<_> = self.columns.iter().copied().chain(ratio.then_some("ratio")).collect();
        println!("\n| measure | {} |\n|{}", heads.join(" | "), " --- |".repeat(heads.len() + 1));
        for (name, columns) in &self.rows {
            let mut cells: Vec<_> = columns.iter().map(|samples| cell(samples)).collect();
            if ratio {
                let quotient =
                    median(&columns[0]).zip(median(&columns[1])).map(|(ours, theirs)| ours / theirs);
                cells.push(quotient.filter(|q| q.is_finite()).map_or(String::new(), |q| format!("{q:.2}×")));
            }
            println!("| {name} | {} |", cells.join(" | "));
        }
    }
}

pub fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

fn median(sorted: &[f64]) -> Option<f64> {
    Some((sorted.get(sorted.len() / 2)? + sorted[(sorted.len() - 1) / 2]) / 2.0)
}

fn cell(sorted: &[f64]) -> String {
    match (median(sorted), sorted) {
        (Some(median), [low, .., high]) if low != high => {
            format!("{} ({} to {})", number(median), number(*low), number(*high))
        }
        (median, _) => median.map(number).unwrap_or_default(),
    }
}

fn number(value: f64) -> String {
    match value {
        _ if value >= 100.0 || value.fract() == 0.0 => format!("{value:.0}"),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}
