//! Disk, memory and thread usage of seeks in a cached MP4 file.

use std::collections::BTreeSet;

use crate::harness::*;

/// The number of samples in the MP4 file, each with a duration of 1 s.
const SAMPLE_COUNT: u32 = 300;
const SAMPLE_BYTES: u32 = 120_000;
const VIEWER_COUNT: usize = 8;
const SEEKS_PER_VIEWER: usize = 20;
const RANGE_BYTES: u64 = 2 * MIB;

fn encode_box(name: &str, content: &[u8]) -> Vec<u8> {
    [&(content.len() as u32 + 8).to_be_bytes(), name.as_bytes(), content].concat()
}

/// Encodes a full box with version 0, no flags and 32-bit `fields`.
fn encode_full_box(name: &str, fields: &[u32]) -> Vec<u8> {
    encode_box(name, &Vec::from_iter([0].iter().chain(fields).flat_map(|it| it.to_be_bytes())))
}

fn build_mp4() -> Body {
    let header = encode_box("ftyp", b"isom\0\0\0\0isom");
    let offsets = (0..SAMPLE_COUNT).map(|index| header.len() as u32 + 8 + index * SAMPLE_BYTES);
    let tables = [
        encode_full_box("stsd", &[0]),
        encode_full_box("stts", &[1, SAMPLE_COUNT, 1000]),
        encode_full_box("stsc", &[1, 1, 1, 1]),
        encode_full_box("stsz", &[SAMPLE_BYTES, SAMPLE_COUNT]),
        encode_full_box("stco", &Vec::from_iter([SAMPLE_COUNT].into_iter().chain(offsets))),
    ];
    let media = [
        encode_full_box("mdhd", &[0, 0, 1000, SAMPLE_COUNT * 1000, 0]),
        encode_full_box("hdlr", &[0, u32::from_be_bytes(*b"vide"), 0, 0, 0, 0]),
        encode_box("minf", &encode_box("stbl", &tables.concat())),
    ];
    let moov = encode_box("moov", &encode_box("trak", &encode_box("mdia", &media.concat())));
    let samples = Body::from_seed("samples", (SAMPLE_COUNT * SAMPLE_BYTES).into()).to_vec();
    Body::from_bytes([header, encode_box("mdat", &samples), moov].concat())
}

/// Viewers connect to the first node. Each later node has the capacity to be every object's home.
fn assert_seeks_rewrite_no_blocks(capacities: &[u64]) {
    let (origin, body) = (Origin::start(), build_mp4());
    let setups = capacities.iter().map(|capacity| Setup::new(&origin.url()).capacity(*capacity));
    let cluster = Cluster::from_setups(setups.collect());
    let home = cluster.last().unwrap();
    origin.set_reply("/film.mp4", Reply::ok(&body));
    home.get("/film.mp4").assert_full_body(&body);
    cluster.replan();
    // A restart drops the claims on later segments, so each seek claims part of a stored block.
    crate::restart_node(&cluster, cluster.len() - 1);
    cluster.replan();
    let list_blocks = || BTreeSet::from_iter(disk::list_files(&home.data_dir().join("blocks")));
    let (blocks_before, memory_before) =
        (wait_for_stable_value(list_blocks), home.read_memory_bytes("VmHWM"));
    origin.take_log();

    run_in_parallel(VIEWER_COUNT, |viewer| {
        let (mut connection, mut rng) =
            (cluster[0].connect(), fastrand::Rng::with_seed(viewer as u64));
        for _ in 0..SEEKS_PER_VIEWER {
            let first = rng.u64(..body.size() - RANGE_BYTES);
            let last = first + RANGE_BYTES - 1;
            let request = get("/film.mp4").range(first, last).header("User-Agent", viewer);
            connection.send(&request).unwrap().assert_range(&body, first, last);
        }
    });

    assert!(home.get_metric("closer_later_bytes_held") > 0.0);
    // `Node::read_memory_bytes` multiplies every value by 1,024, including `Threads`.
    let (growth, thread_count) =
        (home.read_memory_bytes("VmHWM") - memory_before, home.read_memory_bytes("Threads") / KIB);
    let new_bytes: u64 =
        wait_for_stable_value(list_blocks).difference(&blocks_before).map(|(_, size)| size).sum();
    assert!(
        new_bytes == 0 && growth < 32 * MIB && thread_count < 32,
        "{new_bytes} bytes of new blocks, {growth} more bytes of memory, {thread_count} threads"
    );
    origin.assert_no_requests();
}

#[test]
fn seeks_do_not_rewrite_blocks_on_single_node() {
    assert_seeks_rewrite_no_blocks(&[1024 * MIB]);
}

#[test]
fn seeks_do_not_rewrite_blocks_through_sibling() {
    assert_seeks_rewrite_no_blocks(&[64 * MIB, 1 << 42]);
}
