//! Synthetic progressive MP4 files, with one video track whose samples each last 1 s.

use super::Body;

/// The parameters of a synthetic MP4 file.
#[derive(Clone, Copy)]
pub struct Mp4Spec {
    /// The number of samples, and so the duration in seconds.
    pub sample_count: u32,
    /// The size of each sample in bytes.
    pub sample_bytes: u32,
}

impl Mp4Spec {
    /// Builds the file, with `moov` before `mdat` if `is_moov_first`.
    pub fn build(self, is_moov_first: bool) -> Body {
        let ftyp = build_box("ftyp", b"isom\0\0\0\0isom");
        let media_bytes = u64::from(self.sample_count) * u64::from(self.sample_bytes);
        let mdat = build_box("mdat", &Body::from_seed("samples", media_bytes).to_vec());
        let first_offset = ftyp.len() + 8 + if is_moov_first { self.moov_bytes() } else { 0 };
        let moov = self.build_moov(first_offset as u32);
        Body::from_bytes(
            if is_moov_first { [ftyp, moov, mdat] } else { [ftyp, mdat, moov] }.concat(),
        )
    }

    /// The size of the `moov` box in bytes.
    pub fn moov_bytes(self) -> usize {
        self.build_moov(0).len()
    }

    /// Builds the `moov` box, for samples that begin at `first_offset`.
    pub fn build_moov(self, first_offset: u32) -> Vec<u8> {
        let Self { sample_count, sample_bytes } = self;
        let offsets = (0..sample_count).map(|sample| first_offset + sample * sample_bytes);
        let tables = [
            build_table("stsd", &[0]),
            build_table("stts", &[1, sample_count, 1000]),
            build_table("stsc", &[1, 1, 1, 1]),
            build_table("stsz", &[sample_bytes, sample_count]),
            build_table("stco", &Vec::from_iter([sample_count].into_iter().chain(offsets))),
        ];
        let media = [
            build_table("mdhd", &[0, 0, 1000, sample_count * 1000, 0]),
            build_table("hdlr", &[0, u32::from_be_bytes(*b"vide"), 0, 0, 0, 0]),
            build_box("minf", &build_box("stbl", &tables.concat())),
        ];
        build_box("moov", &build_box("trak", &build_box("mdia", &media.concat())))
    }
}

/// Encodes a box of type `name` with the payload `content`.
pub fn build_box(name: &str, content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32 + 8).to_be_bytes(), name.as_bytes(), content].concat()
}

/// Encodes a full box with version 0, no flags and 32-bit `fields`.
fn build_table(name: &str, fields: &[u32]) -> Vec<u8> {
    let fields = [&[0], fields].concat();
    build_box(name, &Vec::from_iter(fields.iter().flat_map(|field| field.to_be_bytes())))
}
