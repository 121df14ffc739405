//! Joining a backup and the pieces of the archive's log after it into one ordinary backup.
//!
//! This file owns the progress of one such join. It checks each input and how they fit, and touches no disk.

use std::collections::BTreeSet;

use bytes::Bytes;
use frappe_core::{Command, Cursor, Kind, Position};

use crate::{
    Error, Result,
    backup::{Head, Part, Reader, Writer},
};

pub struct Splice {
    reader: Reader,
    /// It is made when the backup's head has come.
    writer: Option<Writer>,
    epoch: u64,
    /// The cursor at which the present input must end.
    reaches: Cursor,
    /// The cursor that the present input must go on from, unless it is the backup.
    follows: Option<Cursor>,
    last: Position,
    taken_at: u64,
    skipped: BTreeSet<Position>,
}

impl Splice {
    /// The first input is a backup of this epoch that ends at `first_end`. The result ends at `last`, counts as
    /// taken at `taken_at`, and has blanks at the `skipped` positions.
    pub fn new(
        epoch: u64,
        first_end: Cursor,
        last: Position,
        taken_at: u64,
        skipped: BTreeSet<Position>,
    ) -> Self {
        let reader = Reader::default();
        Self { reader, writer: None, epoch, reaches: first_end, follows: None, last, taken_at, skipped }
    }

    /// Takes the next bytes of the present input, and returns those of the result that they give.
    pub fn feed(&mut self, data: &[u8]) -> Result<Bytes> {
        self.reader.feed(data);
        while let Some(part) = self.reader.next_part()? {
            match (part, &mut self.writer) {
                (Part::Head(head), _) => self.begin(head)?,
                (Part::Snapshot(data), Some(writer)) => writer.snapshot(&data),
                (Part::Commands { position, time, version, commands }, Some(writer)) => {
                    write_commands(writer, &self.skipped, position, (time, version), &commands);
                }
                (_, None) => unreachable!("a reader gives the head first"),
            }
        }
        Ok(self.take_output())
    }

    fn begin(&mut self, head: Head) -> Result<()> {
        let link = head.link.as_ref().map(|link| (link.after, link.last));
        let fits = head.epoch == self.epoch
            && head.position == self.reaches.position
            && link == self.follows.map(|after| (after, self.reaches))
            && self.follows.is_none_or(|after| after.position == head.snapshot_position);
        if !fits {
            return Err(Error::Refused("it does not hold the part of the history that its name says".into()));
        }
        let whole = Head { position: self.last, taken_at: self.taken_at, ..head };
        self.writer.get_or_insert_with(|| Writer::new(&whole));
        Ok(())
    }

    /// Fails unless the present input was whole.
    pub fn end_input(&self) -> Result<()> {
        self.reader.finish().map(drop)
    }

    /// The next input is the piece of log that ends at `reaches`.
    pub fn begin_piece(&mut self, reaches: Cursor) {
        self.reader = Reader::of_log();
        self.follows = Some(std::mem::replace(&mut self.reaches, reaches));
    }

    /// The last bytes of the result.
    pub fn finish(&mut self) -> Bytes {
        self.writer.iter_mut().for_each(Writer::end);
        self.take_output()
    }

    fn take_output(&mut self) -> Bytes {
        self.writer.as_mut().map(|writer| std::mem::take(&mut writer.output)).unwrap_or_default().into()
    }
}

fn write_commands(
    writer: &mut Writer,
    skipped: &BTreeSet<Position>,
    mut position: Position,
    (time, version): (u64, u64),
    mut commands: &[Command],
) {
    for &blank in skipped.range(position..position + commands.len() as u64) {
        let (before, rest) = commands.split_at((blank - position) as usize);
        writer.run(time, version, Kind::Command, before);
        writer.run(time, version, Kind::Blank, &[]);
        (position, commands) = (blank + 1, &rest[1..]);
    }
    if let Some(first) = commands.first() {
        writer.run(time, version, first.kind(), commands);
    }
}

#[cfg(test)]
mod tests {
    use frappe_core::{Amendment, Annotations, ArchiveEnd, Delivery};

    use super::*;
    use crate::{LogPiece, LogPieceWriter};

    const EPOCH: u64 = 7;

    fn at(position: u64) -> Cursor {
        Cursor { position: Position(position), line: 5 }
    }

    fn piece(after: u64, commands: Vec<Command>) -> LogPiece {
        let mut writer = LogPieceWriter::new(at(after), &Annotations::default());
        writer.push(&Delivery { first: at(after + 1), time: 10 * after, commands });
        writer.finish("group", EPOCH, ArchiveEnd::default()).unwrap()
    }

    fn commands(payloads: &str) -> Vec<Command> {
        payloads
            .chars()
            .map(|name| Command { payload: name.to_string().into(), ..Command::default() })
            .collect()
    }

    /// Joins a backup whose snapshot is at position 2 with the pieces. A blank is shown as a dash.
    fn join(pieces: &[(u64, &[u8])], skipped: &[u64]) -> Result<String> {
        let head =
            Head { epoch: EPOCH, position: Position(2), snapshot_position: Position(2), ..Head::default() };
        let mut backup = Writer::new(&head);
        backup.end();
        let last = Position(pieces.last().unwrap().0);
        let mut splice = Splice::new(EPOCH, at(2), last, 99, skipped.iter().copied().map(Position).collect());
        let mut result = Reader::default();
        result.feed(&splice.feed(&backup.output)?);
        for (end, content) in pieces {
            splice.end_input()?;
            splice.begin_piece(at(*end));
            result.feed(&splice.feed(content)?);
        }
        splice.end_input()?;
        result.feed(&splice.finish());
        let mut shown = String::new();
        while let Some(part) = result.next_part()? {
            let Part::Commands { commands, .. } = part else { continue };
            shown.extend(
                commands.iter().map(|command| command.payload.first().map_or('-', |&name| name.into())),
            );
        }
        assert_eq!(result.finish()?.head.taken_at, 99);
        Ok(shown)
    }

    #[test]
    fn pieces_join_into_one_backup_in_which_the_skipped_commands_are_blank() {
        let skip = Command::amendment(Amendment { skip: Position(4), ..Amendment::default() });
        let (first, second) = (piece(2, commands("abc")), piece(5, [vec![skip], commands("d")].concat()));
        assert_eq!((first.voids_from, second.voids_from), (None, Some(Position(4))));
        let pieces = [(5, &first.content[..]), (7, &second.content[..])];
        assert_eq!(join(&pieces, &[]).unwrap(), "abc-d");
        assert_eq!(join(&pieces, &[4]).unwrap(), "a-c-d");
        assert_eq!(join(&pieces, &[3, 5, 7]).unwrap(), "-b---");
    }

    #[test]
    fn a_piece_that_is_cut_short_or_belongs_elsewhere_is_refused() {
        let (first, later) = (piece(2, commands("abc")), piece(3, commands("bc")));
        assert!(matches!(join(&[(5, &later.content)], &[]), Err(Error::Refused(_))));
        assert!(matches!(join(&[(6, &first.content)], &[]), Err(Error::Refused(_))));
        let short = &first.content[..first.content.len() - 1];
        assert!(matches!(join(&[(5, short)], &[]), Err(Error::Damaged { .. })));
        assert!(Reader::default().check(&first.content).unwrap_err().to_string().contains("name its folder"));
    }
}
