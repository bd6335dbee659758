//! Finds the opening of a WebM file referenced by a DASH manifest, from its Cues (RFC 9559).

use std::time::Duration;

use super::sparse::{
    FieldReader, OpeningLayout, ParseInterruption, SparseFile, build_truncation_error,
};
use super::{ByteRange, Error, MediaRole, limits};

/// The first bytes of every WebM file.
pub(super) const MAGIC: [u8; 4] = [0x1a, 0x45, 0xdf, 0xa3];

const SEGMENT: u64 = 0x1853_8067;
const SEEK_HEAD: u64 = 0x114d_9b74;
const SEEK: u64 = 0x4dbb;
const SEEK_ID: u64 = 0x53ab;
const SEEK_POSITION: u64 = 0x53ac;
const INFO: u64 = 0x1549_a966;
const TIMESTAMP_SCALE: u64 = 0x2a_d7b1;
const CLUSTER: u64 = 0x1f43_b675;
const CUES: u64 = 0x1c53_bb6b;
const CUE_POINT: u64 = 0xbb;
const CUE_TIME: u64 = 0xb3;
const CUE_TRACK_POSITIONS: u64 = 0xb7;
const CUE_CLUSTER_POSITION: u64 = 0xf1;

/// Finds the byte ranges needed to play the initial duration `span`. `index` is the Cues range.
pub(super) fn find_opening_layout(
    file: &SparseFile,
    index: Option<ByteRange>,
    span: Duration,
) -> Result<OpeningLayout, ParseInterruption> {
    let (head, cues) = read_header_and_cues(file, index)?;
    let mut layout = OpeningLayout::new();
    if index.is_none() {
        layout.extend(ByteRange::from_bounds(0, head.end).map(|range| (MediaRole::Init, range)));
        layout.extend(
            ByteRange::from_bounds(cues.first, cues.end).map(|range| (MediaRole::Index, range)),
        );
    }
    let clusters = list_clusters(file, &head, &cues, span, limits::MAX_OPENING_PARTS)?;
    layout.extend(clusters.into_iter().map(|(range, _)| (MediaRole::Media, range)));
    Ok(layout)
}

/// The range and duration of every cluster that the Cues list. The last cluster is assumed to have
/// the duration of the previous one.
pub(super) fn list_segments(
    file: &SparseFile,
    index: Option<ByteRange>,
) -> Option<Vec<(ByteRange, Duration)>> {
    let (head, cues) = read_header_and_cues(file, index).ok()?;
    let mut clusters = list_clusters(file, &head, &cues, Duration::MAX, limits::MAX_CUES).ok()?;
    let mut duration = Duration::ZERO;
    for cluster_index in 0..clusters.len() {
        if let Some((_, next)) = clusters.get(cluster_index + 1) {
            duration = next.saturating_sub(clusters[cluster_index].1);
        }
        clusters[cluster_index].1 = duration;
    }
    (clusters.len() <= limits::MAX_CUES).then_some(clusters)
}

fn read_header_and_cues(
    file: &SparseFile,
    index: Option<ByteRange>,
) -> Result<(WebmHeader, EbmlElement), ParseInterruption> {
    let head = WebmHeader::read(file, index.map(|index| index.first))?;
    let cues = head.cues.ok_or_else(|| Error::malformed("the WebM file has no Cues"))?;
    Ok((head, EbmlElement::read_at(file, cues)?))
}

/// Lists the range and start time of up to `max_clusters + 1` clusters that start before `span`.
fn list_clusters(
    file: &SparseFile,
    head: &WebmHeader,
    cues: &EbmlElement,
    span: Duration,
    max_clusters: usize,
) -> Result<Vec<(ByteRange, Duration)>, ParseInterruption> {
    let mut clusters: Vec<(u64, Duration)> = Vec::new();
    let mut end = if cues.first > head.end { cues.first } else { file.total_len };
    for point in find_children(cues.body(file)?, CUE_POINT) {
        let offset = find_children(point, CUE_TRACK_POSITIONS)
            .find_map(|track| read_child_uint(track, CUE_CLUSTER_POSITION));
        let (Some(time), Some(offset)) = (read_child_uint(point, CUE_TIME), offset) else {
            continue;
        };
        let time = Duration::from_nanos(time.saturating_mul(head.tick_nanos));
        let offset = head.segment.saturating_add(offset);
        if clusters.last().is_some_and(|(last, _)| offset <= *last) {
            continue;
        }
        let is_past_span =
            clusters.first().is_some_and(|(_, start)| time.saturating_sub(*start) >= span);
        if is_past_span || clusters.len() > max_clusters {
            end = offset;
            break;
        }
        clusters.push((offset, time));
    }

    let ends = clusters.iter().skip(1).map(|(offset, _)| *offset).chain([end]);
    let ranges = clusters.iter().zip(ends).map(|(&(first, time), end)| {
        let range = ByteRange::from_bounds(first, end).filter(|_| end <= file.total_len);
        Ok((range.ok_or_else(build_truncation_error)?, time))
    });
    ranges.collect()
}

/// The metadata parsed from the WebM elements that precede the first Cluster or the Cues.
struct WebmHeader {
    /// The offset of the Segment's body, to which element positions are relative.
    segment: u64,
    end: u64,
    tick_nanos: u64,
    cues: Option<u64>,
}

impl WebmHeader {
    fn read(file: &SparseFile, cues: Option<u64>) -> Result<Self, ParseInterruption> {
        let segment = EbmlElement::read_at(file, EbmlElement::read_at(file, 0)?.end)?;
        if segment.id != SEGMENT {
            return Err(Error::malformed("the WebM file has no Segment").into());
        }
        let mut head =
            Self { segment: segment.body, end: segment.body, tick_nanos: 1_000_000, cues };
        for _ in 0..limits::MAX_BOXES {
            let element = EbmlElement::read_at(file, head.end)?;
            match element.id {
                CLUSTER => return Ok(head),
                CUES => return Ok(Self { cues: Some(element.first), ..head }),
                INFO => {
                    let scale = read_child_uint(element.body(file)?, TIMESTAMP_SCALE);
                    head.tick_nanos = scale.unwrap_or(head.tick_nanos);
                }
                SEEK_HEAD if head.cues.is_none() => {
                    head.cues = find_children(element.body(file)?, SEEK)
                        .find(|seek| read_child_uint(seek, SEEK_ID) == Some(CUES))
                        .and_then(|seek| {
                            read_child_uint(seek, SEEK_POSITION)?.checked_add(head.segment)
                        });
                }
                _ => {}
            }
            head.end = element.end;
        }
        Err(Error::too_large("elements before its first cluster", limits::MAX_BOXES).into())
    }
}

/// An EBML element of which only the header (id and size) has been read.
struct EbmlElement {
    id: u64,
    first: u64,
    body: u64,
    end: u64,
}

impl EbmlElement {
    fn read_at(file: &SparseFile, first: u64) -> Result<Self, ParseInterruption> {
        let start = file.get_bytes_clamped(first, 12)?;
        let mut fields = FieldReader(start);
        let (id, size) = read_element_header(&mut fields).ok_or_else(build_truncation_error)?;
        let body = first + (start.len() - fields.0.len()) as u64;
        Ok(Self { id, first, body, end: body.saturating_add(size) })
    }

    fn body<'a>(&self, file: &'a SparseFile) -> Result<&'a [u8], ParseInterruption> {
        file.get(self.body, self.end - self.body)
    }
}

/// Returns the element id, with its length marker, and the size, without its marker.
fn read_element_header(fields: &mut FieldReader) -> Option<(u64, u64)> {
    let mut next = || {
        let len = u64::from(fields.0.first().filter(|&&byte| byte != 0)?.leading_zeros()) + 1;
        Some((fields.read_uint(len).ok()?, 1 << (7 * len)))
    };
    let ((id, _), (size, marker)) = (next()?, next()?);
    Some((id, size ^ marker))
}

/// Returns the bodies of the children of `parent` with `id`, up to the first malformed element.
fn find_children(parent: &[u8], id: u64) -> impl Iterator<Item = &[u8]> {
    let mut fields = FieldReader(parent);
    let children = std::iter::from_fn(move || {
        let (id, size) = read_element_header(&mut fields)?;
        Some((id, fields.take(size).ok()?))
    });
    children.filter(move |(found, _)| *found == id).map(|(_, body)| body)
}

fn read_child_uint(parent: &[u8], id: u64) -> Option<u64> {
    let body = find_children(parent, id).next().filter(|body| body.len() <= 8)?;
    FieldReader(body).read_uint(body.len() as u64).ok()
}
