//! Changes one field of an encoded protobuf message, at any depth, and leaves it well encoded.
//!
//! It needs no schema, so it reaches every field of every message, those that are added later too. Bytes
//! that parse as a message are taken for one.

use super::Choices;

#[derive(Clone)]
pub struct Field {
    tag: u64,
    value: Value,
}

#[derive(Clone)]
enum Value {
    Varint(u64),
    Fixed64(u64),
    Fixed32([u8; 4]),
    Bytes(Vec<u8>),
    Message(Vec<Field>),
}

/// Numbers at which a bound is likely to be wrong or missing.
const EDGES: [u64; 7] = [0, 1, 2, u32::MAX as u64, (1 << 61) - 1, 1 << 61, u64::MAX];

fn read_varint(bytes: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(value);
        }
    }
    None
}

fn write_varint(mut value: u64, bytes: &mut Vec<u8>) {
    while value >= 0x80 {
        bytes.push(value as u8 | 0x80);
        value >>= 7;
    }
    bytes.push(value as u8);
}

pub fn parse(mut bytes: &[u8]) -> Option<Vec<Field>> {
    let mut fields = Vec::new();
    while !bytes.is_empty() {
        let key = read_varint(&mut bytes).filter(|key| key >> 3 != 0)?;
        let value = match key & 7 {
            0 => Value::Varint(read_varint(&mut bytes)?),
            1 => Value::Fixed64(u64::from_le_bytes(*bytes.split_off(..8)?.first_chunk()?)),
            5 => Value::Fixed32(*bytes.split_off(..4)?.first_chunk()?),
            2 => {
                let length = usize::try_from(read_varint(&mut bytes)?).ok()?;
                let content = bytes.split_off(..length)?;
                let nested = parse(content).filter(|fields| encode(fields) == content);
                nested.map_or_else(|| Value::Bytes(content.to_vec()), Value::Message)
            }
            _ => return None,
        };
        fields.push(Field { tag: key >> 3, value });
    }
    Some(fields)
}

pub fn encode(fields: &[Field]) -> Vec<u8> {
    let mut bytes = Vec::new();
    for Field { tag, value } in fields {
        let mut number = Vec::new();
        let (wire_type, content) = match value {
            Value::Varint(value) => {
                write_varint(*value, &mut number);
                (0, number)
            }
            Value::Fixed64(value) => (1, value.to_le_bytes().to_vec()),
            Value::Fixed32(value) => (5, value.to_vec()),
            Value::Bytes(content) => (2, content.clone()),
            Value::Message(fields) => (2, encode(fields)),
        };
        write_varint(tag << 3 | wire_type, &mut bytes);
        if wire_type == 2 {
            write_varint(content.len() as u64, &mut bytes);
        }
        bytes.extend(content);
    }
    bytes
}

/// Fields of real messages, to be put into others.
#[derive(Default)]
pub struct Donors {
    /// The latest few fields for each path of tags. One path always has the same type.
    by_path: std::collections::BTreeMap<Vec<u64>, Vec<Field>>,
    /// The ids of members, branches and incarnations, and whatever else has their width.
    ids: Vec<u64>,
}

impl Donors {
    const KEPT: usize = 16;

    pub fn collect(&mut self, fields: &[Field], path: &mut Vec<u64>) {
        let known = self.by_path.entry(path.clone()).or_default();
        known.drain(..known.len().saturating_sub(Self::KEPT));
        known.extend_from_slice(fields);
        for field in fields {
            match &field.value {
                Value::Fixed64(id) if !self.ids.contains(id) => self.ids.push(*id),
                Value::Message(inner) => {
                    path.push(field.tag);
                    self.collect(inner, path);
                    path.pop();
                }
                _ => {}
            }
        }
    }
}

/// Makes one change in a message whose place is `path`, or in a message within it.
pub fn mutate(fields: &mut Vec<Field>, path: &mut Vec<u64>, donors: &Donors, choices: &mut Choices) {
    let donor = donors.by_path.get(path).and_then(|known| choices.pick(known)).cloned();
    if fields.is_empty() {
        return fields.extend(donor);
    }
    let index = choices.below(fields.len());
    match choices.below(12) {
        0 => drop(fields.remove(index)),
        1 => fields.insert(index, fields[index].clone()),
        // A later field adds to a list, and overrides any other earlier field with its tag.
        2 => fields.extend(donor),
        // A field that was 0 is not encoded, so it can only be reached by adding it.
        3 => {
            fields.push(Field { tag: 1 + choices.below(11) as u64, value: Value::Varint(number(0, choices)) })
        }
        _ => match &mut fields[index] {
            Field { tag, value: Value::Message(inner) } => {
                path.push(*tag);
                mutate(inner, path, donors, choices);
            }
            Field { value: Value::Varint(value), .. } => *value = number(*value, choices),
            Field { value: Value::Fixed64(id), .. } => {
                let other = choices.pick(&donors.ids).copied().filter(|_| choices.below(4) > 0);
                *id = other.unwrap_or_else(|| number(*id, choices));
            }
            Field { value: Value::Fixed32(bytes), .. } => bytes[0] ^= 1,
            Field { value: Value::Bytes(bytes), .. } => bytes.truncate(choices.below(bytes.len())),
        },
    }
}

/// Mostly a number near `old`, since that is the likeliest to get past the first checks.
fn number(old: u64, choices: &mut Choices) -> u64 {
    match choices.below(4) {
        0 => EDGES[choices.below(EDGES.len())],
        1 => old.wrapping_sub(1 + choices.below(3) as u64),
        _ => old.wrapping_add(1 + choices.below(3) as u64),
    }
}

/// The messages in an envelope's fields, each as the fields within it, together with its path.
pub fn messages_of(envelope: &mut [Field]) -> impl Iterator<Item = (Vec<u64>, &mut Vec<Field>)> {
    fn nested(field: &mut Field) -> Option<(u64, &mut Vec<Field>)> {
        match &mut field.value {
            Value::Message(inner) => Some((field.tag, inner)),
            _ => None,
        }
    }
    envelope.iter_mut().filter_map(nested).filter_map(|(packet_tag, packet)| {
        let (kind, message) = nested(packet.first_mut()?)?;
        Some((vec![packet_tag, kind], message))
    })
}
