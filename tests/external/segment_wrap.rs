//! A live stream from ffmpeg whose segment names wrap, behind an origin that sets no TTL.

use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use crate::harness::*;

const NAME_COUNT: u64 = 5;

/// Returns the sequence number and name of the newest segment in `playlist`.
fn parse_newest_segment(playlist: &str) -> Option<(u64, String)> {
    let first = playlist.lines().find_map(|line| line.strip_prefix("#EXT-X-MEDIA-SEQUENCE:"))?;
    let names = Vec::from_iter(playlist.lines().filter(|line| line.ends_with(".ts")));
    let name = (*names.last()?).to_owned();
    Some((first.parse::<u64>().ok()? + names.len() as u64 - 1, name))
}

fn start_encoder(directory: &Path) -> DaemonProcess {
    let arguments = format!(
        "-nostdin -v error -re -f lavfi -i testsrc2=size=160x90:rate=10:duration=60
         -c:v libx264 -preset ultrafast -tune zerolatency -g 5 -f segment -segment_time 0.5
         -segment_wrap {NAME_COUNT} -segment_list_size 3 -segment_list live.m3u8 %d.ts"
    );
    DaemonProcess::spawn(
        Command::new("ffmpeg").current_dir(directory).args(arguments.split_whitespace()),
    )
}

#[test]
fn serves_latest_content_when_segment_names_wrap() {
    let directory = tempfile::tempdir().unwrap();
    let (origin, root) = (Origin::start(), directory.path().to_owned());
    origin.set_handler("*", move |request| match fs::read(root.join(&request.path()[1..])) {
        Ok(bytes) => Reply::with_status(200).body(&Body::from_bytes(bytes)),
        Err(_) => Reply::with_status(404),
    });
    let setup = Setup::new(&origin.url());
    let (single, cluster) = (setup.clone().start(), Cluster::start(3, &setup));
    let _encoder = start_encoder(directory.path());
    let read_file = |name: &str| fs::read(directory.path().join(name)).unwrap();

    // Only the first node of the cluster receives playlist requests.
    let deployments = [vec![&single], Vec::from_iter(cluster.iter())];
    let mut checked: [Vec<u64>; 2] = Default::default();
    let deadline = Instant::now() + Duration::from_secs(50);
    while checked.iter().any(|sequences| sequences.len() < 3 * NAME_COUNT as usize) {
        assert!(Instant::now() < deadline, "only the segments {checked:?} were checked");
        sleep_until(Instant::now() + Duration::from_millis(50));
        for (nodes, checked) in deployments.iter().zip(&mut checked) {
            let newest = parse_newest_segment(&nodes[0].get("/live.m3u8").text());
            let Some((sequence, name)) = newest.filter(|it| !checked.contains(&it.0)) else {
                continue;
            };
            let expected = Body::from_bytes(read_file(&name));
            let responses = Vec::from_iter(nodes.iter().map(|node| node.get(&format!("/{name}"))));
            // On a busy machine, ffmpeg may have begun to overwrite the file meanwhile.
            let playlist = String::from_utf8(read_file("live.m3u8")).unwrap();
            if parse_newest_segment(&playlist).is_some_and(|it| it.0 < sequence + NAME_COUNT - 1) {
                responses.iter().for_each(|response| _ = response.assert_full_body(&expected));
                checked.push(sequence);
            }
        }
    }
}
