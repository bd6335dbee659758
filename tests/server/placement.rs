//! Placement plans, and convergence of the stores to them.

use std::time::Duration;

use crate::harness::*;

/// Starts playback of each title index in `demand`, round-robin over nodes, one thread per node.
fn play_titles(cluster: &Cluster, titles: &[Title], demand: &[usize]) {
    run_in_parallel(cluster.len(), |node| {
        let mut viewer = cluster[node].connect();
        for title in demand.iter().skip(node).step_by(cluster.len()) {
            titles[*title].start_playback(&mut viewer);
        }
    });
}

/// Returns a shuffled list with `views` occurrences of each title index in each of `groups`.
fn generate_demand(groups: &[(std::ops::Range<usize>, usize)], seed: u64) -> Vec<usize> {
    let repeated = |(titles, views): &(std::ops::Range<usize>, usize)| {
        titles.clone().cycle().take(titles.len() * views)
    };
    let mut demand: Vec<usize> = groups.iter().flat_map(repeated).collect();
    fastrand::Rng::with_seed(seed).shuffle(&mut demand);
    demand
}

/// Returns the planned and the cached copy count of each of `titles`.
fn count_copies(cluster: &Cluster, titles: &[Title]) -> Vec<(usize, usize)> {
    let placements: Vec<PlacementReport> = cluster.iter().map(Node::get_placement).collect();
    let count = |title: &Title| {
        let has_copy = |placement: &&PlacementReport| {
            placement
                .find_unit(&title.id())
                .is_some_and(|unit| unit.held && unit.nodes.contains(&placement.node))
        };
        (placements[0].count_copies(&title.id()), placements.iter().filter(has_copy).count())
    };
    titles.iter().map(count).collect()
}

#[test]
fn caches_catalog_of_twice_node_capacity_on_three_nodes() {
    const TITLE_COUNT: usize = 40;
    let origin = Origin::start();
    let titles = Title::publish_catalog(&origin, TITLE_COUNT, 60_000);
    for title in &titles {
        title.clone().publish_with_latency(&origin, Duration::from_millis(20));
    }
    let capacity = TITLE_COUNT as u64 * titles[0].opening_bytes() / 2;
    let cluster = Cluster::start(3, &Setup::new(&origin.url()).capacity(capacity).set("memory", 0));
    let disk_sampler = disk::UsageSampler::start(cluster.iter().map(Node::data_dir));
    let mut samples = ZipfSampler::new(TITLE_COUNT, 7);

    for _window in 0..3 {
        play_titles(&cluster, &titles, &samples.by_ref().take(150).collect::<Vec<_>>());
        cluster.replan();
    }

    cluster.assert_same_plan();
    let mut viewers: Vec<Connection> = cluster.iter().map(Node::connect).collect();
    let mut origin_start_count = 0;
    for (request_index, title) in samples.take(200).enumerate() {
        origin.take_log();
        titles[title].start_playback(&mut viewers[request_index % 3]);
        let is_media_fetch = |exchange: &LoggedExchange| {
            !exchange.request.path().ends_with(".mpd") && exchange.status != 304
        };
        origin_start_count += usize::from(origin.get_log().iter().any(is_media_fetch));
    }
    let peak = disk_sampler.into_peak_bytes();
    println!(
        "{origin_start_count} of 200 starts fetched media from the origin; peak bytes {peak} of {capacity}"
    );
    assert!(
        origin_start_count <= 10,
        "{origin_start_count} of 200 starts fetched media from the origin"
    );
    assert!((capacity / 2..=capacity).contains(&peak), "a store held {peak} of {capacity} bytes");
}

/// With `D = 4d` on three nodes, a first copy has 10 times the utility of a further copy. The
/// capacity is 12 copies: 2 hot titles on every node, and 6 warm titles on one node each.
fn assert_placement_converges(policy: &str) {
    const HOT_VIEW_COUNT: usize = 24;
    const WARM_VIEW_COUNT: usize = 3;
    let origin = Origin::start();
    let titles = Title::publish_catalog(&origin, 20, 64 * KIB - 1000);
    let setup = Setup::new(&origin.url())
        .flag("--policy", policy)
        .fixed_delays()
        .flag("--origin-delay", "2s")
        .set("memory", 0);
    let cluster = Cluster::start(3, &setup.capacity(1000 * KIB));
    let disk_sampler = disk::UsageSampler::start(cluster.iter().map(Node::data_dir));

    let phases = [(0..2, 2..8, 8..10), (10..12, 12..18, 18..20)];
    let mut reopt = 0.0;
    for (hot, warm, cold) in phases {
        let mut expected = vec![(0, 0); titles.len()];
        expected[hot.clone()].fill((3, 3));
        expected[warm.clone()].fill((1, 1));
        let converged_window = (0..20).find(|window| {
            let cold_views = usize::from(*window == 0);
            let groups = [
                (hot.clone(), HOT_VIEW_COUNT),
                (warm.clone(), WARM_VIEW_COUNT),
                (cold.clone(), cold_views),
            ];
            play_titles(&cluster, &titles, &generate_demand(&groups, *window));
            cluster.replan();
            cluster.assert_same_plan();
            count_copies(&cluster, &titles) == expected
        });
        assert_eq!(count_copies(&cluster, &titles), expected, "copies planned and held");

        origin.take_log();
        for node in cluster.iter() {
            assert_eq!(titles[hot.start].start_playback(&mut node.connect()), Source::Store);
            assert_ne!(titles[warm.start].start_playback(&mut node.connect()), Source::Origin);
        }
        origin.assert_no_requests();
        let moved_bytes = cluster.sum_metric("closer_bytes_total{purpose=reopt}") - reopt;
        println!(
            "{policy}: converged in {} windows, with {moved_bytes} reopt bytes",
            converged_window.unwrap() + 1
        );
        // `adaptive` may admit every copy on a miss, in which case `moved_bytes` is 0.
        assert!(moved_bytes > 0.0 || policy == "adaptive");
        reopt += moved_bytes;
    }
    assert!(disk_sampler.into_peak_bytes() <= 1000 * KIB);
}

#[test]
fn converges_to_demand_with_adaptive_policy() {
    assert_placement_converges("adaptive");
}

#[test]
fn converges_to_demand_with_paper_policy() {
    assert_placement_converges("paper");
}

#[test]
fn fetches_new_copy_from_sibling_and_counts_reopt_bytes() {
    let origin = Origin::start();
    let cluster = Cluster::start(3, &Setup::new(&origin.url()).fixed_delays());
    for (round, title) in (1..).zip(Title::publish_catalog(&origin, 2, 50_000)) {
        for _ in 0..10 {
            title.start_playback(&mut cluster[0].connect());
        }
        origin.take_log();

        cluster.replan();

        assert_eq!(count_copies(&cluster, std::slice::from_ref(&title)), [(3, 3)]);
        let moved_bytes = cluster.sum_metric("closer_bytes_total{source=sibling,purpose=reopt}");
        assert!(moved_bytes >= (round * title.opening_bytes()) as f64, "{moved_bytes}");
        assert_eq!(cluster.sum_metric("closer_bytes_total{source=origin,purpose=reopt}"), 0.0);
        for node in cluster.iter() {
            assert_eq!(title.start_playback(&mut node.connect()), Source::Store);
        }
        origin.assert_no_requests();
    }
}

#[test]
fn paper_policy_updates_full_store_only_at_window_end() {
    let origin = Origin::start();
    let titles = Title::publish_catalog(&origin, 2, 100_000);
    let setup = Setup::new(&origin.url()).flag("--policy", "paper").set("memory", 0);
    let cluster = Cluster::start(1, &setup.capacity(400_000));
    let mut viewer = cluster[0].connect();
    titles[0].start_playback(&mut viewer);
    cluster.replan();

    for _ in 0..20 {
        titles[1].start_playback(&mut viewer);
    }
    origin.take_log();
    assert_eq!(titles[0].start_playback(&mut viewer), Source::Store);
    origin.assert_no_requests();
    cluster.replan();

    assert_eq!(count_copies(&cluster, &titles), [(0, 0), (1, 1)]);
}

#[test]
fn paper_policy_never_evicts_planned_opening_for_later_segments() {
    let origin = Origin::start();
    let titles = Title::publish_catalog(&origin, 4, 60_000);
    let setup = Setup::new(&origin.url()).capacity(MIB).set("memory", 0).set("policy", "paper");
    let cluster = Cluster::start(1, &setup);
    play_titles(&cluster, &titles, &[0, 1, 2, 3]);
    cluster.replan();

    for (path, body) in
        (0..3).flat_map(|_| &titles).flat_map(|title| (4..=6).map(|number| title.segment(number)))
    {
        cluster[0].get(&path).assert_full_body(&body);
    }
    cluster.replan();

    assert_eq!(cluster[0].get_placement().units.len(), 4);
    origin.take_log();
    play_titles(&cluster, &titles, &[0, 1, 2, 3]);
    origin.assert_no_requests();
}

#[test]
fn prefers_title_with_higher_origin_latency_at_equal_popularity() {
    for slow_index in 0..2 {
        let origins = [Origin::start(), Origin::start()];
        let mut setup = Setup::new("").capacity(400_000).set("memory", 0);
        let mut titles = Vec::new();
        for (index, origin) in origins.iter().enumerate() {
            let latency = Duration::from_millis(if index == slow_index { 250 } else { 0 });
            setup = setup.config(&format!(
                "[[origins]]\nprefix = '/{index}'\nurl = '{}/{index}'",
                origin.url()
            ));
            titles.push(
                Title::new(&format!("/{index}/film"), 100_000)
                    .publish_with_latency(origin, latency),
            );
        }
        let cluster = Cluster::start(1, &setup);

        for _window in 0..2 {
            play_titles(
                &cluster,
                &titles,
                &[slow_index, 1 - slow_index, slow_index, 1 - slow_index],
            );
            cluster.replan();
        }

        let copies = count_copies(&cluster, &titles);
        assert_eq!((copies[slow_index], copies[1 - slow_index]), ((1, 1), (0, 0)));
    }
}

#[test]
fn closes_window_on_all_nodes_from_one_timer() {
    let origin = Origin::start();
    let setup = Setup::new(&origin.url());
    let cluster =
        Cluster::from_setups(vec![setup.clone().flag("--window", "200ms"), setup.clone(), setup]);
    let title = Title::new("/film", 9000).publish(&origin);
    title.start_playback(&mut cluster[2].connect());

    wait_until("all have one plan with the title in it", || {
        let placements: Vec<PlacementReport> = cluster.iter().map(Node::get_placement).collect();
        placements.iter().all(|placement| {
            placement.window >= 3
                && placement.digest == placements[0].digest
                && placement.count_copies(&title.id()) == 3
        })
    });
}
