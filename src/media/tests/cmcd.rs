//! Tests of CMCD parsing.

use super::*;
use crate::media::cmcd::NextObjectHint;

fn parse_header(value: &str) -> CmcdData {
    CmcdData::from_headers([value.as_bytes()], &resolve_url("hd/1.m4s?token=a"))
}

fn parse_status(value: &str) -> PlaybackStatus {
    PlaybackStatus::from_headers([value.as_bytes()])
}

fn build_hint(reference: &str, range: Option<(u64, u64)>) -> NextObjectHint {
    let range = range.map(|(first, last)| ByteRange { first, last });
    NextObjectHint { url: resolve_url(reference), alternative_url: None, range }
}

#[test]
fn parses_double_encoded_v1_path_from_query() {
    let value = "bl%3D100%2Cnor%3D%22..%252Fsd%252F2.m4s%22%2Cnrr%3D%2210-19%22%2Csu";
    assert_eq!(
        CmcdData::from_headers([&CmcdData::decode_argument(value)[..]], &resolve_url("hd/1.m4s"))
            .next_objects,
        [NextObjectHint {
            alternative_url: Some(resolve_url("hd/sd/2.m4s")),
            ..build_hint("sd/2.m4s", Some((10, 19)))
        }]
    );
}

#[test]
fn parses_v2_object_list_and_startup_delay() {
    let headers: [&[u8]; 2] = [br#"nor=("a,b.m4s" "c.mp4";r="0-999")"#, b"msd=250, v=2"];
    let cmcd = CmcdData::from_headers(headers, &resolve_url("1.m4s"));
    assert_eq!(
        cmcd.next_objects,
        [build_hint("a,b.m4s", None), build_hint("c.mp4", Some((0, 999)))]
    );
    assert_eq!(cmcd.startup_delay, Some(Duration::from_millis(250)));
}

#[test]
fn resolves_same_origin_alternative_for_parent_relative_hint() {
    let get_urls = |value| Vec::from_iter(parse_header(value).next_objects[0].urls().cloned());
    assert_eq!(get_urls(r#"nor="..%2F2.m4s""#), [resolve_url("2.m4s"), resolve_url("hd/2.m4s")]);
    assert_eq!(get_urls(r#"nor="../http://other.test/a""#).len(), 1);
}

#[test]
fn ignores_malformed_key_and_parses_other_keys() {
    let cmcd = parse_header(r#"com.example-myKey=1,cid="x\",nor=\"y",,nor="2.m4s",msd="soon""#);
    assert_eq!(
        cmcd,
        CmcdData { next_objects: vec![build_hint("hd/2.m4s", None)], startup_delay: None }
    );
}

#[test]
fn drops_cross_origin_and_invalid_hints() {
    let values = [
        r#"nor="http://other.test/a""#,
        r#"nor="%2F%2Fother.test/a""#,
        r#"nor=("//origin.test:81/a" "\\\\other.test/a" "//user@origin.test/a" "file:///a")"#,
        r#"nor="a",nrr="9-1""#,
        "nor=7,msd=-1",
        "msd=999999999999",
    ];
    for value in values {
        assert_eq!(parse_header(value), CmcdData::default(), "{value}");
    }
}

#[test]
fn reports_stall_only_for_exact_bs_key() {
    for value in ["bs", "bl=0,bs,rtp=100", "rtp=100, bs", "bs=?1"] {
        assert!(parse_status(value).has_stalled, "{value}");
    }
    for value in ["", "b", "bs=?0", "bsa=2", "com.example-bs", r#"cid="a,bs,b""#] {
        assert!(!parse_status(value).has_stalled, "{value}");
    }
}

#[test]
fn accepts_only_valid_video_bitrate() {
    for (value, kilobits) in [
        ("br=3200", Some(3200)),
        ("br=3200,d=4004,ot=v,tb=6000", Some(3200)),
        ("ot=av, br=3200.5", Some(3200)),
        ("br=(128;a 3000;v),ot=av", Some(3000)),
        ("br=(3000)", Some(3000)),
        ("br=128,ot=a", None),
        ("br=(128.5;a)", None),
        ("br=0", None),
        ("br=-5", None),
        ("br=99999999999", None),
        ("br=fast", None),
        (r#"cid="a,br=5,b",tbr=7"#, None),
    ] {
        assert_eq!(parse_status(value).bitrate_kbps, kilobits, "{value}");
    }
}

#[test]
fn limits_hint_count_and_header_size() {
    let list = |count| format!("nor=({})", r#""a" "#.repeat(count));
    assert_eq!(parse_header(&list(100)).next_objects.len(), limits::MAX_CMCD_HINTS);
    assert_eq!(parse_header(&list(2000)), CmcdData::default());
}

#[test]
fn parses_open_ended_range_as_unbounded() {
    let range = parse_header(r#"nor="a",nrr="500-""#).next_objects[0].range.unwrap();
    assert!(range.first == 500 && range.last > 1 << 40);
}
