//! What clients saw of the kv example, and whether one copy of it could have shown them that.

use std::{collections::BTreeMap, time::Duration};

use porcupine_rs::{CheckResult, Model, Operation};

/// One call on a key. A missing key counts as the empty string.
#[derive(Clone, Debug)]
pub enum Action {
    Get {
        value: String,
    },
    Set {
        value: String,
    },
    /// With the new length, if an answer came.
    Append {
        tail: String,
        length: Option<usize>,
    },
}

#[derive(Clone, Debug)]
pub struct Record {
    pub key: u64,
    pub action: Action,
    pub called: Duration,
    /// `None` for a write with no answer, which may take effect at any later time, or never.
    pub returned: Option<Duration>,
}

#[derive(Clone)]
struct Key;

impl Model for Key {
    type State = String;
    type Op = Action;
    type Metadata = ();

    fn init() -> String {
        String::new()
    }

    fn step(state: &String, action: &Action) -> (bool, String) {
        match action {
            Action::Get { value } => (value == state, state.clone()),
            Action::Set { value } => (true, value.clone()),
            Action::Append { tail, length } => {
                (length.is_none_or(|length| length == state.len() + tail.len()), format!("{state}{tail}"))
            }
        }
    }
}

/// Checks each key by itself, which is enough, since linearizability composes. On failure it returns
/// the records of a key that is wrong, or that the checker could not decide.
pub fn check(history: &[Record]) -> Result<(), Vec<&Record>> {
    let mut keys = BTreeMap::<u64, Vec<&Record>>::new();
    history.iter().for_each(|record| keys.entry(record.key).or_default().push(record));
    for records in keys.into_values() {
        let operation = |record: &&Record| Operation::<Key> {
            client_id: None,
            call_time: record.called.as_nanos() as i64,
            return_time: record.returned.map_or(i64::MAX, |time| time.as_nanos() as i64),
            op: record.action.clone(),
            metadata: None,
        };
        let operations: Vec<_> = records.iter().map(operation).collect();
        if porcupine_rs::check_operations_timeout(&operations, crate::PATIENCE) != CheckResult::Ok {
            return Err(records);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn record(action: Action, called: u64, returned: Option<u64>) -> Record {
        Record {
            key: 0,
            action,
            called: Duration::from_secs(called),
            returned: returned.map(Duration::from_secs),
        }
    }

    fn get(value: &str, called: u64, returned: u64) -> Record {
        record(Action::Get { value: value.into() }, called, Some(returned))
    }

    fn append(tail: &str, called: u64, answer: Option<(u64, usize)>) -> Record {
        let (returned, length) = answer.unzip();
        record(Action::Append { tail: tail.into(), length }, called, returned)
    }

    #[test]
    fn overlapping_and_unanswered_writes_may_fall_either_way() {
        check(&[append("a", 0, Some((9, 1))), get("", 1, 2), get("a", 3, 4)]).unwrap();
        check(&[append("a", 0, None), get("", 1, 2), get("a", 3, 4)]).unwrap();
        check(&[append("a", 0, None), append("b", 1, Some((2, 1))), get("b", 3, 4)]).unwrap();
    }

    #[test]
    fn the_checker_rejects_each_kind_of_bad_history() {
        let set = |value: &str, called| record(Action::Set { value: value.into() }, called, Some(called + 1));
        let bad = [
            ("lost", vec![append("a", 0, Some((1, 1))), get("", 2, 3)]),
            ("stale", vec![set("a", 0), set("b", 2), get("a", 4, 5)]),
            ("invented", vec![get("a", 0, 1)]),
            ("early", vec![get("a", 0, 1), append("a", 2, None)]),
            ("repeated", vec![append("a", 0, None), get("aa", 2, 3)]),
            ("rolled back", vec![append("a", 0, None), get("a", 1, 2), get("", 3, 4)]),
            ("split", vec![append("a", 0, Some((5, 1))), append("b", 1, Some((4, 1)))]),
        ];
        for (kind, history) in bad {
            assert!(check(&history).is_err(), "a {kind} write passed");
        }
    }
}
