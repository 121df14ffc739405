//! Passing a backup on as it comes from a member, and going on with another member's if the first breaks off.
//!
//! This file owns how much has been passed on, and decides whether another backup can continue that. It hands
//! out only whole, checked frames, and touches no disk.

use bytes::Bytes;
use crc32c::crc32c_append;
use frappe_core::{Command, Position};

use crate::{
    Account, Error, Result,
    backup::{Head, Part, Reader, Summary, Writer},
};

/// The length and the checksum of the start of a snapshot.
#[derive(Clone, Copy, Default, PartialEq)]
struct Prefix {
    bytes: u64,
    checksum: u32,
}

impl Prefix {
    fn append(&mut self, data: &[u8]) {
        self.bytes += data.len() as u64;
        self.checksum = crc32c_append(self.checksum, data);
    }
}

#[derive(Default)]
pub struct Relay {
    /// What the head is to say, if the backup is taken without a quorum.
    account: Option<Account>,
    /// These two are of the present source.
    reader: Reader,
    received: Prefix,
    /// The rest is of the backup that is passed on. Its head is that of the first source.
    writer: Option<Writer>,
    summary: Summary,
    snapshot: Prefix,
    position: Position,
}

fn cannot_continue(why: &str) -> Error {
    Error::Refused(format!("its backup cannot continue the one that broke off: {why}"))
}

impl Relay {
    pub fn new(account: Option<Account>) -> Self {
        Self { account, ..Self::default() }
    }

    /// What is fed from now on is another backup, from its first byte. It must hold only committed commands.
    pub fn change_source(&mut self) {
        (self.reader, self.received) = Default::default();
    }

    /// Takes the source's next bytes, and returns those to pass on. After an error the source is of no use.
    pub fn feed(&mut self, data: &[u8]) -> Result<Bytes> {
        self.reader.feed(data);
        while let Some(part) = self.reader.next_part()? {
            match part {
                Part::Head(head) if self.writer.is_some() => self.check_continues(&head)?,
                Part::Head(head) => self.begin(head),
                Part::Snapshot(data) => self.pass_snapshot(&data)?,
                Part::Commands { position, time, version, commands } => {
                    self.pass_commands(position, time, version, &commands)
                }
            }
        }
        Ok(self.take_output())
    }

    /// Call this after the source's last bytes. It returns the last bytes to pass on, if the source was whole.
    pub fn finish(&mut self) -> Result<Bytes> {
        self.reader.finish()?;
        self.writer.iter_mut().for_each(Writer::end);
        Ok(self.take_output())
    }

    /// What has been passed on.
    pub fn summary(&self) -> &Summary {
        &self.summary
    }

    fn take_output(&mut self) -> Bytes {
        let output =
            self.writer.as_mut().map(|writer| std::mem::take(&mut writer.output)).unwrap_or_default();
        self.summary.bytes += output.len() as u64;
        output.into()
    }

    fn begin(&mut self, mut head: Head) {
        self.account.iter().for_each(|account| account.stamp(&mut head));
        self.writer = Some(Writer::new(&head));
        self.position = head.snapshot_position;
        self.summary = Summary { time: head.snapshot_time, head, bytes: 0 };
    }

    fn lacks_snapshot(&self) -> bool {
        self.snapshot.bytes < self.summary.head.snapshot_bytes
    }

    fn check_continues(&self, other: &Head) -> Result<()> {
        let own = &self.summary.head;
        let snapshot = |head: &Head| (head.snapshot_position, head.snapshot_bytes);
        if (&other.group, other.epoch) != (&own.group, own.epoch) {
            Err(cannot_continue("it is of another epoch"))
        } else if other.position < own.position {
            Err(cannot_continue("it ends earlier"))
        } else if other.snapshot_position > self.position
            || (self.lacks_snapshot() && snapshot(other) != snapshot(own))
        {
            Err(cannot_continue("it begins with another snapshot"))
        } else {
            Ok(())
        }
    }

    fn pass_snapshot(&mut self, data: &[u8]) -> Result<()> {
        if !self.lacks_snapshot() {
            return Ok(());
        }
        let repeated = (self.snapshot.bytes - self.received.bytes).min(data.len() as u64);
        let (old, new) = data.split_at(repeated as usize);
        self.received.append(old);
        if new.is_empty() {
            return Ok(());
        }
        // Two apps may save one state in different ways.
        if self.received != self.snapshot {
            return Err(cannot_continue("its snapshot has other bytes"));
        }
        self.writer.iter_mut().for_each(|writer| writer.snapshot(new));
        self.snapshot.append(new);
        self.received = self.snapshot;
        Ok(())
    }

    fn pass_commands(&mut self, first: Position, time: u64, version: u64, commands: &[Command]) {
        let count_through = |last: Position| ((last + 1).lead_over(first) as usize).min(commands.len());
        let new = &commands[count_through(self.position)..count_through(self.summary.head.position)];
        if let Some(kind) = new.first().map(Command::kind) {
            self.writer.iter_mut().for_each(|writer| writer.run(time, version, kind, new));
            self.position += new.len() as u64;
            self.summary.time = time;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A snapshot at `first`, and then the commands through `last`, two at a time.
    fn backup(epoch: u64, snapshot: &[u8], first: u64, last: u64) -> Vec<u8> {
        let mut writer = Writer::new(&Head {
            epoch,
            position: Position(last),
            snapshot_position: Position(first),
            snapshot_bytes: snapshot.len() as u64,
            ..Head::default()
        });
        snapshot.chunks(3).for_each(|piece| writer.snapshot(piece));
        let commands: Vec<_> = (first + 1..=last)
            .map(|n| Command { payload: vec![n as u8].into(), ..Command::default() })
            .collect();
        commands.chunks(2).for_each(|commands| writer.run(9, 1, frappe_core::Kind::Command, commands));
        writer.end();
        writer.output
    }

    /// The snapshot and the commands that result, if `second` can continue `first`.
    fn joined(first: &[u8], second: &[u8]) -> Result<Vec<u8>> {
        let (mut relay, mut reader, mut content) = (Relay::default(), Reader::default(), Vec::new());
        reader.feed(&relay.feed(first)?);
        relay.change_source();
        reader.feed(&relay.feed(second)?);
        reader.feed(&relay.finish()?);
        while let Some(part) = reader.next_part().unwrap() {
            match part {
                Part::Head(_) => {}
                Part::Snapshot(data) => content.extend(data),
                Part::Commands { commands, .. } => content.extend(commands.iter().map(|c| c.payload[0])),
            }
        }
        assert_eq!(&reader.finish().unwrap(), relay.summary());
        Ok(content)
    }

    #[test]
    fn a_backup_that_breaks_off_at_any_byte_goes_on_from_a_longer_one() {
        let first = backup(1, b"snapshot", 2, 7);
        let head_bytes = crate::format::head_length(first.first_chunk().unwrap(), "", b"FRAPPEBK").unwrap();
        for cut in head_bytes..first.len() {
            assert_eq!(
                joined(&first[..cut], &backup(1, b"snapshot", 2, 9)).unwrap(),
                b"snapshot\x03\x04\x05\x06\x07"
            );
        }
        let in_commands = &first[..first.len() - 12];
        assert_eq!(joined(in_commands, &backup(1, b"other", 5, 9)).unwrap(), b"snapshot\x03\x04\x05\x06\x07");
    }

    #[test]
    fn another_epoch_another_snapshot_or_a_gap_continues_nothing() {
        let first = backup(1, b"snapshot", 2, 7);
        let head_bytes = crate::format::head_length(first.first_chunk().unwrap(), "", b"FRAPPEBK").unwrap();
        let (in_snapshot, in_commands) = (&first[..head_bytes + 15], &first[..first.len() - 12]);
        for (start, second) in [
            (in_commands, backup(2, b"snapshot", 2, 9)),
            (in_commands, backup(1, b"snapshot", 2, 6)),
            (in_commands, backup(1, b"snapshot", 7, 9)),
            (in_snapshot, backup(1, b"Snapshot", 2, 9)),
            (in_snapshot, backup(1, b"", 0, 9)),
        ] {
            assert!(matches!(joined(start, &second), Err(Error::Refused(_))));
        }
    }
}
