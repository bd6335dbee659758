//! The boxes of an MP4 file (ISO/IEC 14496-12, 4.2).

use std::time::Duration;

use crate::media::sparse::{FieldReader, ParseInterruption, SparseFile, build_truncation_error};
use crate::media::{ByteRange, Error};

/// A box at the top level of a file, of which only the header has been read.
#[derive(Clone, Copy)]
pub(super) struct TopLevelBox {
    pub name: [u8; 4],
    pub range: ByteRange,
    header_len: u64,
}

impl TopLevelBox {
    pub(super) fn read_at(file: &SparseFile, first: u64) -> Result<Self, ParseInterruption> {
        // Read 16 header bytes only for a 64-bit box size, since only 8 bytes may be buffered.
        let is_large = file.get(first, 8)?.starts_with(&[0, 0, 0, 1]);
        let mut fields = FieldReader(file.get(first, if is_large { 16 } else { 8 })?);
        let (name, header_len, size) = read_header(&mut fields, file.total_len - first)?;
        let range =
            ByteRange::from_offset_and_len(first, size).filter(|range| range.last < file.total_len);
        Ok(Self { name, range: range.ok_or_else(build_truncation_error)?, header_len })
    }

    pub(super) fn read_body(self, file: &SparseFile) -> Result<&[u8], ParseInterruption> {
        file.get(self.range.first + self.header_len, self.range.len() - self.header_len)
    }
}

/// Returns the bodies of the boxes of type `name` in `parent`, up to the first malformed box.
pub(super) fn find_boxes<'a>(
    parent: &'a [u8],
    name: &[u8; 4],
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    let (mut fields, name) = (FieldReader(parent), *name);
    let boxes = std::iter::from_fn(move || {
        let remaining = fields.0.len() as u64;
        let (name, header, size) = read_header(&mut fields, remaining).ok()?;
        Some((name, fields.take(size - header).ok()?))
    });
    boxes.filter(move |(found, _)| *found == name).map(|(_, body)| body)
}

/// The body of the first box at `path` below `parent`.
pub(super) fn find_box<'a>(parent: &'a [u8], path: &[&[u8; 4]]) -> Option<&'a [u8]> {
    path.iter().try_fold(parent, |body, name| find_boxes(body, name).next())
}

/// A box that begins with a version and flags.
pub(super) struct FullBox<'a> {
    pub flags: u64,
    /// The width in bytes of the box's time and offset fields: 4 for version 0, otherwise 8.
    pub width: u64,
    pub fields: FieldReader<'a>,
}

impl<'a> FullBox<'a> {
    pub(super) fn new(body: &'a [u8]) -> Result<Self, Error> {
        let mut fields = FieldReader(body);
        let width = if fields.read_uint(1)? == 0 { 4 } else { 8 };
        Ok(Self { flags: fields.read_uint(3)?, width, fields })
    }

    /// Parses the box at `path` below `parent`. Fails if it is missing.
    pub(super) fn from_path(parent: &'a [u8], path: &[&[u8; 4]]) -> Result<Self, Error> {
        Self::new(find_box(parent, path).ok_or_else(|| {
            let name = String::from_utf8_lossy(path.last().map_or(&[], |name| &name[..]));
            Error::malformed(format!("the MP4 lacks a {name} box"))
        })?)
    }

    /// Reads the field after `modification_time`: `track_ID` in `tkhd`, `timescale` in `mdhd`.
    pub(super) fn read_field_after_timestamps(mut self) -> Result<u64, Error> {
        self.fields.take(2 * self.width)?;
        self.fields.read_uint(4)
    }
}

/// Returns a box's name, header length and total size. `remaining` bytes remain in its parent.
fn read_header(fields: &mut FieldReader, remaining: u64) -> Result<([u8; 4], u64, u64), Error> {
    let size = fields.read_uint(4)?;
    let name = (fields.read_uint(4)? as u32).to_be_bytes();
    let (header, size) = match size {
        0 => (8, remaining),
        1 => (16, fields.read_uint(8)?),
        _ => (8, size),
    };
    if size < header {
        return Err(Error::malformed("an MP4 box is smaller than its header"));
    }
    Ok((name, header, size))
}

/// Converts `ticks` to a duration, rounding up so that rounding adds no segment to an opening.
pub(super) fn ticks_to_duration(ticks: u64, timescale: u64) -> Result<Duration, Error> {
    if timescale == 0 {
        return Err(Error::malformed("a timescale in the MP4 is 0"));
    }
    let nanos = (u128::from(ticks) * 1_000_000_000).div_ceil(timescale.into());
    Ok(Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
}
