//! How messages become bytes. A frame is its length, a byte for its kind, and its fields in order. Numbers are
//! little-endian. A field of bytes or text comes last, and takes the rest of the frame.

use alloc::vec::Vec;

pub const HEADER_BYTES: usize = 4;

/// The longest message is a list of 4,096 databases with the longest names.
const MAX_FRAME_BYTES: usize = 2 << 20;

/// How many bytes follow this header, unless that is more than any message has.
pub fn frame_length(header: [u8; HEADER_BYTES]) -> Option<usize> {
    Some(u32::from_le_bytes(header) as usize).filter(|&length| length <= MAX_FRAME_BYTES)
}

pub(crate) trait Field<'a>: Sized {
    fn put(&self, output: &mut Vec<u8>);
    fn take(input: &mut &'a [u8]) -> Option<Self>;
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Field<'_> for $number {
            fn put(&self, output: &mut Vec<u8>) {
                output.extend_from_slice(&self.to_le_bytes());
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                let bytes;
                (bytes, *input) = input.split_first_chunk()?;
                Some(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}
numbers!(u8, u32, u64);

impl Field<'_> for bool {
    fn put(&self, output: &mut Vec<u8>) {
        output.push(u8::from(*self));
    }

    fn take(input: &mut &[u8]) -> Option<Self> {
        Some(u8::take(input)? != 0)
    }
}

impl<'a> Field<'a> for &'a [u8] {
    fn put(&self, output: &mut Vec<u8>) {
        output.extend_from_slice(self);
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        Some(core::mem::take(input))
    }
}

impl<'a> Field<'a> for &'a str {
    fn put(&self, output: &mut Vec<u8>) {
        self.as_bytes().put(output);
    }

    fn take(input: &mut &'a [u8]) -> Option<Self> {
        str::from_utf8(core::mem::take(input)).ok()
    }
}

/// Makes a struct a [`Field`].
macro_rules! record {
    ($name:ident { $($field:ident),* }) => {
        impl Field<'_> for $name {
            fn put(&self, output: &mut Vec<u8>) {
                $(self.$field.put(output);)*
            }

            fn take(input: &mut &[u8]) -> Option<Self> {
                Some(Self { $($field: Field::take(input)?),* })
            }
        }
    };
}

/// Gives an enum its frames, from the kind and the fields of each variant.
macro_rules! frames {
    ($name:ident { $($kind:literal => $variant:ident { $($field:ident),* },)* }) => {
        impl<'a> $name<'a> {
            /// Appends the whole frame.
            pub fn encode(&self, output: &mut Vec<u8>) {
                let start = output.len();
                output.extend_from_slice(&[0; HEADER_BYTES]);
                match self {
                    $(Self::$variant { $($field),* } => {
                        output.push($kind);
                        $($field.put(output);)*
                    })*
                }
                let length = (output.len() - start - HEADER_BYTES) as u32;
                output[start..][..HEADER_BYTES].copy_from_slice(&length.to_le_bytes());
            }

            /// Takes what follows a frame's header.
            pub fn decode(mut body: &'a [u8]) -> Option<Self> {
                let message = match u8::take(&mut body)? {
                    $($kind => Self::$variant { $($field: Field::take(&mut body)?),* },)*
                    _ => return None,
                };
                body.is_empty().then_some(message)
            }
        }
    };
}

pub(crate) use {frames, record};
