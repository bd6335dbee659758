//! Streams requests from CSV traces or access logs. Multiple files are merged by time.

use std::collections::VecDeque;

use super::counters::RowNote;
use super::infer::SessionInference;
use super::row::{RowContent, TraceOptions, TraceRow};
use super::segments::SegmentRowConverter;
use super::source::{ReadContext, TraceFile, TraceKind};
use super::{Error, TextInput};
use crate::policy::Unit;
use crate::tools::simulate::{SimulatedRequest, WindowLength};

pub(crate) struct TraceReader {
    /// The trace's files. There is at least one, and all have the same `TraceKind`.
    sources: Vec<TraceFile>,
    context: ReadContext,
    has_node_per_file: bool,
    segments: SegmentRowConverter,
    inference: SessionInference,
    random: fastrand::Rng,
    /// Pending requests, since one log line may produce several.
    pending: VecDeque<SimulatedRequest>,
    replayed_count: u64,
}

impl TraceReader {
    pub fn open(
        first: TextInput,
        others: Vec<TextInput>,
        options: TraceOptions,
    ) -> Result<Self, Error> {
        let is_merged = !others.is_empty();
        let open = |input| TraceFile::open(input, &options, is_merged);
        let mut sources: Vec<_> =
            [first].into_iter().chain(others).map(open).collect::<Result<_, _>>()?;
        let options = TraceOptions { needs_time: options.needs_time || is_merged, ..options };
        let kind = sources[0].kind();
        if let Some(mismatched) = sources.iter().find(|source| source.kind() != kind) {
            let (this, first) = (mismatched.kind().name(), kind.name());
            return Err(mismatched.create_file_error(format!(
                "this is {this} and the first trace is {first}; give traces of one kind"
            )));
        }
        let has_node_per_file = is_merged && sources.iter().all(TraceFile::has_one_client);
        if has_node_per_file {
            sources.iter_mut().zip(0..).for_each(|(source, node)| source.set_node(node));
        }
        Ok(Self {
            sources,
            has_node_per_file,
            segments: SegmentRowConverter::new(),
            inference: SessionInference::new(options.clone()),
            random: fastrand::Rng::with_seed(options.seed),
            context: ReadContext { options, ..ReadContext::default() },
            pending: VecDeque::new(),
            replayed_count: 0,
        })
    }

    /// Whether playback sessions are inferred from access logs.
    pub fn is_inferred(&self) -> bool {
        self.sources[0].kind() == TraceKind::Log && self.context.options.match_pattern.is_none()
    }

    /// Messages about assumptions and skipped or suspicious rows. Call after reading the trace.
    pub fn collect_notes(&self) -> Vec<String> {
        let mut notes = self.context.counters.collect_notes();
        if self.context.counters.requests == 0 {
            return notes;
        }
        if self.is_inferred() {
            notes.extend(self.inference.collect_notes());
        }
        notes.extend(self.segments.build_note());
        for note in self.sources.iter().flat_map(TraceFile::notes) {
            if !notes.contains(note) {
                notes.push(note.clone());
            }
        }
        if self.has_node_per_file {
            notes
                .push("each log begins with a single client, so each is one node's viewers".into());
        } else if self.sources.iter().all(TraceFile::has_one_client) {
            let note = "the log begins with a single client, and a client stays with one node; \
                        if that is a proxy, log X-Forwarded-For or give one log for each node";
            notes.push(note.into());
        }
        notes
    }

    /// Whether the trace is shorter than one planning window of length `window`.
    pub fn is_shorter_than(&self, window: WindowLength) -> bool {
        match window {
            WindowLength::Requests(count) => self.replayed_count <= count,
            WindowLength::Time(time) => {
                self.context.counters.duration_seconds() < time.as_secs_f64()
            }
        }
    }

    fn read_request(&mut self) -> Result<Option<SimulatedRequest>, Error> {
        while self.pending.is_empty() {
            let Some(row) = self.next_row()? else { return self.reject_empty_trace() };
            self.process_row(row);
        }
        self.replayed_count += 1;
        Ok(self.pending.pop_front())
    }

    fn next_row(&mut self) -> Result<Option<TraceRow>, Error> {
        if let [only] = &mut self.sources[..] {
            return only.next_row(&mut self.context);
        }
        let mut earliest = None;
        for source in &mut self.sources {
            if let Some(key) = source.peek_merge_key(&mut self.context)?
                && earliest.as_ref().is_none_or(|(earliest_key, _)| key < *earliest_key)
            {
                earliest = Some((key, source));
            }
        }
        earliest.map_or(Ok(None), |(_, source)| source.next_row(&mut self.context))
    }

    fn process_row(&mut self, TraceRow { time, node, content }: TraceRow) {
        let ReadContext { options, counters, .. } = &mut self.context;
        let mut node = || node.unwrap_or_else(|| self.random.u32(..).into());
        match content {
            RowContent::Unmatched => return counters.count_note(RowNote::Unmatched, true),
            RowContent::View { id, size } => {
                let unit = Unit { id, size, origin: options.select_origin(id) };
                self.pending.push_back(SimulatedRequest::from_view(unit, node(), time));
            }
            RowContent::SegmentRow(segment) => {
                let origin = options.select_origin(segment.title);
                self.pending.push_back(self.segments.build_request(&segment, origin, node(), time));
            }
            RowContent::Download(download) => {
                self.inference.infer_requests(&download, node(), time, &mut self.pending);
            }
        }
        counters.record_request(time);
    }

    fn reject_empty_trace(&self) -> Result<Option<SimulatedRequest>, Error> {
        if self.context.counters.requests > 0 {
            return Ok(None);
        }
        let reasons: String =
            self.collect_notes().iter().map(|note| format!(" ({note})")).collect();
        let problem = format!("there are no requests{reasons}; give a trace with at least one");
        Err(self.sources[0].create_file_error(problem))
    }
}

impl Iterator for TraceReader {
    type Item = Result<SimulatedRequest, Error>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_request().transpose()
    }
}
