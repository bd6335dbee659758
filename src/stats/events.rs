//! The last week's operator actions and membership changes on a node.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::WEEK_SECONDS;
use crate::util::clock;
use crate::util::text::truncate_text;

const MAX_EVENTS: usize = 1000;
const MAX_TEXT_BYTES: usize = 300;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum EventKind {
    Purge,
    Warm,
    Drain,
    Reload,
    Start,
    Stop,
    /// A sibling has failed its health check, or has recovered.
    NodeDown,
    NodeUp,
}

/// A recorded event. Saved and sent in postcard, so a change needs a new variant and route.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct NodeEvent {
    /// The event time, in milliseconds since the Unix epoch.
    pub time: u64,
    /// The string form of an [`EventKind`], possibly one from a later release.
    pub kind: String,
    /// The sibling concerned; `None` if the event concerns the node that recorded it.
    pub sibling: Option<String>,
    pub text: String,
}

/// A node's recorded events, oldest first.
#[derive(Default)]
pub(crate) struct EventLog(Mutex<Vec<NodeEvent>>);

impl EventKind {
    fn as_str(self) -> &'static str {
        match self {
            Self::Purge => "purge",
            Self::Warm => "warm",
            Self::Drain => "drain",
            Self::Reload => "reload",
            Self::Start => "start",
            Self::Stop => "stop",
            Self::NodeDown => "node_down",
            Self::NodeUp => "node_up",
        }
    }
}

impl EventLog {
    /// Records an event of `kind` for this node. `text` must not contain credentials.
    pub fn add(&self, kind: EventKind, text: &str) {
        self.add_for_sibling(None, kind, text);
    }

    pub fn add_for_sibling(&self, sibling: Option<&str>, kind: EventKind, text: &str) {
        let (sibling, text) =
            (sibling.map(str::to_owned), truncate_text(text, MAX_TEXT_BYTES).to_owned());
        self.push(NodeEvent {
            time: clock::get_wall_clock_ms(),
            kind: kind.as_str().into(),
            sibling,
            text,
        });
    }

    fn push(&self, event: NodeEvent) {
        let mut entries = self.0.lock();
        entries.retain(|old| old.time.saturating_add(1000 * WEEK_SECONDS) > event.time);
        entries.push(event);
        if entries.len() > MAX_EVENTS {
            // Evict from the most frequent event kind, so that purges cannot evict a restart event.
            let mut counts = std::collections::BTreeMap::<&str, (usize, usize)>::new();
            for (index, event) in entries.iter().enumerate() {
                counts.entry(&event.kind).or_insert((0, index)).0 += 1;
            }
            let (_, victim_index) = counts.into_values().max().unwrap_or_default();
            entries.remove(victim_index);
        }
    }

    /// The events at or after `since` (Unix seconds), newest first.
    pub fn list_events_since(&self, since: u64) -> Vec<NodeEvent> {
        self.0.lock().iter().rev().filter(|event| event.time / 1000 >= since).cloned().collect()
    }

    /// Returns a value that changes whenever an event is added.
    pub(super) fn version(&self) -> (usize, Option<u64>) {
        let entries = self.0.lock();
        (entries.len(), entries.last().map(|event| event.time))
    }

    pub(super) fn restore(&self, newest_first: Vec<NodeEvent>) {
        *self.0.lock() = newest_first.into_iter().take(MAX_EVENTS).rev().collect();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evicts_events_of_dominant_kind_when_full() {
        let events = EventLog::default();
        events.push(NodeEvent {
            time: 1,
            kind: "stop".into(),
            sibling: None,
            text: "long ago".into(),
        });
        events.add(EventKind::Start, "");
        (0..MAX_EVENTS + 50)
            .for_each(|number| events.add(EventKind::Purge, &format!("{number} {:400}", "é")));

        let entries = events.list_events_since(0);
        assert_eq!((entries.len(), &*entries[MAX_EVENTS - 1].kind), (MAX_EVENTS, "start"));
        assert!(entries[0].text.starts_with("1049 ") && entries[0].text.len() == MAX_TEXT_BYTES);
    }
}
