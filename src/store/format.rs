//! The block file format. `docs/internals/store.md` has the layout; a change needs a new format
//! version.
//!
//! A file is a preamble, two slots for the object's head, and the body. The first slot is never
//! rewritten. A revalidation overwrites the second, so a torn write loses only that revalidation.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use serde::{Deserialize, Serialize, Serializer};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_64, xxh3_64_with_seed};

use crate::http::cors::CorsHeaders;
use crate::http::{
    BodyVersion, Freshness, Head, Key, QueryReflection, SharingScope, Span, Variant,
};

const MAGIC: &[u8; 8] = b"closer\0b";
pub(super) const PREAMBLE_BYTES: usize = 48;
/// The size of a header slot's prefix: the record's length and checksum.
const SLOT_HEADER_BYTES: usize = 12;
/// Spare bytes per header slot, so that a larger revalidated `Head` still fits.
const SLOT_PADDING_BYTES: usize = 96;
const MAX_SLOT_BYTES: usize = 1 << 20;
/// The maximum body size of one block file.
pub(crate) const MAX_BLOCK_BYTES: u64 = 4 << 20;

/// The offsets and the body checksum of a block file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct BlockLayout {
    slot_bytes: usize,
    /// The object's byte range that the file contains.
    pub span: Span,
    pub checksum: u64,
}

/// The on-disk representation of a [`Head`].
#[derive(Serialize, Deserialize)]
pub(super) struct HeadRecord<'a> {
    pub name: &'a str,
    origin: u64,
    status: u16,
    #[serde(borrow)]
    headers: Vec<(&'a str, HeaderBytes<'a>)>,
    #[serde(borrow)]
    cors: Vec<(&'a str, HeaderBytes<'a>)>,
    site: u128,
    universal: bool,
    pub length: Option<u64>,
    pub version: BodyVersion,
    pub variant: Variant,
    pub freshness: Freshness,
    sharing: SharingScope,
    /// Encoded after the record, so that earlier releases ignore it.
    #[serde(skip)]
    reflection: Option<QueryReflection>,
}

/// An HTTP header value serialized in bulk; `&[u8]` has the same encoding but is written per byte.
#[derive(Deserialize)]
struct HeaderBytes<'a>(&'a [u8]);

impl Serialize for HeaderBytes<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl BlockLayout {
    /// Encodes everything before the body of a new file. `None` if `head` is too large.
    pub fn encode_prefix(head: &Head, span: &Span, body: &[Bytes]) -> Option<Vec<u8>> {
        let mut hasher = Xxh3Default::new();
        body.iter().for_each(|chunk| hasher.update(chunk));
        let record = HeadRecord::encode(head)?;
        let layout = Self {
            slot_bytes: SLOT_HEADER_BYTES + record.len() + SLOT_PADDING_BYTES,
            span: span.clone(),
            checksum: hasher.digest(),
        };
        let mut prefix = Vec::with_capacity(layout.body_offset());
        prefix.extend(MAGIC);
        for word in [layout.slot_bytes as u64, span.start, span.end, layout.checksum] {
            prefix.extend(word.to_le_bytes());
        }
        prefix.extend(xxh3_64(&prefix).to_le_bytes());
        prefix.extend(layout.encode_slot(&record)?);
        prefix.resize(layout.body_offset(), 0);
        (layout.slot_bytes <= MAX_SLOT_BYTES).then_some(prefix)
    }

    pub fn parse(file: &[u8]) -> Option<Self> {
        let preamble = file.get(..PREAMBLE_BYTES)?;
        let word = |at: usize| Some(u64::from_le_bytes(*preamble[at * 8..].first_chunk()?));
        let layout = Self {
            slot_bytes: usize::try_from(word(1)?).ok()?,
            span: word(2)?..word(3)?,
            checksum: word(4)?,
        };
        let is_valid = preamble.starts_with(MAGIC)
            && word(5)? == xxh3_64(&preamble[..PREAMBLE_BYTES - 8])
            && layout.slot_bytes <= MAX_SLOT_BYTES
            && layout.span.end.checked_sub(layout.span.start)? <= MAX_BLOCK_BYTES;
        is_valid.then_some(layout)
    }

    pub fn body_offset(&self) -> usize {
        PREAMBLE_BYTES + 2 * self.slot_bytes
    }

    pub fn file_size(&self) -> u64 {
        self.body_offset() as u64 + (self.span.end - self.span.start)
    }

    /// Decodes the newest `HeadRecord` in `prefix` that has a valid checksum.
    pub fn decode_record<'a>(&self, prefix: &'a [u8]) -> Option<HeadRecord<'a>> {
        let read = |slot: usize| {
            let bytes =
                prefix.get(PREAMBLE_BYTES + slot * self.slot_bytes..)?.get(..self.slot_bytes)?;
            let (length, tail) = bytes.split_first_chunk()?;
            let (checksum, tail) = tail.split_first_chunk()?;
            let record = tail.get(..u32::from_le_bytes(*length) as usize)?;
            let is_valid =
                u64::from_le_bytes(*checksum) == xxh3_64_with_seed(record, self.checksum);
            let (record, tail) = is_valid.then(|| postcard::take_from_bytes(record).ok())??;
            let reflection =
                if tail.is_empty() { None } else { Some(postcard::from_bytes(tail).ok()?) };
            Some(HeadRecord { reflection, ..record })
        };
        read(1).or_else(|| read(0))
    }

    /// The file offset and encoded slot for a revalidated `head`; `None` if it exceeds the slot.
    pub fn encode_head_update(&self, head: &Head) -> Option<(u64, Vec<u8>)> {
        let slot = self.encode_slot(&HeadRecord::encode(head)?)?;
        Some(((PREAMBLE_BYTES + self.slot_bytes) as u64, slot))
    }

    fn encode_slot(&self, record: &[u8]) -> Option<Vec<u8>> {
        let checksum = xxh3_64_with_seed(record, self.checksum);
        let slot =
            [&(record.len() as u32).to_le_bytes()[..], &checksum.to_le_bytes(), record].concat();
        (slot.len() <= self.slot_bytes).then_some(slot)
    }
}

impl HeadRecord<'_> {
    fn encode(head: &Head) -> Option<Vec<u8>> {
        let record = HeadRecord {
            name: &head.name,
            origin: mask_origin_id(head.origin, &head.reflection),
            status: head.status.as_u16(),
            headers: borrow_headers(head.headers.iter()),
            cors: borrow_headers(head.cors.headers.iter().map(|(name, value)| (name, value))),
            site: head.cors.site_hash,
            universal: head.cors.is_wildcard,
            length: head.length,
            version: head.version,
            variant: head.variant.clone(),
            freshness: head.freshness,
            sharing: head.sharing,
            reflection: None,
        };
        let mut bytes = Vec::with_capacity(512);
        postcard::to_extend(&(record, &head.reflection), &mut bytes).ok()?;
        Some(bytes)
    }

    pub fn into_head(self) -> Option<Head> {
        let header = |(name, HeaderBytes(value)): &(&str, HeaderBytes)| {
            let name = HeaderName::from_bytes(name.as_bytes()).ok()?;
            Some((name, HeaderValue::from_bytes(value).ok()?))
        };
        let mut headers = HeaderMap::with_capacity(self.headers.len());
        for pair in &self.headers {
            let (name, value) = header(pair)?;
            headers.append(name, value);
        }
        let cors = self.cors.iter().map(header).collect::<Option<_>>()?;
        let reflection = self.reflection.unwrap_or(QueryReflection::Unchecked);
        Some(Head {
            name: Arc::from(self.name),
            key: Key::from_name(self.name),
            origin: mask_origin_id(self.origin, &reflection),
            status: StatusCode::from_u16(self.status).ok()?,
            headers,
            cors: CorsHeaders { site_hash: self.site, headers: cors, is_wildcard: self.universal },
            length: self.length,
            version: self.version,
            variant: self.variant,
            freshness: self.freshness,
            sharing: self.sharing,
            reflection,
        })
    }
}

fn borrow_headers<'a>(
    headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>,
) -> Vec<(&'a str, HeaderBytes<'a>)> {
    headers.map(|(name, value)| (name.as_str(), HeaderBytes(value.as_bytes()))).collect()
}

/// Inverts the bits of `origin` if the body has token placeholders, so that an older release, which
/// would serve them unreplaced, attributes the object to a different origin.
fn mask_origin_id(origin: u64, reflection: &QueryReflection) -> u64 {
    if reflection.placeholders().is_empty() { origin } else { !origin }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn build_head_and_prefix() -> (Head, Vec<u8>) {
        let pairs = [("etag", "\"1\""), ("vary", "Foo"), ("access-control-allow-origin", "*")];
        let head = Head::new_for_test("/a.m4s", 10, &pairs);
        let prefix =
            BlockLayout::encode_prefix(&head, &(5..10), &[Bytes::from_static(b"world")]).unwrap();
        (head, prefix)
    }

    fn decode_head(prefix: &[u8]) -> Option<Head> {
        BlockLayout::parse(prefix)?.decode_record(prefix)?.into_head()
    }

    #[test]
    fn never_decodes_different_head_after_byte_corruption() {
        let (head, prefix) = build_head_and_prefix();
        assert_eq!(decode_head(&prefix).as_ref(), Some(&head));
        for at in 0..prefix.len() {
            let mut corrupted = prefix.clone();
            corrupted[at] ^= 0x10;
            assert!(decode_head(&corrupted).is_none_or(|read| read == head), "byte {at}");
        }
    }

    #[test]
    fn falls_back_to_first_head_slot_after_torn_update() {
        let (head, prefix) = build_head_and_prefix();
        let mut newer = head.clone();
        newer.freshness.expires += 1000;
        let (offset, update) =
            BlockLayout::parse(&prefix).unwrap().encode_head_update(&newer).unwrap();
        for (written, expected) in [(update.len() / 2, &head), (update.len(), &newer)] {
            let mut file = prefix.clone();
            file[offset as usize..][..written].copy_from_slice(&update[..written]);
            assert_eq!(decode_head(&file).as_ref(), Some(expected));
        }
    }
}
