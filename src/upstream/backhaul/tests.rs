use super::link::LinkEstimator;
use super::report::{CapacitySample, LinkEstimate, LinkReport, LinkUsage};
use super::transfer::MeteredTransfer;

const MBIT: u64 = 1_000_000;
const SECOND: u64 = 1_000_000;
const PACKET_BYTES: u64 = 1500;

#[derive(Default)]
struct SimulatedLink {
    link: LinkEstimator,
    now: u64,
}

impl SimulatedLink {
    fn start_transfer(&mut self, title: u64, is_ready: bool, latency: u64) -> MeteredTransfer {
        self.now += latency;
        MeteredTransfer::new(title, is_ready, self.now - latency, self.now)
    }

    /// Runs `transfers` of `bytes` each, interleaved round-robin at `rate` bit/s in total.
    fn run_transfers(&mut self, mut transfers: Vec<MeteredTransfer>, bytes: u64, rate: u64) {
        transfers
            .iter_mut()
            .for_each(|transfer| transfer.record_wait_start(&mut self.link, self.now));
        for _ in 0..bytes / PACKET_BYTES {
            for transfer in &mut transfers {
                self.now += PACKET_BYTES * 8 * SECOND / rate;
                transfer.record_bytes(&mut self.link, PACKET_BYTES, self.now);
                transfer.record_wait_start(&mut self.link, self.now);
            }
        }
        transfers.iter_mut().for_each(|transfer| transfer.finish(&mut self.link, self.now));
    }

    fn fetch_titles(&mut self, titles: &[u64], bytes: u64, rate: u64) {
        let transfers =
            titles.iter().map(|title| self.start_transfer(*title, true, 80_000)).collect();
        self.run_transfers(transfers, bytes, rate);
    }

    fn compute_estimate(&mut self) -> Option<LinkEstimate> {
        LinkEstimate::from_reports(&[self.link.build_report(0, self.now)])
    }
}

#[track_caller]
fn assert_rate_near(rate: u64, expected: u64) {
    assert!(rate.abs_diff(expected) <= expected / 10, "{rate} is not near {expected}");
}

#[test]
fn measures_slow_link_from_one_opening_and_sums_concurrent_transfers() {
    for titles in [&[1][..], &[1, 2, 3, 4]] {
        let mut simulation = SimulatedLink::default();
        simulation.fetch_titles(titles, 600_000, 2 * MBIT);
        simulation.now += 10 * SECOND;
        let estimate = simulation.compute_estimate().unwrap();
        assert_rate_near(estimate.capacity, 2 * MBIT);
        assert_rate_near(estimate.spare, 2 * MBIT);
    }
}

#[test]
fn reports_no_spare_bandwidth_but_full_share_for_saturating_viewer() {
    let mut simulation = SimulatedLink::default();
    simulation.fetch_titles(&[1, 1], 3_000_000, 2 * MBIT);
    let estimate = simulation.compute_estimate().unwrap();
    assert!(estimate.spare < MBIT / 10, "{estimate:?}");
    assert_rate_near(estimate.share, 2 * MBIT);

    simulation.fetch_titles(&[1, 2, 3, 4], 3_000_000, 2 * MBIT);
    assert_rate_near(simulation.compute_estimate().unwrap().share, MBIT / 2);
}

#[test]
fn estimates_capacity_from_bursty_reads() {
    let (mut simulation, mut random) = (SimulatedLink::default(), fastrand::Rng::with_seed(1));
    let mut transfer = simulation.start_transfer(1, true, 80_000);
    for _ in 0..20 {
        let packets = random.u64(1..150);
        for packet in 0..packets {
            transfer.record_wait_start(&mut simulation.link, simulation.now);
            simulation.now +=
                if packet == 0 { packets * PACKET_BYTES * 8 * SECOND / (2 * MBIT) } else { 10 };
            transfer.record_bytes(&mut simulation.link, PACKET_BYTES, simulation.now);
        }
    }
    simulation.now += 10 * SECOND;
    assert_rate_near(simulation.compute_estimate().unwrap().capacity, 2 * MBIT);
}

#[test]
fn excludes_live_stream_from_capacity_estimate() {
    let mut simulation = SimulatedLink::default();
    let live = simulation.start_transfer(1, false, 1000);
    simulation.run_transfers(vec![live], 3_000_000, MBIT);
    assert_eq!(simulation.compute_estimate(), None);
}

#[test]
fn excludes_latency_and_slow_start_from_capacity_estimate() {
    let mut simulation = SimulatedLink::default();
    for flights in (1..=5).cycle().take(200) {
        let mut transfer = simulation.start_transfer(1, true, 300_000);
        for flight in 0..flights {
            transfer.record_wait_start(&mut simulation.link, simulation.now);
            simulation.now += if flight == 0 { 0 } else { 300_000 };
            transfer.record_bytes(&mut simulation.link, 14_000 << flight, simulation.now);
        }
        transfer.finish(&mut simulation.link, simulation.now);
    }
    assert_eq!(simulation.compute_estimate(), None);
}

#[test]
fn excludes_slow_reader_from_capacity_estimate() {
    let mut simulation = SimulatedLink::default();
    simulation.fetch_titles(&[1], 600_000, 2 * MBIT);
    let mut slow = simulation.start_transfer(1, true, 1000);
    for _ in 0..1000 {
        slow.record_wait_start(&mut simulation.link, simulation.now);
        simulation.now += 2000;
        slow.record_bytes(&mut simulation.link, 4000, simulation.now);
        simulation.now += 60_000;
    }
    slow.finish(&mut simulation.link, simulation.now);
    assert_rate_near(simulation.compute_estimate().unwrap().capacity, 2 * MBIT);
}

#[test]
fn excludes_stalled_origin_from_capacity_estimate() {
    let mut simulation = SimulatedLink::default();
    let mut transfer = simulation.start_transfer(1, true, 0);
    for _ in 0..10 {
        transfer.record_wait_start(&mut simulation.link, simulation.now);
        simulation.now += 5 * SECOND;
        transfer.record_bytes(&mut simulation.link, 100_000, simulation.now);
    }
    assert_eq!(simulation.compute_estimate(), None);
}

#[test]
fn converges_after_capacity_increase_and_decrease() {
    let mut simulation = SimulatedLink::default();
    simulation.fetch_titles(&[1], 3_000_000, 2 * MBIT);
    simulation.fetch_titles(&[1], 200_000, 1000 * MBIT);
    simulation.now += 10 * SECOND;
    assert!(simulation.compute_estimate().unwrap().share > 15 * MBIT);

    simulation.fetch_titles(&[1], 3_000_000, 2 * MBIT);
    assert_rate_near(simulation.compute_estimate().unwrap().share, 2 * MBIT);
}

fn build_report(rate: u64, age_ms: u64, usage: LinkUsage) -> LinkReport {
    LinkReport { origin: 0, capacity: Some(CapacitySample { rate, age_ms }), usage }
}

#[test]
fn reports_spare_bandwidth_on_fast_link_under_constant_load() {
    let usage =
        LinkUsage { total: 300 * MBIT, busiest: 6 * MBIT, streams: 100, fastest: 40 * MBIT };
    let estimate = LinkEstimate::from_reports(&[build_report(300 * MBIT, 0, usage)]).unwrap();
    assert_eq!((estimate.share, estimate.spare), (40 * MBIT, 34 * MBIT));
}

#[test]
fn sums_sibling_usage_and_ignores_stale_samples() {
    let capacity =
        |reports: &[LinkReport]| LinkEstimate::from_reports(reports).map(|it| it.capacity / MBIT);
    let (idle, half) = (LinkUsage::default(), LinkUsage { total: MBIT, ..LinkUsage::default() });
    assert_eq!(capacity(&[build_report(MBIT, 0, half), build_report(MBIT, 0, half)]), Some(2));
    assert_eq!(
        capacity(&[build_report(9 * MBIT, 60_000, idle), build_report(MBIT, 0, idle)]),
        Some(1)
    );
    assert_eq!(capacity(&[build_report(MBIT, u64::MAX, idle)]), None);

    let saturated = LinkUsage { total: u64::MAX, busiest: u64::MAX, streams: 0, fastest: u64::MAX };
    assert!(capacity(&[build_report(u64::MAX, 0, saturated); 2]).is_some());
}
