//! Lets a protobuf message have the types of `numbers.rs` as fields, encoded as plain numbers.
//!
//! prost's derive takes only a bare `u64` as a number. But for a field that is marked `message`, it calls
//! functions under the path that `prost_path` names, whatever the field's type. This module is that path.
//! It is prost itself, except that those functions also know the four numbers and lists of ids:
//!
//! ```
//! #[derive(prost::Message)]
//! #[prost(prost_path = "frappe_core::wire")]
//! struct Example {
//!     #[prost(message, required, tag = "1")]
//!     end: frappe_core::Slot,
//!     #[prost(message, required, tag = "2")]
//!     voters: Vec<frappe_core::MemberId>,
//! }
//! ```
//!
//! Slots and positions are `uint64`, ids are `fixed64`, and lists are packed. A zero is left out, as in
//! proto3. A variant of a oneof must be written even if it is zero, so such a variant holds a bare `u64`.

pub use prost::{DecodeError, Message, alloc, bytes};

use bytes::{Buf, BufMut};
use prost::encoding::{DecodeContext, WireType, fixed64, message, uint64};

use crate::{BranchId, MemberId, Position, Slot};

type Merged = Result<(), DecodeError>;

/// What a field that is marked `message` may hold. `Kind` is always inferred. It only assures the compiler
/// that the implementation for real messages does not overlap with the others.
pub trait Field<Kind> {
    fn encode(&self, tag: u32, output: &mut impl BufMut);
    fn encoded_len(&self, tag: u32) -> usize;
    fn merge(&mut self, wire_type: WireType, input: &mut impl Buf, context: DecodeContext) -> Merged;
}

pub enum RealMessage {}
pub enum Numeric {}

impl<M: Message> Field<RealMessage> for M {
    fn encode(&self, tag: u32, output: &mut impl BufMut) {
        message::encode(tag, self, output);
    }

    fn encoded_len(&self, tag: u32) -> usize {
        message::encoded_len(tag, self)
    }

    fn merge(&mut self, wire_type: WireType, input: &mut impl Buf, context: DecodeContext) -> Merged {
        message::merge(wire_type, self, input, context)
    }
}

macro_rules! number_field {
    ($number:ident, $codec:ident) => {
        impl $number {
            /// The derive calls this to reset a field.
            #[doc(hidden)]
            pub fn clear(&mut self) {
                self.0 = 0;
            }
        }

        impl Field<Numeric> for $number {
            fn encode(&self, tag: u32, output: &mut impl BufMut) {
                if self.0 != 0 {
                    $codec::encode(tag, &self.0, output);
                }
            }

            #[inline]
            fn encoded_len(&self, tag: u32) -> usize {
                if self.0 == 0 { 0 } else { $codec::encoded_len(tag, &self.0) }
            }

            fn merge(&mut self, wire_type: WireType, input: &mut impl Buf, context: DecodeContext) -> Merged {
                $codec::merge(wire_type, &mut self.0, input, context)
            }
        }
    };
}

number_field!(MemberId, fixed64);
number_field!(BranchId, fixed64);
number_field!(Slot, uint64);
number_field!(Position, uint64);

macro_rules! list_field {
    ($id:ident) => {
        impl Field<Numeric> for Vec<$id> {
            fn encode(&self, tag: u32, output: &mut impl BufMut) {
                fixed64::encode_packed(tag, &self.iter().map(|id| id.0).collect::<Vec<_>>(), output);
            }

            fn encoded_len(&self, tag: u32) -> usize {
                fixed64::encoded_len_packed(tag, &self.iter().map(|id| id.0).collect::<Vec<_>>())
            }

            fn merge(&mut self, wire_type: WireType, input: &mut impl Buf, context: DecodeContext) -> Merged {
                let mut plain = Vec::new();
                fixed64::merge_repeated(wire_type, &mut plain, input, context)?;
                self.extend(plain.into_iter().map($id));
                Ok(())
            }
        }
    };
}

list_field!(MemberId);
list_field!(BranchId);

/// The names and signatures in here are the ones that the derive expects.
pub mod encoding {
    pub use prost::encoding::*;

    pub mod message {
        pub use prost::encoding::message::{encoded_len_repeated, merge_repeated};

        use crate::wire::{Buf, BufMut, DecodeContext, Field, Merged, WireType};

        pub fn encode<K>(tag: u32, value: &impl Field<K>, output: &mut impl BufMut) {
            value.encode(tag, output);
        }

        pub fn encoded_len<K>(tag: u32, value: &impl Field<K>) -> usize {
            value.encoded_len(tag)
        }

        pub fn merge<K>(
            wire_type: WireType,
            value: &mut impl Field<K>,
            input: &mut impl Buf,
            context: DecodeContext,
        ) -> Merged {
            value.merge(wire_type, input, context)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(PartialEq, Message)]
    #[prost(prost_path = "crate::wire")]
    struct Typed {
        #[prost(message, required, tag = "1")]
        member: MemberId,
        #[prost(message, required, tag = "2")]
        branch: BranchId,
        #[prost(message, required, tag = "3")]
        slot: Slot,
        #[prost(message, required, tag = "4")]
        position: Position,
        #[prost(message, required, tag = "5")]
        voters: Vec<MemberId>,
    }

    #[derive(Message)]
    struct Plain {
        #[prost(fixed64, tag = "1")]
        member: u64,
        #[prost(fixed64, tag = "2")]
        branch: u64,
        #[prost(uint64, tag = "3")]
        slot: u64,
        #[prost(uint64, tag = "4")]
        position: u64,
        #[prost(fixed64, repeated, tag = "5")]
        voters: Vec<u64>,
    }

    #[test]
    fn typed_numbers_are_encoded_exactly_as_plain_ones() {
        for (n, count) in [(0, 0), (0, 1), (1, 2), (128, 20), (u64::MAX, 3)] {
            let plain = Plain { member: n, branch: n, slot: n, position: n, voters: vec![n; count] };
            let typed = Typed {
                member: MemberId(n),
                branch: BranchId(n),
                slot: Slot(n),
                position: Position(n),
                voters: vec![MemberId(n); count],
            };
            let bytes = plain.encode_to_vec();
            assert_eq!((typed.encode_to_vec(), Message::encoded_len(&typed)), (bytes.clone(), bytes.len()));
            assert_eq!(Typed::decode(&bytes[..]).unwrap(), typed);
        }
    }
}
