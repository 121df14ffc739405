//! Keeps a message of proposals from growing forty times in memory as it is decoded. `ProposeStreamRequest` is
//! decoded by hand, and the parts of an `AttachRequest` are counted first.

use bytes::{Buf, BufMut};
use prost::{
    DecodeError, Message,
    encoding::{self, DecodeContext, WireType},
};

use crate::{
    MAX_PROPOSALS,
    v1::{AttachRequest, ProposeRequest},
};

const PROPOSALS: u32 = 1;
const EARLY_ANSWERS: u32 = 2;
const EARLY_REFUSALS: u32 = 3;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct ProposeStreamRequest {
    /// Decoding stops at one more than [`MAX_PROPOSALS`], for the receiver to refuse.
    pub proposals: Vec<ProposeRequest>,
    /// Also answer these proposals as soon as a speculative branch orders them.
    pub early_answers: bool,
    /// With `early_answers`: also answer those that a speculative branch refuses.
    pub early_refusals: bool,
}

impl ProposeStreamRequest {
    /// How many proposals decoding this message would keep. It allocates nothing.
    pub fn count_proposals(mut message: &[u8]) -> Result<usize, DecodeError> {
        let mut count = 0;
        while !message.is_empty() && count <= MAX_PROPOSALS {
            let (tag, wire_type) = encoding::decode_key(&mut message)?;
            encoding::skip_field(wire_type, tag, &mut message, DecodeContext::default())?;
            count += usize::from(tag == PROPOSALS);
        }
        Ok(count)
    }
}

impl AttachRequest {
    /// At least as many as the proposals, claims and releases in this message. It allocates nothing.
    pub fn count_items(mut message: &[u8]) -> Result<usize, DecodeError> {
        const RELEASES: u32 = 7;
        let mut count = 0;
        while !message.is_empty() {
            let (tag, wire_type) = encoding::decode_key(&mut message)?;
            let before = message.len();
            encoding::skip_field(wire_type, tag, &mut message, DecodeContext::default())?;
            // Releases are packed, and each may be a single byte.
            count += if tag == RELEASES { before - message.len() } else { 1 };
        }
        Ok(count)
    }
}

impl Message for ProposeStreamRequest {
    fn encode_raw(&self, buffer: &mut impl BufMut) {
        encoding::message::encode_repeated(PROPOSALS, &self.proposals, buffer);
        if self.early_answers {
            encoding::bool::encode(EARLY_ANSWERS, &true, buffer);
        }
        if self.early_refusals {
            encoding::bool::encode(EARLY_REFUSALS, &true, buffer);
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
            EARLY_REFUSALS => encoding::bool::merge(wire_type, &mut self.early_refusals, buffer, context),
            _ => encoding::skip_field(wire_type, tag, buffer, context),
        }
    }

    fn encoded_len(&self) -> usize {
        let flag = |tag, set| if set { encoding::bool::encoded_len(tag, &true) } else { 0 };
        encoding::message::encoded_len_repeated(PROPOSALS, &self.proposals)
            + flag(EARLY_ANSWERS, self.early_answers)
            + flag(EARLY_REFUSALS, self.early_refusals)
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
        assert_eq!(
            fields,
            [("proposals", PROPOSALS), ("early_answers", EARLY_ANSWERS), ("early_refusals", EARLY_REFUSALS)]
        );
    }
}
