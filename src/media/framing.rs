//! Detects, while a segment is streamed, whether it ends on a container boundary.

const TS_PACKET_BYTES: u64 = 188;
const TS_SYNC_BYTE: u8 = 0x47;
/// The MP4 box types with which an init segment or media segment can begin.
const FIRST_BOXES: [&[u8]; 7] = [b"ftyp", b"styp", b"moov", b"moof", b"sidx", b"emsg", b"prft"];
/// The number of leading packets that must begin with `TS_SYNC_BYTE` in an MPEG-TS body.
const CHECKED_PACKET_COUNT: u64 = 3;

/// Tracks the packets of MPEG-TS and the top-level boxes of MP4.
#[derive(Default)]
pub(crate) struct FramingChecker {
    length: u64,
    is_not_ts: bool,
    is_not_mp4: bool,
    /// The offset of the next box. `header` has the bytes of its header received so far.
    next_box: u64,
    header: Vec<u8>,
    /// Whether the last box was a `moof`, `styp`, `sidx` or `prft`, which media data must follow.
    expects_media: bool,
}

impl FramingChecker {
    pub fn update(&mut self, bytes: &[u8]) {
        let slice_from =
            |offset: u64| bytes.get(usize::try_from(offset.checked_sub(self.length)?).ok()?..);
        let mut starts = (0..CHECKED_PACKET_COUNT)
            .filter_map(|packet| slice_from(packet * TS_PACKET_BYTES)?.first());
        self.is_not_ts |= starts.any(|byte| *byte != TS_SYNC_BYTE);
        let start = self.length;
        while !self.is_not_mp4 {
            let offset = self.next_box + self.header.len() as u64 - start;
            let Some(byte) = usize::try_from(offset).ok().and_then(|index| bytes.get(index)) else {
                break;
            };
            self.header.push(*byte);
            self.read_header();
        }
        self.length += bytes.len() as u64;
    }

    fn read_header(&mut self) {
        let size = match self.header[..] {
            [0, 0, 0, 1, _, _, _, _, ref large_size @ ..] => {
                large_size.try_into().ok().map(u64::from_be_bytes)
            }
            [a, b, c, d, _, _, _, _] => Some(u32::from_be_bytes([a, b, c, d]).into()),
            _ => None,
        };
        let Some(size) = size else { return };
        let kind = &self.header[4..8];
        // A size of zero means that the box extends to the end of the file.
        self.is_not_mp4 = !(self.header.len() as u64..1 << 50).contains(&size)
            || (self.next_box == 0 && !FIRST_BOXES.contains(&kind));
        self.expects_media = matches!(kind, b"moof" | b"styp" | b"sidx" | b"prft");
        self.next_box = self.next_box.saturating_add(size);
        self.header.clear();
    }

    /// Whether the bytes so far are MPEG-TS or MP4, and end inside a packet, box or fragment.
    pub fn is_truncated(&self) -> bool {
        let is_ts = !self.is_not_ts && self.length > TS_PACKET_BYTES;
        let is_mp4 = !self.is_not_mp4 && self.next_box > 0;
        (is_ts && !self.length.is_multiple_of(TS_PACKET_BYTES))
            || (is_mp4 && (self.next_box != self.length || self.expects_media))
    }
}

/// Whether the body prefix `start` has the signature of a media container or subtitles.
pub(super) fn has_media_signature(start: &[u8]) -> bool {
    let text = start.strip_prefix(b"\xef\xbb\xbf").unwrap_or(start);
    let contains = |needle: &[u8]| start.windows(needle.len()).any(|window| window == needle);
    start.get(4..8).is_some_and(|kind| FIRST_BOXES.contains(&kind))
        || (start.first() == Some(&TS_SYNC_BYTE)
            && start.get(TS_PACKET_BYTES as usize) == Some(&TS_SYNC_BYTE))
        || matches!(start, [0x1a, 0x45, 0xdf, 0xa3, ..] | [b'I', b'D', b'3', 2..=4, ..])
        || text.starts_with(b"WEBVTT")
        || (text.starts_with(b"<") && contains(b"http://www.w3.org/ns/ttml"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_truncated(bytes: &[u8], step: usize) -> bool {
        let mut framing = FramingChecker::default();
        bytes.chunks(step).for_each(|chunk| framing.update(chunk));
        framing.is_truncated()
    }

    #[test]
    fn detects_mp4_segment_truncated_before_mdat_end() {
        let large_size = [&b"\0\0\0\x01mdat\0\0\0\0\0\0\0\x20"[..], &[9; 16]].concat();
        let segment = [&b"\0\0\0\x08styp\0\0\0\x0cmoof1234"[..], &large_size].concat();
        for step in [1, 7, 100] {
            assert!(!is_truncated(&segment, step));
            (8..segment.len())
                .for_each(|end| assert!(is_truncated(&segment[..end], step), "{end}"));
        }
    }

    #[test]
    fn detects_partial_ts_packet_and_ignores_unknown_formats() {
        assert!(
            !is_truncated(&[TS_SYNC_BYTE; 940], 100) && is_truncated(&[TS_SYNC_BYTE; 941], 100)
        );
        for seed in 0..200 {
            let mut random_bytes = vec![0; 1000];
            fastrand::Rng::with_seed(seed).fill(&mut random_bytes);
            assert!(!is_truncated(&random_bytes, 33));
        }
    }
}
