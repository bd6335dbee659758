//! Counters over a trace's rows, and the notes that report them to the user.

/// A row property that is reported to the user. Notes are printed in variant order.
#[derive(Clone, Copy)]
pub(super) enum RowNote {
    Invalid,
    Unmatched,
    NotDownload,
    Forwarded,
    WithoutClient,
    OtherHost,
    MatchedRange,
    /// `WithQuery` and `OutOfOrder` are reported only if they apply to over 5% of the requests.
    WithQuery,
    OutOfOrder,
}

/// The message for each [`RowNote`], indexed by its discriminant.
const NOTE_TEXTS: [&str; 9] = [
    "bad rows were skipped",
    "rows did not match --match",
    "lines were skipped: not a GET with status 200 or 206 and a body",
    "lines have an X-Forwarded-For, whose first address was used as the viewer's",
    "lines name no client; they were treated as one viewer's, and spread over the nodes by --seed",
    "URLs are on other hosts than the first; the same path on two hosts is two objects",
    "matching lines are ranges, and each counts as a view of the whole; without --match they are replayed as parts of their files",
    "URLs have a query; if it is only a token, add --ignore-query",
    "rows are over a minute late; rows replay in file order, so sort them by time",
];

#[derive(Default)]
pub(super) struct TraceCounters {
    pub requests: u64,
    note_counts: [u64; NOTE_TEXTS.len()],
    first_host: Option<String>,
    /// The first and the maximum request time, in seconds.
    times: Option<(f64, f64)>,
}

impl TraceCounters {
    pub fn count_note(&mut self, note: RowNote, applies: bool) {
        self.note_counts[note as usize] += u64::from(applies);
    }

    pub fn record_request(&mut self, time: f64) {
        let (_, latest) = self.times.get_or_insert((time, time));
        let is_late = time < *latest - 60.0;
        *latest = latest.max(time);
        self.count_note(RowNote::OutOfOrder, is_late);
        self.requests += 1;
    }

    pub fn duration_seconds(&self) -> f64 {
        self.times.map_or(0.0, |(first, latest)| latest - first)
    }

    /// Whether `host` differs from the trace's first host. If so, counts a `RowNote::OtherHost`.
    pub fn is_other_host(&mut self, host: &str) -> bool {
        let is_other =
            !self.first_host.get_or_insert_with(|| host.into()).eq_ignore_ascii_case(host);
        self.count_note(RowNote::OtherHost, is_other);
        is_other
    }

    /// Returns the user-facing messages about skipped or suspicious rows.
    pub fn collect_notes(&self) -> Vec<String> {
        let mut counts = self.note_counts;
        for count in &mut counts[RowNote::WithQuery as usize..] {
            *count = if *count > self.requests / 20 { *count } else { 0 };
        }
        format_counted_notes(&Vec::from_iter(counts.into_iter().zip(NOTE_TEXTS))).collect()
    }
}

/// Formats each note with its count as a prefix, omitting notes whose count is 0.
pub(super) fn format_counted_notes(notes: &[(u64, &str)]) -> impl Iterator<Item = String> {
    let notes = notes.iter().filter(|(count, _)| *count > 0);
    notes.map(|(count, note)| format!("{} {note}", crate::util::table::format_thousands(*count)))
}
