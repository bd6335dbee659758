//! Tests `dashboards/` against a real Prometheus that scrapes a running cluster.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use serde_json::Value;

use crate::harness::*;

const DASHBOARDS_DIRECTORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/dashboards");

struct PrometheusServer {
    _daemon: DaemonProcess,
    port: Port,
}

impl PrometheusServer {
    /// Starts Prometheus with the project's config, changing only the targets and intervals.
    fn start(home: &Path, nodes: &[Node]) -> Self {
        let config =
            fs::read_to_string(format!("{DASHBOARDS_DIRECTORY}/prometheus/prometheus.yml"))
                .unwrap();
        let config = config
            .replace("15s", "1s")
            .replace("alerts.yml", &format!("{DASHBOARDS_DIRECTORY}/prometheus/alerts.yml"));
        let config = nodes.iter().zip(1..).fold(config, |config, (node, number)| {
            config.replace(&format!("edge-{number}:9090"), &node.address().to_string())
        });
        assert!(!config.contains("edge-"), "a target was left in\n{config}");
        fs::write(home.join("prometheus.yml"), config).unwrap();
        let port = Port::reserve();
        let mut command = Command::new("prometheus");
        command
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=warn"])
            .arg(format!("--web.listen-address={}", port.address()))
            .current_dir(home);
        Self { _daemon: DaemonProcess::spawn(&mut command), port }
    }

    /// Returns the `data` of an API response, or null until Prometheus has started.
    fn call_api(&self, route: &str, name: &str, value: &str) -> Value {
        let value: String = url::form_urlencoded::byte_serialize(value.as_bytes()).collect();
        let request = get(&format!("/api/v1/{route}?{name}={value}"));
        let response = Connection::open(self.port.address())
            .and_then(|mut connection| connection.send(&request));
        let Some(response) = response.ok().filter(|response| response.status != 503) else {
            return Value::Null;
        };
        serde_json::from_slice::<Value>(&response.assert_status(200).body).unwrap()["data"].take()
    }

    /// Whether `query` returns series, each with a finite value and the labels in `legend`.
    fn has_data(&self, query: &str, legend: &str) -> bool {
        let data = self.call_api("query", "query", query);
        let labels = || legend.split("{{").filter_map(|part| Some(part.split_once("}}")?.0));
        let is_valid = |series: &Value| {
            series["value"][1].as_str().unwrap().parse().is_ok_and(f64::is_finite)
                && labels().all(|label| series["metric"][label].is_string())
        };
        data["result"].as_array().is_some_and(|all| !all.is_empty() && all.iter().all(is_valid))
    }
}

/// Expands the variables in `query`, as Grafana would with all nodes selected.
fn expand_variables(query: &Value) -> String {
    let query = query.as_str().unwrap().replace("$__rate_interval", "1m");
    query.replace("$job", "closer").replace("$instance", ".+")
}

fn iter_array(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[test]
fn dashboard_queries_and_alert_selectors_return_data() {
    let (origin, home) = (Origin::start(), tempfile::tempdir().unwrap());
    let cluster =
        Cluster::start(3, &Setup::new(&origin.url()).capacity(MIB).flag("--window", "500ms"));
    let titles = Title::publish_catalog(&origin, 20, 20_000);
    let prometheus = PrometheusServer::start(home.path(), &cluster);
    let dashboard = fs::read(format!("{DASHBOARDS_DIRECTORY}/grafana/closer.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let targets = iter_array(&dashboard["panels"]).flat_map(|panel| iter_array(&panel["targets"]));
    let mut pending_queries: Vec<_> = targets
        .map(|target| (expand_variables(&target["expr"]), target["legendFormat"].as_str().unwrap()))
        .collect();
    assert!(pending_queries.len() > 20);
    pending_queries.push(("count(up == 1) == 3".into(), ""));

    let mut views = ZipfSampler::new(titles.len(), 1).zip(cluster.iter().cycle());
    poll_for_value(2 * WAIT_TIMEOUT, || {
        let (title, node) = views.next()?;
        titles[title].start_playback(&mut node.connect());
        let request = get(&titles[title].segment(4).0).header("CMCD-Session", "msd=240");
        node.send(&request.header("CMCD-Object", "br=40,ot=v"));
        pending_queries.retain(|(query, legend)| !prometheus.has_data(query, legend));
        pending_queries.is_empty().then_some(())
    });
    assert!(pending_queries.is_empty(), "no data for {pending_queries:#?}");

    for variable in iter_array(&dashboard["templating"]["list"]).filter(|v| v["type"] == "query") {
        let query = expand_variables(&variable["query"]);
        let arguments = query.trim_start_matches("label_values(").trim_end_matches(')');
        let (selector, label) = arguments.rsplit_once(", ").unwrap();
        assert!(prometheus.has_data(selector, &format!("{{{{{label}}}}}")), "{query}");
    }

    // The rules' unit tests use synthetic series, so check here that the real series exist.
    let rules = prometheus.call_api("rules", "type", "alert");
    let selectors = regex_lite::Regex::new(r"closer_\w+(\{[^}]*\})?").unwrap();
    assert!(iter_array(&rules["groups"][0]["rules"]).count() > 5, "{rules}");
    for rule in iter_array(&rules["groups"][0]["rules"]) {
        for selector in selectors.find_iter(rule["query"].as_str().unwrap()) {
            assert!(prometheus.has_data(selector.as_str(), ""), "{rule}");
        }
        assert_ne!(rule["health"], "err", "{rule}");
    }

    fs::write(home.path().join("metrics"), cluster[0].scrape_metrics().text()).unwrap();
    let scrape = File::open(home.path().join("metrics")).unwrap();
    capture_stdout(Command::new("promtool").args(["check", "metrics"]).stdin(scrape));
}

#[test]
fn passes_promtool_config_check_and_rule_tests() {
    let directory = Path::new(DASHBOARDS_DIRECTORY).join("prometheus");
    for arguments in [["check", "config", "prometheus.yml"], ["test", "rules", "alerts.test.yml"]] {
        capture_stdout(Command::new("promtool").args(arguments).current_dir(&directory));
    }
    let [rules, tests] = ["alerts.yml", "alerts.test.yml"]
        .map(|name| fs::read_to_string(directory.join(name)).unwrap());
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(&format!("alertname: {alert}\n")), "{alert} has no test");
    }
}
