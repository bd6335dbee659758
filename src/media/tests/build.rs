//! Builders of small MP4 and WebM test files. Each sample, fragment and cluster lasts 2 s.

pub(super) fn build_box(name: &str, body: &[&[u8]]) -> Vec<u8> {
    let body = body.concat();
    [&encode_words(&[body.len() as u32 + 8]), name.as_bytes(), &body].concat()
}

pub(super) fn encode_words(values: &[u32]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn build_full_box(name: &str, values: &[u32]) -> Vec<u8> {
    build_box(name, &[&encode_words(&[0]), &encode_words(values)])
}

/// Builds a 16-byte `ftyp` box.
pub(super) fn build_ftyp() -> Vec<u8> {
    build_box("ftyp", &[b"isom", &[0; 4]])
}

pub(super) fn build_mdat(total_size: u32) -> Vec<u8> {
    build_box("mdat", &[&vec![0xaa; total_size as usize - 8]])
}

/// Builds a `trak` box with one chunk of two `size`-byte samples at each of `offsets`.
pub(super) fn build_track(offsets: &[u32], size: u32) -> Vec<u8> {
    let (chunks, samples) = (offsets.len() as u32, 2 * offsets.len() as u32);
    let tables = [
        build_full_box("stts", &[1, samples, 2000]),
        build_full_box("stsc", &[1, 1, 2, 1]),
        build_full_box("stsz", &[&[0, samples], &vec![size; samples as usize][..]].concat()),
        build_full_box("stco", &[&[chunks], offsets].concat()),
    ];
    let minf = build_box("minf", &[&build_box("stbl", &[&tables.concat()])]);
    let mdia = build_box("mdia", &[&build_full_box("mdhd", &[0, 0, 1000, 0]), &minf]);
    build_box("trak", &[&build_full_box("tkhd", &[0, 0, 1]), &mdia])
}

/// Builds an init segment: an `ftyp` box and a `moov` box with no samples.
pub(super) fn build_init_segment() -> Vec<u8> {
    let mvex = build_box("mvex", &[&build_full_box("trex", &[1, 1, 1000, 0, 0])]);
    [build_ftyp(), build_box("moov", &[&build_track(&[], 0), &mvex])].concat()
}

/// Builds a `moof` box and its `mdat` box, with a total length of `size` bytes.
pub(super) fn build_fragment(size: u32) -> Vec<u8> {
    let moof = build_box(
        "moof",
        &[&build_box("traf", &[&build_full_box("tfhd", &[1]), &build_full_box("trun", &[2])])],
    );
    [moof.clone(), build_mdat(size - moof.len() as u32)].concat()
}

/// The flag on a `sidx` entry that refers to another index.
pub(super) const NESTED_INDEX_FLAG: u32 = 1 << 31;

/// Builds a `sidx` box of 32 bytes, plus 12 bytes per entry of `sizes`.
pub(super) fn build_sidx(sizes: &[u32]) -> Vec<u8> {
    let entries = sizes.iter().flat_map(|&size| [size, 2000, 0]);
    build_full_box(
        "sidx",
        &[1, 1000, 0, 0, sizes.len() as u32].into_iter().chain(entries).collect::<Vec<_>>(),
    )
}

fn build_ebml_element(id: u32, body: &[&[u8]]) -> Vec<u8> {
    let (id, body) = (id.to_be_bytes().into_iter().skip_while(|&byte| byte == 0), body.concat());
    id.chain(encode_words(&[body.len() as u32 | 1 << 28])).chain(body).collect()
}

/// Builds a WebM file with a 47-byte header, five 100-byte clusters and the Cues.
pub(super) fn build_webm() -> Vec<u8> {
    const SEEK_HEAD_BYTES: u32 = 31;
    let build_uint = |id, value| build_ebml_element(id, &[&encode_words(&[value])]);
    let seek = [build_uint(0x53ab, 0x1c53_bb6b), build_ebml_element(0x53ac, &[&[2, 19]])];
    let seek_head =
        build_ebml_element(0x114d_9b74, &[&[0x4d, 0xbb, 0x80 | 18], &seek.concat(), &[0xec, 0x80]]);
    assert_eq!(seek_head.len(), SEEK_HEAD_BYTES as usize);
    let clusters = build_ebml_element(0x1f43_b675, &[&[0; 92]]).repeat(5);
    let point = |n: u32| {
        let position = build_ebml_element(0xb7, &[&build_uint(0xf1, SEEK_HEAD_BYTES + 100 * n)]);
        build_ebml_element(0xbb, &[&build_uint(0xb3, 2000 * n), &position])
    };
    let cues = build_ebml_element(0x1c53_bb6b, &[&(0..5).flat_map(point).collect::<Vec<_>>()]);
    [
        build_ebml_element(0x1a45_dfa3, &[]),
        build_ebml_element(0x1853_8067, &[&seek_head, &clusters, &cues]),
    ]
    .concat()
}
