//! Seeded mutation of valid inputs: no parser may panic, and every result must be valid.
//!
//! For a longer run: `FUZZ_ROUNDS=1000000 FUZZ_SEED=7 cargo test --lib media::tests::fuzz`.

use fastrand::Rng;

use super::build::*;
use super::*;

const MANIFESTS: [&str; 5] = [
    r#"<?xml version="1.0" encoding="utf-8"?><MPD type="static" mediaPresentationDuration="PT1M3.5S">
    <BaseURL>a/</BaseURL><BaseURL>//b.test/</BaseURL><Period start="PT0S" duration="PT4S"><AdaptationSet>
    <SegmentTemplate timescale="10" presentationTimeOffset="5" startNumber="1" endNumber="9"
    initialization="$RepresentationID$" media="$Time$-$Number%03d$"><SegmentTimeline><S t="0" d="20" r="-1"/>
    <S t="60" d="10" r="3" n="4"/></SegmentTimeline></SegmentTemplate><Representation id="v" bandwidth="800"/>
    </AdaptationSet></Period><Period><AdaptationSet><Representation id="v"><SegmentList duration="2">
    <Initialization sourceURL="i" range="0-9"/><SegmentURL media="é&amp;" mediaRange="10-19"/></SegmentList>
    </Representation><Representation><BaseURL><![CDATA[f]]></BaseURL><SegmentBase indexRange="16-71"/>
    </Representation></AdaptationSet></Period></MPD>"#,
    r#"<MPD type="dynamic" maxSegmentDuration="PT2S"><Period><AdaptationSet><ContentProtection><Laurl>k</Laurl>
    </ContentProtection><Representation><SegmentTemplate duration="2" timescale="1" availabilityTimeOffset="1.5"
    availabilityTimeComplete="false" index="$Number$.i" media="$Number$"/></Representation></AdaptationSet></Period></MPD>"#,
    "#EXTM3U\n#EXT-X-TARGETDURATION:4\n#EXT-X-DEFINE:NAME=\"a\",VALUE=\"b\"\n#EXT-X-BITRATE:800\n\
    #EXT-X-MAP:URI=\"{$a}\",BYTERANGE=\"9@0\"\n#EXT-X-KEY:URI=\"k\"\n#EXTINF:2.5,\n#EXT-X-BYTERANGE:5@9\n\
    f1.ts\n#EXT-X-GAP\n#EXTINF:1,\ng\n#EXTINF:4,\nhttp://origin.test/f2.ts\n#EXT-X-ENDLIST\n",
    "#EXTM3U\n#EXT-X-PART-INF:PART-TARGET=0.5\n#EXTINF:2,\ns1.ts\n#EXT-X-PART:URI=\"p2.0.ts\"\n\
    #EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"p2.1.ts\"\n",
    "#EXTM3U\n#EXT-X-DEFINE:QUERYPARAM=\"t\"\n#EXT-X-MEDIA:TYPE=AUDIO,URI=\"a\"\n\
    #EXT-X-STREAM-INF:BANDWIDTH=800,CODECS=\"mp4a.40,avc1\"\nv.m3u8\n",
];
const HINTS: &str = r#"msd=20,nor=("a" "b";r="0-9"),nor="..%2Fc",nrr="5-""#;
const NUMBERS: [&str; 10] = [
    "0",
    "1",
    "-1",
    "0.000000001",
    "1e308",
    "4294967296",
    "1125899906842623",
    "9223372036854775807",
    "18446744073709551615",
    "18446744073709551614",
];
const WORDS: [u32; 8] = [0, 1, 7, 8, 1 << 24, NESTED_INDEX_FLAG | 44, i32::MAX as u32, u32::MAX];

/// Calls `check` on mutants of `seeds`. `check` returns whether its input was accepted.
fn run_fuzzer(seeds: &[Vec<u8>], check: fn(&[u8]) -> bool) {
    let read_env_var = |name, default_value| {
        std::env::var(name).map_or(default_value, |value| value.parse().unwrap())
    };
    let (rounds, mut random) =
        (read_env_var("FUZZ_ROUNDS", 3000), Rng::with_seed(read_env_var("FUZZ_SEED", 1)));
    assert!(seeds.iter().all(|seed| check(seed)));
    let mut accepted = 0;
    for _ in 0..rounds {
        let mut input = random.choice(seeds).unwrap().clone();
        for _ in 0..random.usize(1..5) {
            mutate_input(&mut input, random.choice(seeds).unwrap(), &mut random);
        }
        match std::panic::catch_unwind(|| check(&input)) {
            Ok(was_accepted) => accepted += u64::from(was_accepted),
            Err(_) => panic!("on input b\"{}\"", input.escape_ascii()),
        }
    }
    assert!(accepted > rounds / 20, "only {accepted} of {rounds} mutants were accepted");
}

fn mutate_input(input: &mut Vec<u8>, other: &[u8], random: &mut Rng) {
    let offset = random.usize(..=input.len());
    let clamp_end = |len: usize| (offset + len).min(input.len());
    let (range, new) = match random.u8(..8) {
        0 => (offset..clamp_end(1), vec![random.u8(..)]),
        1 => (offset..clamp_end(random.usize(..40)), Vec::new()),
        2 => {
            let rest = other.iter().skip(random.usize(..other.len()));
            (offset..offset, rest.take(random.usize(..80)).copied().collect())
        }
        _ if other.contains(&0) => {
            (offset / 4 * 4..clamp_end(4) / 4 * 4, encode_words(&[random.choice(WORDS).unwrap()]))
        }
        _ => {
            let first = offset + input[offset..].iter().take_while(|b| !b.is_ascii_digit()).count();
            let digits = input[first..].iter().take_while(|b| b.is_ascii_digit()).count();
            (first..first + digits, random.choice(NUMBERS).unwrap().into())
        }
    };
    input.splice(range, new);
}

#[test]
fn mutated_manifests_parse_to_valid_openings_or_error() {
    run_fuzzer(&MANIFESTS.map(Vec::from), |input| {
        sniff_format(input);
        super::rewrite_urls(input, "http://origin.test", "");
        let Ok(manifest) = try_parse_manifest(input) else { return false };
        assert!(
            manifest
                .live
                .is_none_or(|live| !live.segment.is_zero() && manifest.renditions.is_empty())
        );
        for part in manifest.renditions.iter().flat_map(|rendition| &rendition.parts) {
            assert!(part.size > 0 && part.range.is_none_or(|range| range.len() == part.size));
        }
        true
    });
}

#[test]
fn mutated_media_probes_to_in_bounds_ranges_or_error() {
    let seeds = [
        [build_ftyp(), build_mdat(608), build_box("moov", &[&build_track(&[24, 224, 424], 100)])]
            .concat(),
        [build_init_segment(), build_fragment(64).repeat(4)].concat(),
        [
            build_init_segment(),
            build_sidx(&[NESTED_INDEX_FLAG | 108, 64]),
            build_sidx(&[64]),
            build_fragment(64).repeat(2),
        ]
        .concat(),
        build_webm(),
    ];
    run_fuzzer(&seeds, |file| {
        let Ok((parts, ..)) = run_probe(create_probe(), file) else {
            return false;
        };
        assert!(parts.iter().all(|part| part.range.unwrap().last < file.len() as u64));
        true
    });
}

#[test]
fn mutated_cmcd_hints_resolve_to_same_origin() {
    let seeds = [HINTS.into(), HINTS.replace(r#",nor="..%2Fc""#, "").into()];
    run_fuzzer(&seeds, |input| {
        let header = CmcdData::decode_argument(&String::from_utf8_lossy(input));
        let hints = CmcdData::from_headers([&header[..]], &resolve_url("a")).next_objects;
        assert!(hints.iter().all(|hint| hint.url.as_str().starts_with("http://origin.test/")));
        !hints.is_empty()
    });
}
