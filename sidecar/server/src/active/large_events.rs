//! The large events that are on their way to subscribers. Subscribers that are sent the same entries share one
//! encoding of them, and one charge.

use std::sync::{Arc, Weak};

use frappe_core::{Cursor, Position};
use parking_lot::Mutex;

use crate::memory::Charge;

/// Which entries an event holds. A cursor identifies its whole history, so this fixes the event's bytes.
#[derive(Clone, Copy, PartialEq)]
pub struct Span {
    pub first: Position,
    pub last: Cursor,
    pub speculative: bool,
}

pub struct LargeEvent {
    pub span: Span,
    pub bytes: Vec<u8>,
    _charge: Charge,
}

#[derive(Default)]
pub struct LargeEvents(Mutex<Vec<Weak<LargeEvent>>>);

impl LargeEvents {
    pub fn find(&self, span: Span) -> Option<Arc<LargeEvent>> {
        self.0.lock().iter().filter_map(Weak::upgrade).find(|event| event.span == span)
    }

    pub fn insert(&self, span: Span, bytes: Vec<u8>, mut charge: Charge) -> Arc<LargeEvent> {
        charge.shrink_to(bytes.len());
        let event = Arc::new(LargeEvent { span, bytes, _charge: charge });
        let mut events = self.0.lock();
        events.retain(|event| event.strong_count() > 0);
        events.push(Arc::downgrade(&event));
        event
    }
}
