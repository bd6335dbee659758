//! Finds an opening from a few ranges of a media file. The caller performs the I/O.

use std::time::Duration;

use url::Url;

use super::sparse::{OpeningLayout, ParseInterruption, SparseFile, build_truncation_error};
use super::{ByteRange, Error, FileContents, MediaPart, MediaRole, limits, mp4, webm};

/// A search for the parts of an opening. Usage:
///
/// ```text
/// let parts = loop {
///     let (url, range) = probe.next_read();
///     let (bytes, total) = fetch(url, range);
///     match probe.feed(&bytes, total)? {
///         ProbeStep::More(next) => probe = next,
///         ProbeStep::Done(parts, _) => break parts,
///     }
/// };
/// ```
///
/// `MAX_PROBE_READS` and `MAX_PROBE_BYTES` bound the loop. Most files need one or two reads.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct OpeningProbe(Box<ProbeState>);

/// The result of [`OpeningProbe::feed_bytes`].
#[derive(Debug)]
pub(crate) enum ProbeStep {
    More(OpeningProbe),
    /// The whole opening, which has at least one media part, and the metadata of each file.
    Done(Vec<MediaPart>, Vec<FileContents>),
}

/// A media file whose opening ranges are not yet known.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct UnprobedFile {
    /// The index in the rendition's `parts` at which this file's parts are inserted.
    pub insert_index: usize,
    pub file: MediaPart,
    pub index: Option<ByteRange>,
    pub span: Duration,
}

#[derive(Clone, Debug, PartialEq)]
struct ProbeState {
    parts: Vec<MediaPart>,
    current: UnprobedFile,
    /// The files still to probe, last first, so that inserting parts invalidates no `insert_index`.
    pending_files: Vec<UnprobedFile>,
    file: SparseFile,
    contents: Vec<FileContents>,
    next_range: ByteRange,
    read_count: usize,
    bytes_read: u64,
}

impl OpeningProbe {
    /// Creates a probe for a standalone progressive or fragmented MP4.
    ///
    /// Probing an init segment, which has no samples, fails with [`Error::Unrecognised`].
    pub(crate) fn for_mp4(url: Url, opening: Duration) -> Self {
        let span = opening.max(limits::MIN_OPENING);
        let file = MediaPart::new_media(url, None, span, None);
        Self::new(Vec::new(), UnprobedFile { insert_index: 0, file, index: None, span }, Vec::new())
    }

    pub(super) fn from_rendition(
        known: &[MediaPart],
        mut unprobed: Vec<UnprobedFile>,
    ) -> Option<Self> {
        let last = unprobed.pop()?;
        Some(Self::new(known.to_vec(), last, unprobed))
    }

    fn new(parts: Vec<MediaPart>, current: UnprobedFile, pending_files: Vec<UnprobedFile>) -> Self {
        Self(Box::new(ProbeState {
            parts,
            next_range: current.select_first_range(),
            current,
            pending_files,
            file: SparseFile::default(),
            contents: Vec::new(),
            read_count: 0,
            bytes_read: 0,
        }))
    }

    /// Returns the URL and range to fetch next. A file's first range may extend past its end.
    pub(crate) fn next_read(&self) -> (&Url, ByteRange) {
        (&self.0.current.file.url, self.0.next_range)
    }

    /// Returns the part for the entire current file, with its estimated size.
    pub(crate) fn file(&self) -> &MediaPart {
        &self.0.current.file
    }

    /// Supplies the `bytes` of `next_read` (fewer only at end of file) and the file length `total`.
    pub(crate) fn feed_bytes(mut self, bytes: &[u8], total: u64) -> Result<ProbeStep, Error> {
        let state = &mut *self.0;
        state.store_bytes(bytes, total)?;
        match state.current.find_layout(&state.file) {
            Err(ParseInterruption::Failed(error)) => return Err(error),
            Err(ParseInterruption::Missing(range)) => state.next_range = range,
            Ok(layout) => {
                state.insert_parts(layout)?;
                state.contents.push(state.current.read_contents(&state.file));
                let Some(next) = state.pending_files.pop() else {
                    return Ok(ProbeStep::Done(self.0.parts, self.0.contents));
                };
                (state.next_range, state.file) = (next.select_first_range(), SparseFile::default());
                state.current = next;
            }
        }
        if state.read_count >= limits::MAX_PROBE_READS {
            return Err(Error::too_large("range reads of index data", limits::MAX_PROBE_READS));
        }
        if state.bytes_read + state.next_range.len() > limits::MAX_PROBE_BYTES {
            return Err(Error::too_large("bytes of index", limits::MAX_PROBE_BYTES));
        }
        Ok(ProbeStep::More(self))
    }
}

impl ProbeState {
    fn store_bytes(&mut self, bytes: &[u8], total: u64) -> Result<(), Error> {
        if self.file.total_len != 0 && self.file.total_len != total {
            return Err(Error::malformed("the media file changed while it was read"));
        }
        let expected = self.next_range.end().min(total).saturating_sub(self.next_range.first);
        let bytes = bytes.get(..expected as usize).filter(|bytes| !bytes.is_empty());
        let bytes = bytes.ok_or_else(build_truncation_error)?;
        self.read_count += 1;
        self.bytes_read += expected;
        self.file.insert(
            self.next_range.first,
            bytes,
            total,
            self.read_count >= limits::MAX_PROBE_READS,
        );
        Ok(())
    }

    fn insert_parts(&mut self, layout: OpeningLayout) -> Result<(), Error> {
        if layout.iter().all(|(role, _)| *role != MediaRole::Media) {
            return Err(Error::Unrecognised);
        }
        let part_count = self.parts.len() + layout.len();
        Error::check_limit("segments in one opening", part_count, limits::MAX_OPENING_PARTS)?;
        let UnprobedFile { insert_index, file, .. } = &self.current;
        let url_bytes = part_count * file.urls().map(|url| url.as_str().len()).sum::<usize>();
        Error::check_limit("bytes of URLs in its opening", url_bytes, limits::MAX_PROBE_URL_BYTES)?;
        let named = self.parts.iter().filter(|part| part.url == file.url);
        let named: Vec<ByteRange> = named.filter_map(|part| part.range).collect();
        let is_new = |range: &ByteRange| {
            !named.iter().any(|known| known.first <= range.first && range.last <= known.last)
        };
        let found = layout.into_iter().filter(|(_, range)| is_new(range));
        self.parts.splice(
            insert_index..insert_index,
            found.map(|(role, range)| file.with_range(role, range)),
        );
        Ok(())
    }
}

impl UnprobedFile {
    fn select_first_range(&self) -> ByteRange {
        // Read from offset 0 to detect the format; the index usually follows the init data.
        let near = self.index.filter(|index| index.last < 16 * SparseFile::INITIAL_RANGE.len());
        near.map_or(SparseFile::INITIAL_RANGE, |index| ByteRange { first: 0, last: index.last })
    }

    fn read_contents(&self, file: &SparseFile) -> FileContents {
        let (duration, segments) =
            match file.get_bytes_clamped(0, 4).is_ok_and(|it| it == webm::MAGIC) {
                true => (None, webm::list_segments(file, self.index).unwrap_or_default()),
                false => mp4::read_contents(file, self.index),
            };
        FileContents { url: self.file.url.clone(), length: file.total_len, duration, segments }
    }

    fn find_layout(&self, file: &SparseFile) -> Result<OpeningLayout, ParseInterruption> {
        if file.get_bytes_clamped(0, 4)? == webm::MAGIC {
            webm::find_opening_layout(file, self.index, self.span)
        } else {
            mp4::find_opening_layout(file, self.index, self.span)
        }
    }
}
