//! The instructions that wait to be sent to an app, and the numbering of the reports that it is asked for.

use super::messages::Instruction;

/// About what an instruction, or a command in one, takes in a message besides the command's bytes.
const OVERHEAD_BYTES: usize = 16;

pub struct Outbox {
    instructions: Vec<Instruction>,
    bytes: usize,
    asked: u64,
    answered: u64,
}

impl Outbox {
    /// Each stream numbers its reports from a random start, so that an answer meant for another confirms nothing.
    pub fn new(start: u64) -> Self {
        Self { instructions: Vec::new(), bytes: 0, asked: start, answered: start }
    }

    pub fn push(&mut self, instruction: Instruction) {
        self.bytes += OVERHEAD_BYTES;
        if let Instruction::Apply { commands, .. } = &instruction {
            self.bytes += commands.iter().map(|command| command.len() + OVERHEAD_BYTES).sum::<usize>();
        }
        self.instructions.push(instruction);
    }

    pub fn ask_for_report(&mut self, with_hash: bool) -> u64 {
        self.asked += 1;
        self.push(Instruction::Report { id: self.asked, with_hash });
        self.asked
    }

    /// Returns whether that report was asked for on this stream, and not answered before.
    pub fn note_answer(&mut self, report: u64) -> bool {
        let is_awaited = (self.answered + 1..=self.asked).contains(&report);
        if is_awaited {
            self.answered = report;
        }
        is_awaited
    }

    pub fn awaits_a_report(&self) -> bool {
        self.answered < self.asked
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn take(&mut self) -> Vec<Instruction> {
        self.bytes = 0;
        std::mem::take(&mut self.instructions)
    }
}
