//! LCS: the longest common subsequence of two values.

use bytes::Bytes;

use crate::{
    arguments::{integer, syntax_error},
    resp::Reply,
};

/// The table has a cell for each pair of offsets, and the store does nothing else while it is filled.
const MAX_CELLS: usize = 16 << 20;

pub struct Lcs {
    pub keys: [Bytes; 2],
    only_length: bool,
    /// Answer with the ranges that match.
    ranges: bool,
    shortest_range: i64,
    with_range_lengths: bool,
}

impl Lcs {
    pub fn parse(first: &Bytes, second: &Bytes, options: &[Bytes]) -> Result<Self, Reply> {
        let keys = [first.clone(), second.clone()];
        let mut lcs =
            Self { keys, only_length: false, ranges: false, shortest_range: 0, with_range_lengths: false };
        let mut options = options.iter();
        while let Some(option) = options.next() {
            match option.to_ascii_lowercase().as_slice() {
                b"len" => lcs.only_length = true,
                b"idx" => lcs.ranges = true,
                b"minmatchlen" => lcs.shortest_range = integer(options.next().ok_or_else(syntax_error)?)?,
                b"withmatchlen" => lcs.with_range_lengths = true,
                _ => return Err(syntax_error()),
            }
        }
        if lcs.only_length && lcs.ranges {
            return Err(Reply::error("If you want both the length and indexes, please just use IDX."));
        }
        Ok(lcs)
    }

    pub fn answer(&self, first: &[u8], second: &[u8]) -> Reply {
        if (first.len() + 1).saturating_mul(second.len() + 1) > MAX_CELLS {
            return Reply::error("Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len");
        }
        let pairs = common_offsets(first, second);
        let length = Reply::Integer(pairs.len() as i64);
        if self.only_length {
            length
        } else if self.ranges {
            let runs = pairs.chunk_by(|later, earlier| *later == (earlier.0 + 1, earlier.1 + 1));
            let runs = runs.filter(|run| run.len() as i64 >= self.shortest_range);
            let matches = Reply::Array(runs.map(|run| self.describe(run)).collect());
            Reply::Map(vec![Reply::Bulk("matches".into()), matches, Reply::Bulk("len".into()), length])
        } else {
            Reply::Bulk(pairs.iter().rev().map(|&(offset, _)| first[offset]).collect())
        }
    }

    fn describe(&self, run: &[(usize, usize)]) -> Reply {
        let number = |number: usize| Reply::Integer(number as i64);
        let range = |last: usize| Reply::Array(vec![number(last + 1 - run.len()), number(last)]);
        let mut parts = vec![range(run[0].0), range(run[0].1)];
        parts.extend(self.with_range_lengths.then(|| number(run.len())));
        Reply::Array(parts)
    }
}

/// Where each byte of the subsequence is in the two values, from its last byte to its first.
fn common_offsets(first: &[u8], second: &[u8]) -> Vec<(usize, usize)> {
    // A cell holds the length of the answer for the first `i` and the first `j` bytes.
    let cell = |i: usize, j: usize| i * (second.len() + 1) + j;
    let mut lengths = vec![0u32; cell(first.len(), second.len()) + 1];
    for i in 1..=first.len() {
        for j in 1..=second.len() {
            lengths[cell(i, j)] = match first[i - 1] == second[j - 1] {
                true => lengths[cell(i - 1, j - 1)] + 1,
                false => lengths[cell(i - 1, j)].max(lengths[cell(i, j - 1)]),
            };
        }
    }
    let (mut i, mut j, mut pairs) = (first.len(), second.len(), Vec::new());
    while i > 0 && j > 0 {
        if first[i - 1] == second[j - 1] {
            (i, j) = (i - 1, j - 1);
            pairs.push((i, j));
        } else if lengths[cell(i - 1, j)] > lengths[cell(i, j - 1)] {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    pairs
}
