//! `ProposeStreamRequest`, decoded by hand so that a message cannot grow forty times in memory.

use bytes::{Buf, BufMut};
use prost::{
    DecodeError, Message,
    encoding::{self, DecodeContext, WireType},
};

use crate::{MAX_PROPOSALS, v1::ProposeRequest};

const PROPOSALS: u32 = 1;
const EARLY_ANSWERS: u32 = 2;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProposeStreamRequest {
    /// Decoding stops at one more than [`MAX_PROPOSALS`], for the receiver to refuse.
    pub proposals: Vec<ProposeRequest>,
    /// Also answer these proposals as soon as a speculative branch orders them.
    pub early_answers: bool,
}

impl Message for ProposeStreamRequest {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        encoding::message::encode_repeated(PROPOSALS, &self.proposals, buffer);
        if self.early_answers {
            encoding::bool::encode(EARLY_ANSWERS, &true, buffer);
        }
    }

    fn merge_field(
        &mut self,
        tag: u32,
        wire_type: WireType,
        buffer: &mut impl Buf,
        context: DecodeContext,
    ) -> Result<(), DecodeError> {
        match tag {
            PROPOSALS if self.proposals.len() <= MAX_PROPOSALS => {
                encoding::message::merge_repeated(wire_type, &mut self.proposals, buffer, context)
            }
            EARLY_ANSWERS => encoding::bool::merge(wire_type, &mut self.early_answers, buffer, context),
            _ => encoding::skip_field(wire_type, tag, buffer, context),
        }
    }

    fn encoded_len(&self) -> usize {
        let early = if self.early_answers { encoding::bool::encoded_len(EARLY_ANSWERS, &true) } else { 0 };
        encoding::message::encoded_len_repeated(PROPOSALS, &self.proposals) + early
    }

    fn clear(&mut self) {
        *self = Self::default();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_has_the_fields_of_its_definition() {
        let set = prost_types::FileDescriptorSet::decode(crate::DESCRIPTORS).unwrap();
        let mut messages = set.file.iter().flat_map(|file| &file.message_type);
        let defined = messages.find(|message| message.name() == "ProposeStreamRequest").unwrap();
        let fields: Vec<_> =
            defined.field.iter().map(|field| (field.name(), field.number() as u32)).collect();
        assert_eq!(fields, [("proposals", PROPOSALS), ("early_answers", EARLY_ANSWERS)]);
    }
}
